"""HDF5 files of distributed fields, which any number of ranks can write and read."""

import errno
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from parareg.errors import InputError
from parareg.io import boxes
from parareg.io.atomic import atomic_write, flush, require_shared, writing
from parareg.io.geometry import Geometry
from parareg.io.lazy import Lazy
from parareg.io.source import reading
from parareg.spectral import meter
from parareg.spectral.field import Box, Field, Layout, Shape, of_each_component
from parareg.spectral.machine import loaded_mpi_libraries
from parareg.spectral.ranks import Array, Comm, agreed, on_root

_MOST_BYTES_PER_CALL = 1 << 30  # HDF5 and MPI-IO fail from 2 GiB
_CHUNK_CACHE = 1 << 22  # bytes: HDF5 reads a chunk that its cache cannot hold row by row
_CHECKSUM = "checksum"


def is_parallel() -> bool:
    """Whether h5py was built with MPI, and with this one: another's would crash on our ranks."""
    return bool(h5py.get_config().mpi) and len(loaded_mpi_libraries()) < 2


def checksum(field: Field) -> int:
    """A 64-bit digest of values and their places, the same in any layout. Collective."""
    layout, values = field.layout, field.values
    weights = [_odd_weights(index, axis) for axis, index in enumerate(layout.indices())]
    own = 0
    for count, component in enumerate(np.ndindex(field.components)):
        block = values[component]
        for part, real in enumerate(
            (block.real, block.imag) if block.dtype.kind == "c" else (block,)
        ):
            for rows in layout.row_chunks():
                folded = real[rows].view(f"u{real.itemsize}").astype(np.uint64)
                folded ^= folded >> np.uint64(29)  # else paired changes of sign would cancel
                for weight in (*weights[:0:-1], weights[0][rows]):
                    folded = folded @ weight
                own += int(folded) * (4 * count + 2 * part + 1)
    return int(layout.comm.allreduce(own) % 2**64)


def write_file(
    path: Path,
    comm: Comm,
    fields: Mapping[str, Field | Lazy],
    *,
    attributes: Mapping[str, Mapping[str, Any]],
    arrays: Mapping[str, Array],
    texts: Mapping[str, str],
    durable: bool = False,
) -> None:
    """Replace a file in one step. `durable` adds checksums, and waits for the disk. Collective.

    Rank 0 lays the file out and reserves its space, so a full disk shows before MPI-IO meets it.
    Then all ranks write their blocks, or their share of a lazy field's tiles: together through
    parallel HDF5, or else in turn.
    """
    held = (each for each in fields.items() if durable)
    sums = {name: checksum(field) for name, field in held if isinstance(field, Field)}
    small = dict(arrays) | {name: np.array(text.encode()) for name, text in texts.items()}

    def lay_out() -> None:
        with writing(path):
            # HDF5 copes badly with a full disk, so try the room first. Opening gives it back.
            _reserve(temporary, (1 << 20) + sum(_global_bytes(field) for field in fields.values()))
            with h5py.File(temporary, "w", locking=False) as file:
                for name, values in small.items():
                    file[name] = values
                    file[name].attrs[_CHECKSUM] = zlib.crc32(values.tobytes())
                for name, field in fields.items():
                    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    file.create_dataset(name, **_described(field), dcpl=early, fill_time="never")
                for name, value in sums.items():
                    file[name].attrs[_CHECKSUM] = np.uint64(value)
                for name, entries in attributes.items():
                    file[name].attrs.update(entries)
            _reserve(temporary, temporary.stat().st_size)

    require_shared(path.parent, comm)
    with atomic_write(path, comm, durable=durable) as temporary:
        on_root(comm, lay_out)
        if comm.size > 1 and is_parallel():
            with (
                agreed(comm),
                writing(path),
                h5py.File(temporary, "r+", driver="mpio", comm=comm) as file,
            ):
                _write_blocks(file, fields, comm)
        else:
            for turn in range(comm.size):
                with agreed(comm), writing(path):
                    if turn == comm.rank:
                        with h5py.File(temporary, "r+", locking=False) as file:
                            _write_blocks(file, fields, comm)
        if durable:
            with agreed(comm), writing(path):
                flush(temporary)


def open_to_read(path: Path) -> h5py.File:
    """A file, with no lock. HDF5 refuses that if this process has it open already, with one."""
    for locking in (False, "best-effort"):
        try:
            return h5py.File(path, "r", locking=locking, rdcc_nbytes=_CHUNK_CACHE)
        except OSError as error:
            if "lock" not in str(error):
                raise
    return h5py.File(path, "r", locking=True)


