"""OME's XML, which may describe several images in several files, and may lie in a file apart."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from parareg.errors import InputError


def description_apart(path: Path, tiff: Any, warnings: list[str]) -> str | None:
    """The XML of a TIFF file that only points to it: to a companion, or to its set's first file."""
    if not tiff.is_ome or "BinaryOnly" not in tiff.ome_metadata:
        return None
    stub = ElementTree.fromstring(tiff.ome_metadata)
    if (pointer := stub.find("{*}BinaryOnly")) is None:
        return None
    other = path.parent / pointer.get("MetadataFile", "")
    if not other.is_file():
        problem = f"the axes and voxel sizes of {path} are in {other.name}, which is not beside it"
        if len(tiff.pages) > 1:
            raise InputError(f"{problem}; keep the files of a set together")
        warnings.append(f"{problem}; it is read as a picture of its own")
        return None
    is_tiff = other.suffix.lower() != ".ome"
    root = ElementTree.fromstring(
        str(tifffile.tiffcomment(other)) if is_tiff else other.read_bytes()
    )
    # tifffile takes the root's identifier for that of the file which it has opened.
    root.set("UUID", stub.get("UUID") or "none")
    return ElementTree.tostring(root, "unicode")


def first_file(companion: Path) -> Path:
    """The TIFF file with the first planes that a companion describes."""
    named = ElementTree.parse(companion).find(".//{*}TiffData/{*}UUID[@FileName]")
    if named is None:
        raise InputError(f"{companion} is OME-XML that names no TIFF file; save it as OME-TIFF")
    return companion.parent / named.attrib["FileName"]


def stored_images(tiff: Any) -> list[ElementTree.Element]:
    """The `Pixels` of each image that has a plane at hand. Only these are tifffile's series."""
    root, folder = ElementTree.fromstring(tiff.ome_metadata), Path(tiff.filehandle.dirname)

    def is_at_hand(planes: ElementTree.Element) -> bool:
        file = planes.find("{*}UUID")
        if file is None or file.text == root.get("UUID"):
            return True
        return (folder / file.get("FileName", "")).is_file()

    every = root.findall(".//{*}Image/{*}Pixels")
    return [each for each in every if any(map(is_at_hand, each.findall("{*}TiffData")))]
