"""Images as HDF5 datasets."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import open_to_read, write_file
from parareg.io.images.arrays import sliced
from parareg.io.images.handler import Handler, Output
from parareg.io.source import Source, Wanted, check_holds
from parareg.spectral.field import Field
from parareg.spectral.ranks import Comm, on_root


class Hdf5(Handler):
    """One dataset of an HDF5 file is an image."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open a dataset, which is placed by its `voxel_to_world` attribute if it has one."""
        member = wanted.part

        @contextmanager
        def opened() -> Iterator[h5py.Dataset]:
            with open_to_read(path) as file:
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

        with opened() as dataset:
            if not dataset.is_virtual:
                check_holds(path, (dataset.size or 0) * dataset.dtype.itemsize)
            matrix = dataset.attrs.get("voxel_to_world")
        if matrix is None:
            return sliced(f"{path}:{member}", opened, wanted)
        source = sliced(f"{path}:{member}", opened, Wanted(ndim=32))  # it has no axis of channels
        if np.shape(matrix) != source.geometry.matrix.shape or not abs(np.linalg.det(matrix)) > 0:
            raise InputError(f"{path}:{member} is not a scalar image that fits its voxel_to_world")
        source.geometry = replace(source.geometry, matrix=np.array(matrix, float), kind="medical")
        source.sized_by = "its voxel_to_world"
        return source

    def check(self, path: Path, geometry: Geometry, comm: Comm) -> None:
        """Refuse an existing file, which the new one would replace whole."""
        if on_root(comm, path.exists):
            raise InputError(
                f"{path} exists, and its other datasets would be lost; name a new file"
            )
        super().check(path, geometry, comm)

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Write a new file with one dataset."""
        placed = {output.part or "image": {"voxel_to_world": output.geometry.as_exported.matrix}}
        fields = dict.fromkeys(placed, next(frames))
        write_file(output.path, output.comm, fields, attributes=placed, arrays={}, texts={})
