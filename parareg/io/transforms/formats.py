"""The table of the formats of transforms. Nothing here communicates."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.source import reading
from parareg.io.transforms import afni, itk_field, itk_files, lta, nifti_field, plain
from parareg.io.transforms.parts import Context, Part, StoredField, invertible


class Format(NamedTuple):
    """A format is known by its name if it has `suffixes`, and else by how it `starts`."""

    name: str
    read: Callable[[Path, Context], list[Part]]
    starts: Callable[[bytes], bool] | None = None
    suffixes: tuple[str, ...] = ()


FORMATS = (
    Format("a field in NIfTI", nifti_field.read, suffixes=(".nii", ".nii.gz")),
    Format("NRRD or MetaImage", itk_field.read, suffixes=(".nrrd", ".nhdr", ".mha", ".mhd")),
    Format("AFNI's .aff12.1D", afni.read, suffixes=(".1d",)),
    Format("FreeSurfer's .lta", lta.read, lta.starts),
    Format("X5, ITK's .h5", itk_files.read_hdf5, itk_files.starts_hdf5),
    Format(".mat", itk_files.read_matlab, itk_files.starts_matlab),
    Format(".tfm", itk_files.read_itk_text, itk_files.starts_text),
    Format("or a plain matrix", plain.read, plain.starts),
)


def open_transform(path: Path, context: Context) -> list[Part]:
    """The parts of the transform in a file."""
    with reading(path), np.errstate(all="ignore"):
        with path.open("rb") as file:
            start = file.read(4096)
        for each in FORMATS:
            if each.starts(start) if each.starts else path.name.lower().endswith(each.suffixes):
                parts = each.read(path, context)
                break
        else:
            raise InputError(
                f"{path} is no transform that parareg reads; "
                f"give {', '.join(each.name for each in FORMATS)}"
            )
    if not all(isinstance(part, StoredField) or invertible(part) for part in parts):
        raise InputError(f"{path} holds a transform that cannot be inverted; check its numbers")
    return parts
