"""The one table of image formats, for reading and writing alike.

A file's content decides how it is read, and its name only if the content does not. An output's
name decides how it is written.
"""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Literal, NamedTuple

from parareg.errors import InputError
from parareg.io.images.handler import Handler
from parareg.io.images.raw import unpacking
from parareg.io.oriented import Order
from parareg.io.source import Source, Wanted


class Format(NamedTuple):
    """How a format is recognised, which class handles it, and what its files can hold."""

    name: str
    # The handler is named as "module:Class", so that its libraries are imported only when needed.
    # A module that starts with a dot is one of this package.
    handler_name: str
    start: bytes | None  # a pattern that the first bytes of its files match
    suffixes: tuple[str, ...]  # for a file that matches no pattern; the reader then names the fault
    writes: tuple[str, ...] = ()  # the suffixes under which it is written
    marks: tuple[str, ...] = ()  # for a folder, the files of which it holds one
    has_parts: bool = False
    volumes: bool = True
    series: bool = False
    channels: Literal["no", "instead of frames", "yes"] = "no"
    samples: Literal["no", "colours", "yes"] = "no"
    types: tuple[str, ...] = ()  # from the narrowest, if it does not hold every type
    complex: bool = False
    lossy: bool = False
    # Pictures are viewed in their own type, so their interpolated values are rounded back to it.
    rounds: Literal["nothing", "pictures", "everything"] = "nothing"
    pieces: Literal["no", "slabs", "boxes"] = "no"  # those that its handler's `write_pieces` takes
    tensor_order: Order | None = None  # if its header can say that values are vectors or tensors

    @property
    def handler(self) -> Handler:
        """The object that reads and writes the format."""
        package = __package__ if self.handler_name.startswith(".") else ""
        handler: Handler = resolve_name(f"{package}{self.handler_name}")()
        return handler


_NIFTI, _TIFF, _JPEG = (".nii", ".nii.gz"), (".tif", ".tiff"), (".jpg", ".jpeg")
_HDF5 = (".h5", ".hdf5", ".hdf")

FORMATS = (
    # The second form has no preamble, and starts with a tag of group 2 or 8.
    Format(
        "DICOM", ".dicom:Dicom", rb".{128}DICM|[\x02\x08]\0[\0-\x20]\0([A-Z]{2}|.\0\0\0)",
        (".dcm",), has_parts=True,
    ),
    Format(
        "NIfTI", ".nifti:Nifti", rb".{344}n[+i]1\0|.{4}n[+i]2\0",
        (*_NIFTI, ".hdr", ".img", ".hdr.gz", ".img.gz"), writes=_NIFTI,
        series=True, channels="instead of frames", complex=True, tensor_order="lower",
        pieces="slabs",
    ),
    Format(
        "TIFF", ".tiff:Tiff", rb"II[*+]\0|MM\0[*+]", _TIFF, writes=_TIFF,
        has_parts=True, series=True, channels="yes", samples="yes", rounds="pictures",
        complex=True, pieces="slabs",
    ),
    Format(
        "OME-XML", ".tiff:Companion", rb"(\xef\xbb\xbf)?(<\?xml.*)?(<OME|<!--.*OME-XML)", (".ome",),
        has_parts=True,
    ),
    Format(
        "OME-Zarr", ".ome_zarr:OmeZarr", None, (), writes=(".zarr",),
        marks=("zarr.json", ".zgroup", ".zarray"), has_parts=True, series=True, channels="yes",
        samples="yes", rounds="everything", pieces="boxes", complex=True,
    ),
    Format(
        "PNG", ".pictures:Png", rb"\x89PNG", (".png",), writes=(".png",),
        volumes=False, samples="colours", types=("u1", "u2"), rounds="everything",
    ),
    Format(
        "JPEG", ".pictures:Jpeg", rb"\xff\xd8\xff", _JPEG, writes=_JPEG,
        volumes=False, samples="colours", types=("u1",), lossy=True, rounds="everything",
    ),
    Format("BMP", ".pictures:Picture", rb"BM.{4}\0{4}", (".bmp",)),
    Format(
        "NRRD", ".nrrd_meta:Nrrd", rb"NRRD000", (".nrrd", ".nhdr"), writes=(".nrrd",),
        channels="instead of frames", tensor_order="upper",
    ),
    Format(
        "MetaImage", ".nrrd_meta:MetaImage", rb"(ObjectType|NDims) *=", (".mha", ".mhd"),
        writes=(".mha",),
    ),
    Format(
        "NumPy", ".arrays:Npy", rb"\x93NUMPY", (".npy",), writes=(".npy",),
        series=True, channels="instead of frames", complex=True,
    ),
    Format(
        "HDF5", ".datasets:Hdf5", rb"\x89HDF\r\n", _HDF5, writes=_HDF5, has_parts=True,
        complex=True,
    ),
    Format(
        "MGH", ".mgh:Mgh", rb"\0..\x01(\0\0..){4}\0\0\0[\0-\x0a]", (".mgz", ".mgh"),
        writes=(".mgz",), series=True, channels="instead of frames", types=("u1", "i2", "i4", "f4"),
    ),
)  # fmt: skip
_PLANES = ("TIFF", "PNG", "JPEG", "BMP")
_START_BYTES = 352


def open_path(path: Path, wanted: Wanted) -> Source:
    """Open a file or a folder of any format."""
    if path.name.upper() == "DICOMDIR":  # It is only an index of the files around it.
        path.stat()
        path = path.parent
    if path.is_dir():
        return _open_folder(path, wanted)
    found = _format_of(path)
    if wanted.part and not found.has_parts:
        raise InputError(f"{path} is a {found.name} file, which has no parts; leave out :/")
    return _opened(found, path, wanted)


def output_format(name: str | os.PathLike[str]) -> Format:
    """The format that an output's name asks for."""
    path, part = split_dataset(name)
    found = next((each for each in FORMATS if suffix_of(path) in each.writes), None)
    # Only HDF5 keeps an image under a name that its writer is given.
    if found is None or (part and suffix_of(path) not in _HDF5):
        raise InputError(f"cannot write {name}: its name must end in one of {written_suffixes()}")
    return found


def written_suffixes(serves: Callable[[Format], object] = bool) -> str:
    """For a message, the suffixes of the formats that are written and that serve a purpose."""
    return ", ".join(suffix for each in filter(serves, FORMATS) for suffix in each.writes)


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


def _opened(found: Format, path: Path, wanted: Wanted) -> Source:
    source = found.handler.open(path, wanted)
    source.format = source.format or found.name
    return source


def _recognised(start: bytes) -> Format | None:
    fitting = (each for each in FORMATS if each.start and re.match(each.start, start, re.DOTALL))
    return next(fitting, None)


def _format_of(path: Path) -> Format:
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start:
        raise InputError(f"{path} is empty; copy or export it again")
    named = next((each for each in FORMATS if suffix_of(path) in each.suffixes), None)
    if named and ".img" in suffix_of(path) and start[128:132] != b"DICM":
        return named  # The file holds bare values, which may look like anything.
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
            f"{path} is of no format that parareg reads; give {names}, "
            "or a folder of DICOM files or of planes"
        )
    return found


def _open_folder(folder: Path, wanted: Wanted) -> Source:
    for each in FORMATS:
        if any((folder / mark).exists() for mark in each.marks):
            return _opened(each, folder, wanted)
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
