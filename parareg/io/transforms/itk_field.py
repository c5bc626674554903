"""Displacement fields in NRRD and MetaImage files, through the optional SimpleITK."""

from math import prod
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import in_volume
from parareg.io.itk import simple_itk
from parareg.io.nifti_header import geometry_at
from parareg.io.source import check_holds, check_shape
from parareg.io.transforms.parts import Context, Part, StoredField, invertible
from parareg.spectral.ranks import Array


def read(path: Path, context: Context) -> list[Part]:
    """An image of vectors. ITK reads only a rank's slab where the file allows it."""
    sitk = simple_itk(path)
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    shape, ndim = reader.GetSize(), reader.GetDimension()
    if reader.GetNumberOfComponents() != ndim or min(shape) < 2:
        raise InputError(f"{path} is an image, not a displacement field; give a transform")
    check_shape(path, shape)
    if path.suffix.lower() in (".nrrd", ".mha"):  # the others keep their data in a second file
        check_holds(path, ndim * prod(shape))
    matrix = np.eye(ndim + 1)
    axes = np.reshape(reader.GetDirection(), (ndim, ndim)) * reader.GetSpacing()
    matrix[:-1] = np.column_stack([axes, reader.GetOrigin()])
    if not invertible(matrix):
        raise ValueError("its grid has no volume")

    def slab(planes: slice) -> Array:
        reader.SetExtractIndex([0] * (ndim - 1) + [planes.start])
        reader.SetExtractSize([*shape[:-1], planes.stop - planes.start])
        return np.asarray(sitk.GetArrayFromImage(reader.Execute()).T)

    return [StoredField(str(path), geometry_at(shape, in_volume(matrix)), slab)]
