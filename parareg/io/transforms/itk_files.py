"""ITK's three containers of transforms: text, MATLAB and HDF5."""

import re
import struct
import warnings
from pathlib import Path

import h5py
import numpy as np

from parareg.errors import InputError
from parareg.io.atomic import write_bytes
from parareg.io.source import check_holds
from parareg.io.text import read_text, sniffed
from parareg.io.transforms import x5
from parareg.io.transforms.itk_kinds import Entry, parts_of
from parareg.io.transforms.parts import Context, Part
from parareg.spectral.ranks import Array, Comm

_MATLAB_TYPES = {struct.pack("<i", 0), struct.pack("<i", 10), struct.pack(">i", 1000)}


def starts_text(start: bytes) -> bool:
    """Whether a file begins as ITK's text does."""
    return bool(re.search(r"^\s*(#insight transform|transform:)", sniffed(start), re.MULTILINE))


def read_itk_text(path: Path, context: Context) -> list[Part]:
    """A .txt or .tfm file."""
    _, *blocks = re.split(r"(?m)^\s*Transform:", read_text(path, keep_unknown=True))
    entries = []
    for block in blocks:
        kind = block.split()[0]
        lines = [re.search(rf"(?m)^\s*{key}Parameters:(.*)$", block) for key in ("", "Fixed")]
        if None in lines and not kind.startswith("Composite"):
            raise ValueError(f"its {kind} lacks Parameters or FixedParameters")
        values, fixed = (np.array(line[1].split() if line else [], float) for line in lines)
        entries.append(Entry(kind, len(values), values.__getitem__, fixed))
    return parts_of(path, entries)


def starts_matlab(start: bytes) -> bool:
    """Whether a file begins as MATLAB's do. Other tools name their text .mat too."""
    return start[:4] in _MATLAB_TYPES or start.startswith(b"MATLAB")


def read_matlab(path: Path, context: Context) -> list[Part]:
    """The .mat file that ANTs writes."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            stored = loadmat(path)
    except MemoryError:
        raise ValueError("its header claims more than fits in memory") from None
    arrays = {name: np.ravel(values) for name, values in stored.items() if name[:2] != "__"}
    if (fixed := arrays.pop("fixed", None)) is None:
        raise InputError(
            f"{path} is a MATLAB file with no ITK transform in it; "
            "save the matrix as text, and give --transform-convention"
        )
    entries = [
        Entry(kind, len(values), values.__getitem__, fixed) for kind, values in arrays.items()
    ]
    return parts_of(path, entries)


def starts_hdf5(start: bytes) -> bool:
    """Whether a file has HDF5's signature."""
    return start.startswith(b"\x89HDF")


def read_hdf5(path: Path, context: Context) -> list[Part]:
    """The composite that ANTs and Slicer write, or X5. A field's values are read when needed."""

    def entry(group: h5py.Group) -> Entry:
        members = {name.replace("Tranform", "Transform"): name for name in group}  # an old slip
        kind = np.ravel(group[members["TransformType"]][()])[0].decode()
        if kind.startswith("Composite"):
            return Entry(kind, 0, np.empty(0).__getitem__, np.empty(0))
        values, fixed = (group[members[f"Transform{key}Parameters"]] for key in ("", "Fixed"))
        check_holds(path, values.size + fixed.size)
        name = values.name

        def some(which: slice) -> Array:
            with h5py.File(path, "r", locking=False) as again:
                return np.asarray(again[name][which])

        return Entry(kind, values.size, some, np.ravel(fixed[()]))

    with h5py.File(path, "r", locking=False) as file:
        if x5.is_x5(file):
            return x5.parts_of(path, file)
        if "TransformGroup" not in file:
            raise InputError(f"{path} holds no ITK transform; give one, or a result's folder")
        groups = file["TransformGroup"]
        entries = [entry(groups[name]) for name in sorted(groups, key=int)]
    return parts_of(path, entries)


def write_affine(path: Path, matrix: Array, comm: Comm) -> None:
    """Write an ITK affine file: MATLAB's level 4 if it is named .mat, else text. Collective."""
    ndim = len(matrix) - 1
    kind = f"AffineTransform_double_{ndim}_{ndim}"
    parameters, centre = [*matrix[:-1, :-1].ravel(), *matrix[:-1, -1]], [0.0] * ndim
    if path.suffix == ".mat":
        content = b"".join(
            struct.pack(
                f"<5i{len(name) + 1}s{len(values)}d",
                0,
                len(values),
                1,
                0,
                len(name) + 1,
                name.encode(),
                *values,
            )
            for name, values in ((kind, parameters), ("fixed", centre))
        )
    else:
        content = (
            f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}\n"
            f"Parameters: {' '.join(map(str, parameters))}\n"
            f"FixedParameters: {' '.join(map(str, centre))}\n"
        ).encode()
    write_bytes(path, content, comm)
