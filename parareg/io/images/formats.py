"""The one table of image formats. A file's content decides which it has, and only then its name."""

import os
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from parareg.errors import InputError
from parareg.io.images.raw import unpacking
from parareg.io.source import Source, Wanted


class Format(NamedTuple):
    """`module` has `open_source(path, wanted)`, and is imported only when it is needed."""

    name: str
    module: str
    start: bytes  # a pattern that its files' first bytes match
    suffixes: tuple[str, ...]  # for a file that matches none, whose reader then names the fault
    has_parts: bool = False


FORMATS = (
    # The second form has no preamble, and starts with a tag of group 2 or 8.
    Format(
        "DICOM", "dicom", rb".{128}DICM|[\x02\x08]\0[\0-\x20]\0([A-Z]{2}|.\0\0\0)", (".dcm",), True
    ),
    Format(
        "NIfTI",
        "nifti",
        rb".{344}n[+i]1\0|.{4}n[+i]2\0",
        (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz"),
    ),
    Format("TIFF", "tiff", rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), True),
    Format("PNG", "pictures", rb"\x89PNG", (".png",)),
    Format("JPEG", "pictures", rb"\xff\xd8\xff", (".jpg", ".jpeg")),
    Format("BMP", "pictures", rb"BM.{4}\0{4}", (".bmp",)),
    Format("NRRD", "nrrd_meta", rb"NRRD000", (".nrrd", ".nhdr")),
    Format("MetaImage", "nrrd_meta", rb"(ObjectType|NDims) *=", (".mha", ".mhd")),
    Format("NumPy", "arrays", rb"\x93NUMPY", (".npy",)),
    Format("HDF5", "datasets", rb"\x89HDF\r\n", (".h5", ".hdf5", ".hdf"), True),
    Format("MGH", "mgh", rb"\0\0\0\x01(\0\0..){4}\0\0\0[\0-\x0a]", (".mgz", ".mgh")),
)
_PLANES = ("TIFF", "PNG", "JPEG", "BMP")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_START_BYTES = 352


def open_path(path: Path, wanted: Wanted) -> Source:
    """A file or a folder of any format."""
    if path.name.upper() == "DICOMDIR":  # an index of the files around it
        path.stat()
        path = path.parent
    if path.is_dir():
        return _open_folder(path, wanted)
    found = _format_of(path)
    if wanted.part and not found.has_parts:
        raise InputError(f"{path} is a {found.name} file, which has no parts; leave out :/")
    source: Source = import_module(f"{__package__}.{found.module}").open_source(path, wanted)
    source.format = source.format or found.name
    return source


def split_dataset(name: str | os.PathLike[str]) -> tuple[Path, str]:
    """The container and the part in `file.h5:/dataset`, `folder:/7` or `file.tif:/1`."""
    text = os.fspath(name)
    if found := re.fullmatch(r"(.*\.(?:h5|hdf5|hdf)):(.*)", text, re.IGNORECASE):
        return Path(found[1]), found[2]
    if ":/" in text and not os.path.exists(text):
        for mark in re.finditer(":/", text):
            if os.path.exists(text[: mark.start()]):
                return Path(text[: mark.start()]), text[mark.end() :].strip("/")
    return Path(name), ""


def suffix_of(path: Path) -> str:
    """The extension in lower case, with the one before it if it is .gz."""
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def _recognised(start: bytes) -> Format | None:
    return next((each for each in FORMATS if re.match(each.start, start, re.DOTALL)), None)


def _format_of(path: Path) -> Format:
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start:
        raise InputError(f"{path} is empty; copy or export it again")
    named = next((each for each in FORMATS if suffix_of(path) in each.suffixes), None)
    if named and ".img" in suffix_of(path) and start[128:132] != b"DICM":
        return named  # bare values, which may look like anything
    if found := _recognised(start):
        return found
    if start.startswith(b"\x1f\x8b"):
        with unpacking(path) as stream:
            found = _recognised(stream.read(_START_BYTES))
        if found and found.name not in ("NIfTI", "MGH"):
            raise InputError(f"{path} is a {found.name} file packed with gzip; unpack it")
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError(f"{path} is a web page, not an image; download the file itself")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not an image; run git lfs pull")
    if start.startswith(b"PK\3\4"):
        raise InputError(f"{path} is a ZIP archive; unpack it, and give the image or its folder")
    if not (found := found or named):
        names = ", ".join(each.name for each in FORMATS)
        raise InputError(
            f"{path} is of no format that parareg reads; give {names}, OME-Zarr, "
            "or a folder of DICOM files or of planes"
        )
    return found


def _open_folder(folder: Path, wanted: Wanted) -> Source:
    if any((folder / mark).exists() for mark in _ZARR_MARKS):
        from parareg.io.images import ome_zarr

        return ome_zarr.open_source(folder, wanted)
    kinds = dict(_files_below(folder))
    if slices := [path for path, kind in kinds.items() if kind == "DICOM"]:
        from parareg.io.images import dicom

        return dicom.open_series(folder, slices, wanted)
    planes = {
        p: kind == "TIFF" for p, kind in kinds.items() if p.parent == folder and kind in _PLANES
    }
    if not planes or (folder / "result.h5").exists():
        raise InputError(
            f"{folder} is a folder with no DICOM series, OME-Zarr or planes in it; "
            "give an image file"
        )
    from parareg.io.images.planes import open_planes

    return open_planes(folder, planes, wanted)


def _files_below(folder: Path) -> Iterator[tuple[Path, str]]:
    """Each file that is not hidden, with its format's name. A damaged one goes by its own name."""

    def fail(error: OSError) -> None:
        if error.filename == str(folder):
            raise error

    for parent, folders, names in os.walk(folder, onerror=fail):
        folders[:] = sorted(name for name in folders if name[0] != "." and name != "__MACOSX")
        for path in (Path(parent, name) for name in sorted(names)):
            if path.name.startswith("._") or path.name.upper() == "DICOMDIR" or not path.is_file():
                continue
            with path.open("rb") as file:
                start = file.read(_START_BYTES)
            named = (each for each in FORMATS if suffix_of(path) in each.suffixes)
            if found := _recognised(start) or (None if path.name[0] == "." else next(named, None)):
                yield path, found.name
