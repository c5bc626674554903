"""The bytes of NIfTI and Analyze headers, and the two matrices that they hold.

nibabel reads these too, but importing it takes as long as registering a small pair.
"""

from typing import Any, Literal, TypeAlias

import numpy as np

from parareg.io.geometry import nearest_orthogonal
from parareg.spectral.ranks import Array

Header: TypeAlias = dict[str, Any]

NIFTI_1, NIFTI_2 = 348, 540  # the headers' lengths
TENSOR_INTENT, DISPLACEMENT_INTENT, VECTOR_INTENT = 1005, 1006, 1007
QUATERNION = ("quatern_b", "quatern_c", "quatern_d")
OFFSETS = ("qoffset_x", "qoffset_y", "qoffset_z")
ROWS = ("srow_x", "srow_y", "srow_z")
TYPES: dict[int, Any] = {
    2: "u1", 4: "i2", 8: "i4", 16: "f4", 32: "c8", 64: "f8", 256: "i1", 512: "u2", 768: "u4",
    1024: "i8", 1280: "u8", 1792: "c16",
    128: [(colour, "u1") for colour in "RGB"], 2304: [(colour, "u1") for colour in "RGBA"],
}  # fmt: skip
# Each field's offset and type in NIfTI-1, then in NIfTI-2. Analyze has the first five alike.
_FIELDS = {
    "sizeof_hdr": (0, "i4", 0, "i4"),
    "dim": (40, "8i2", 16, "8i8"),
    "datatype": (70, "i2", 12, "i2"),
    "pixdim": (76, "8f4", 104, "8f8"),
    "vox_offset": (108, "f4", 168, "i8"),
    "bitpix": (72, "i2", 14, "i2"),
    "intent_p1": (56, "f4", 80, "f8"),
    "intent_code": (68, "i2", 504, "i4"),
    "scl_slope": (112, "f4", 176, "f8"),
    "scl_inter": (116, "f4", 184, "f8"),
    "xyzt_units": (123, "u1", 500, "i4"),
    "qform_code": (252, "i2", 344, "i4"),
    "sform_code": (254, "i2", 348, "i4"),
    **{
        name: (256 + 4 * i, "f4", 352 + 8 * i, "f8")
        for i, name in enumerate((*QUATERNION, *OFFSETS))
    },
    **{name: (280 + 16 * i, "4f4", 400 + 32 * i, "4f8") for i, name in enumerate(ROWS)},
    "intent_name": (328, "S16", 508, "S16"),
    "magic": (344, "S4", 4, "S4"),
}
_ROUNDING = 3 * np.finfo(np.float32).eps  # of a stored quaternion's squared length


def length_of(start: bytes) -> int | None:
    """The length of the NIfTI header that a file starts with, if it does."""
    if start[4:8] in (b"n+2\0", b"ni2\0") and len(start) >= NIFTI_2:
        return NIFTI_2
    return NIFTI_1 if start[344:348] in (b"n+1\0", b"ni1\0") else None


def is_analyze(start: bytes) -> bool:
    """Whether a file starts as Analyze's header does, which has no mark but its length."""
    return len(start) >= NIFTI_1 and start[:4] in (b"\x5c\x01\0\0", b"\0\0\x01\x5c")


def unpacked(start: bytes) -> tuple[Header, Literal["<", ">"]]:
    """The fields of a NIfTI or Analyze header, and its byte order."""
    length = length_of(start)
    layout = _layout(length or NIFTI_1)
    little = np.frombuffer(start, layout.newbyteorder("<"), 1)[0]
    order: Literal["<", ">"] = "<" if 1 <= little["dim"][0] <= 7 else ">"
    record = np.frombuffer(start, layout.newbyteorder(order), 1)[0]
    return {name: record[name] for name in list(_FIELDS)[: None if length else 5]}, order


def record_of(fields: Header) -> Any:
    """A NIfTI-1 header with these fields, each rounded as the file holds it."""
    record = np.zeros((), _layout(NIFTI_1))
    record["sizeof_hdr"], record["magic"], record["scl_slope"] = NIFTI_1, b"n+1", 1
    with np.errstate(over="ignore"):
        for name, value in fields.items():
            record[name] = np.asarray(value).astype(record[name].dtype)
    return record


def sform_of(record: Any) -> Array:
    """The general RAS matrix."""
    return np.array([*(record[row] for row in ROWS), [0, 0, 0, 1]], float)


def qform_of(record: Any) -> Array:
    """The RAS matrix of the rotation and the voxel sizes.

    Fingerprints of stored runs hold its last bits, so the order of these operations is fixed.
    """
    b, c, d = (np.longdouble(record[name]) for name in QUATERNION)
    rest = 1 - (b * b + c * c + d * d)
    a = np.sqrt(rest) if rest >= _ROUNDING else np.longdouble(0)
    parts = np.array([a, b, c, d])
    p = np.outer(parts, parts * (2 / (a * a + b * b + c * c + d * d)))
    rotation = [
        [1 - (p[2, 2] + p[3, 3]), p[1, 2] - p[0, 3], p[1, 3] + p[0, 2]],
        [p[1, 2] + p[0, 3], 1 - (p[1, 1] + p[3, 3]), p[2, 3] - p[0, 1]],
        [p[1, 3] - p[0, 2], p[2, 3] + p[0, 1], 1 - (p[1, 1] + p[2, 2])],
    ]
    handedness, *sides = record["pixdim"][:4]
    matrix = np.eye(4)
    matrix[:3, :3] = np.dot(rotation, np.diag(np.multiply(sides, [1, 1, handedness])))
    matrix[:3, 3] = [record[name] for name in OFFSETS]
    return matrix


def set_qform(record: Any, ras: Array) -> None:
    """Store the rotation nearest to a matrix, with its voxel sizes and its offset."""
    sides = np.linalg.norm(ras[:3, :3], axis=0)
    handedness = 1 if np.linalg.det(ras[:3, :3]) > 0 else -1
    rotation = nearest_orthogonal(ras[:3, :3] / sides * [1, 1, handedness])
    # This is four times the product of each two of the quaternion's parts.
    products, skew = np.empty((4, 4)), rotation - rotation.T
    products[0] = products[:, 0] = 1 + rotation.trace(), skew[2, 1], skew[0, 2], skew[1, 0]
    products[1:, 1:] = rotation + rotation.T + (1 - rotation.trace()) * np.eye(3)
    parts = products[products.diagonal().argmax()]
    parts = parts / np.linalg.norm(parts) * (-1 if parts[0] < 0 else 1)
    record["qform_code"], record["pixdim"][:4] = 1, [handedness, *sides]
    for name, value in zip((*QUATERNION, *OFFSETS), (*parts[1:], *ras[:3, 3]), strict=True):
        record[name] = value


def _layout(length: int) -> np.dtype[Any]:
    offsets, formats = zip(
        *(each[:2] if length == NIFTI_1 else each[2:] for each in _FIELDS.values()), strict=True
    )
    described = {"names": list(_FIELDS), "formats": formats, "offsets": offsets, "itemsize": length}
    return np.dtype(described)  # type: ignore[call-overload,no-any-return]