class StoredFile:
    """A file that `write_file` wrote. Every call is collective; damage raises `InputError`."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self._path, self._comm = path, comm
        with self._reading():
            # Our own files have this suffix, so such a file is damaged if it is no HDF5.
            if path.suffix != ".h5" and path.is_file() and not h5py.is_hdf5(path):
                raise InputError(
                    f"{path} is no result; give the folder that register wrote, or make one of "
                    "another tool's transform with parareg compose"
                )
            self._file = open_to_read(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def names(self) -> frozenset[str]:
        """The paths of all datasets and groups."""
        found: list[str] = []
        with self._reading():
            self._file.visit(found.append)
        return frozenset(found)

    def attributes(self, name: str = "/") -> dict[str, Any]:
        """Those of the file, or of a dataset."""
        with self._reading():
            return dict(self._file[name].attrs)

    def shape(self, name: str) -> Shape:
        """A dataset's shape."""
        with self._reading():
            return tuple(self._file[name].shape)

    def array(self, name: str) -> Array:
        """A small dataset, whole."""
        with self._reading():
            values = np.asarray(self._file[name][()])
            self._verify(name, zlib.crc32(values.tobytes()))
            return values

    def text(self, name: str) -> str:
        """A text."""
        return str(self.array(name).item().decode())

    def field(self, name: str, layout: Layout) -> Field:
        """This rank's block of a dataset."""
        with self._reading():
            dataset = self._file[name]
            leading = dataset.ndim - len(layout.shape)
            if dataset.shape[leading:] != layout.shape:
                raise ValueError(f"/{name} has the shape {dataset.shape}, not {layout.shape}")
            box = (*(slice(0, size) for size in dataset.shape[:leading]), *layout.box)
            field, summed = Field(layout, read_block(dataset, box)), _CHECKSUM in dataset.attrs
        if summed:
            found = checksum(field)
            with self._reading():
                self._verify(name, found)
        return field

    def lazy(self, name: str, geometry: Geometry) -> Lazy:
        """A dataset on a grid, of which each rank reads boxes by itself, as long as it likes."""
        path = self._path
        with self._reading():
            shape, dtype = self._file[name].shape, self._file[name].dtype

        def read(box: Box) -> Array:
            with meter.files, reading(path), open_to_read(path) as file:
                return read_block(file[name], (*boxes.whole(shape[: -len(box)]), *box))

        return Lazy(geometry, shape[: -geometry.ndim], dtype, read)

    def _verify(self, name: str, found: int) -> None:
        if found != int(self._file[name].attrs.get(_CHECKSUM, found)):
            raise ValueError(f"/{name} does not match its checksum")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with agreed(self._comm), meter.files:
            try:
                yield
            except FileNotFoundError as error:
                raise InputError(f"{self._path} does not exist; check the path") from error
            except InputError:
                raise
            except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
                raise InputError(
                    f"{self._path} is damaged, or parareg did not write it ({error}). It has been "
                    "left in place; restore a copy, or register again with --overwrite"
                ) from error


def read_block(dataset: Any, box: Box) -> Array:
    """A box of an array or dataset, in calls of a size that HDF5 can take."""
    block = np.empty([side.stop - side.start for side in box], dataset.dtype)
    for own, stored in _pieces(block, box):
        block[own] = dataset[stored]
    return block


def _write_blocks(file: h5py.File, fields: Mapping[str, Field | Lazy], comm: Comm) -> None:
    """Independent writes: a collective one would hang on a rank with no block, or an error."""
    for name, field in fields.items():
        if isinstance(field, Lazy):
            dataset = file[name]
            for tile in boxes.tiling(field.geometry.shape)[comm.rank :: comm.size]:
                dataset[of_each_component(tile)] = field.read(tile)
            continue
        for component in np.ndindex(field.components):
            block = field.values[component]
            for own, stored in _pieces(block, field.layout.box):
                file[name][(*component, *stored)] = block[own]


def _pieces(block: Array, box: Box) -> Iterator[tuple[Box, Box]]:
    """Halve a block until it is small enough: each piece's place in it, and in the file."""
    if block.nbytes <= _MOST_BYTES_PER_CALL:
        if block.size:
            yield tuple(slice(0, size) for size in block.shape), box
        return
    axis = next(axis for axis, size in enumerate(block.shape) if size > 1)
    middle, start = block.shape[axis] // 2, box[axis].start
    for low, high in ((0, middle), (middle, block.shape[axis])):
        half = (*box[:axis], slice(start + low, start + high), *box[axis + 1 :])
        for _, stored in _pieces(block[(*(slice(None),) * axis, slice(low, high))], half):
            yield (
                tuple(
                    slice(s.start - b.start, s.stop - b.start)
                    for s, b in zip(stored, box, strict=True)
                ),
                stored,
            )


def _described(field: Field | Lazy) -> dict[str, Any]:
    """A field's dataset. That of a lazy one has a chunk per tile, so any box is quick to read."""
    if isinstance(field, Field):
        return {"shape": (*field.components, *field.layout.shape), "dtype": field.values.dtype}
    shape = field.geometry.shape
    chunks = (*[1] * len(field.components), *(min(size, boxes.TILE[len(shape)]) for size in shape))
    return {"shape": (*field.components, *shape), "dtype": field.dtype, "chunks": chunks}


def _global_bytes(field: Field | Lazy) -> int:
    described = _described(field)
    return int(np.prod([*described["shape"], described["dtype"].itemsize]))


def _reserve(path: Path, size: int) -> None:
    """Take a file's room on the disk, keeping what it holds; or fail now, if there is none."""
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except AttributeError:  # macOS
            return
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise


def _odd_weights(index: Array, axis: int) -> Array:
    mixed = (index.astype(np.uint64) + np.uint64(1 + (axis << 40))) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(
        (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
    )
