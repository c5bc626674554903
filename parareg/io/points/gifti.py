"""GIFTI surfaces, through nibabel."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.points.freesurfer import scanner_matrix, through
from parareg.io.points.pointset import PointSet
from parareg.spectral.ranks import Array

_UNKNOWN, _SCANNER = 0, 1  # NIfTI's codes of spaces
_VOLUME = [[f"VolGeom{row}_{axis}" for axis in "RAS"] for row in "XYZC"]
_EXTERNAL, _PACKED = 4, 3  # GIFTI's encodings


def read(path: Path, ndim: int) -> PointSet:
    """The array of vertices, in RAS; or in FreeSurfer's surface RAS, where the file shows that."""
    from nibabel.gifti.gifti import GiftiImage

    with warnings.catch_warnings(action="ignore"):
        image: Any = GiftiImage.from_filename(path, mmap=False)
    arrays = image.get_arrays_from_intent("pointset")
    if len(arrays) != 1 or arrays[0].data.shape[1:] != (3,):
        raise InputError(
            f"{path} holds {len(arrays)} sets of 3D vertices; give a .surf.gii file with one. "
            "Values on a surface stay with their vertices, and need no warping"
        )
    (array,) = arrays
    vertices, system = array.data, array.coordsys

    def rewritten(moved: Array) -> bytes:
        array.data = moved.astype(vertices.dtype)
        for each in image.darrays:
            if each.encoding == _EXTERNAL:  # or the output would still point at the input's data
                each.encoding, each.ext_fname, each.ext_offset = _PACKED, "", 0
        return bytes(image.to_xml(mode="force"))

    if vertices.dtype.kind != "f":
        raise InputError(f"{path} has vertices of the type {vertices.dtype}; save them as float32")
    if system.dataspace != _SCANNER and system.xformspace == _SCANNER:
        return through(np.reshape(system.xform, (4, 4)), vertices, rewritten, "by its own matrix")
    if system.dataspace == _UNKNOWN and all(key in array.meta for row in _VOLUME for key in row):
        volume = np.array([[float(array.meta[key]) for key in row] for row in _VOLUME])
        if volume[3].any():  # tools that apply the centre set it to zero
            return through(scanner_matrix(volume), vertices, rewritten, "by its volume's geometry")
    return PointSet(vertices, "ras", lambda moved, _: rewritten(moved), "as GIFTI has them")
