"""Readers of arrays that carry no orientation: in memory, .npy and HDF5 datasets."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parareg.errors import InputError
from parareg.io.hdf5 import read_block
from parareg.io.source import Source, check_holds, plain_geometry
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array


def open_array(name: str, array: Array, spacing: Any) -> Source:
    """An array in memory. A fourth axis counts frames."""
    return _sliced(name, lambda: nullcontext(array), spacing)


def open_npy(path: Path, spacing: Any) -> Source:
    """A .npy file, mapped so that a rank reads only its block."""
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise InputError(f"{path} is not a .npy file; save it again with numpy.save")
    return _sliced(path, lambda: nullcontext(np.load(path, mmap_mode="r")), spacing)


def open_dataset(path: Path, member: str, spacing: Any) -> Source:
    """An HDF5 dataset, placed by its `voxel_to_world` attribute if it has one."""

    @contextmanager
    def opened() -> Iterator[h5py.Dataset]:
        with h5py.File(path, "r", locking=False) as file:
            if not isinstance(found := file.get(member) if member else None, h5py.Dataset):
                names: list[str] = []
                file.visititems(
                    lambda n, item: names.append(n) if isinstance(item, h5py.Dataset) else None
                )
                if member or len(names) != 1:
                    raise InputError(
                        f"{path} has no dataset {member!r}; write {path.name}:/NAME, "
                        f"with one of: {', '.join(names[:20]) or 'none'}"
                    )
                found = file[names[0]]
            yield found

    source = _sliced(f"{path}:{member}", opened, spacing)
    with opened() as dataset:
        if not dataset.is_virtual:
            check_holds(path, dataset.size * dataset.dtype.itemsize)
        matrix = dataset.attrs.get("voxel_to_world")
    if matrix is not None:
        if np.shape(matrix) != source.geometry.matrix.shape or not abs(np.linalg.det(matrix)) > 0:
            raise InputError(f"{path}:{member} is not a scalar image that fits its voxel_to_world")
        source.geometry = replace(source.geometry, matrix=np.array(matrix, float), kind="medical")
    return source


def _sliced(
    name: object, opened: Callable[[], AbstractContextManager[Any]], spacing: Any
) -> Source:
    with opened() as array:
        shape, dtype = tuple(array.shape or ()), array.dtype
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds {dtype}, not numbers")
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    if len(shape) > 4:
        raise InputError(f"{name} is not a 2D or 3D image: it has {len(shape)} axes")
    geometry = plain_geometry(name, shape[:3], spacing)

    def blocks(box: Box) -> Iterator[Array]:
        sides = iter(box)
        place = [slice(0, 1) if size == 1 else next(sides) for size in shape[:3]]
        with opened() as array:
            for frame in range(prod(shape[3:])):
                beyond = [slice(frame, frame + 1), *[slice(0, 1)] * 32][: array.ndim - len(place)]
                yield read_block(array, (*place, *beyond)).reshape([s.stop - s.start for s in box])

    return Source(geometry, blocks, prod(shape[3:]))
