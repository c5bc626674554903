# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The inner loops over points with features, under many affine transforms.

A cell holds eight numbers, which the processor handles as one vector: its features first, and its
weight last. A plane is a volume with a first axis of one cell.
"""

from libc.math cimport floorf
from libc.string cimport memset

from parareg.spectral._vectors cimport vectorised

cdef extern from *:
    """
    typedef float Lanes __attribute__((vector_size(32), aligned(4)));
    #define LANE(lanes, index) ((lanes)[index])
    """
    ctypedef float Lanes  # Cython has no vectors, but their arithmetic reads as that of numbers.
    float LANE(Lanes lanes, int index) nogil

cdef enum:
    FEATURES = 5  # at the most
    WEIGHT = 7
    RUN = 256  # Sums of so many points are kept in single precision.

cdef struct Points:
    const float* places  # three to a point
    const Lanes* cells
    Py_ssize_t count

cdef struct Image:
    const Lanes* cells
    Py_ssize_t plane, row  # The stride between planes is 0 in 2D.
    float[3] last

cdef struct Sample:
    Lanes value
    Lanes[3] slope

cdef struct Sums:
    Lanes product, own, other
    Lanes[FEATURES] cross
    Lanes[2][3][4] forces

SUMS = sizeof(Sums) // sizeof(Lanes)


cdef inline void _in_plane(
    const Lanes* corner, Py_ssize_t row, float s, float t, Sample* found
) noexcept nogil:
    cdef Lanes along = corner[1] - corner[0], beside = corner[row + 1] - corner[row]
    cdef Lanes near = corner[0] + t * along
    found.slope[1] = corner[row] + t * beside - near
    found.slope[2] = along + s * (beside - along)
    found.value = near + s * found.slope[1]


cdef inline void _sample(const Image* image, float* at, Sample* found) noexcept nogil:
    """Interpolate linearly. Beyond the image, and at NaN, its outermost cells go on."""
    cdef Sample behind
    cdef int[3] cell
    cdef int i
    for i in range(3):
        at[i] = min(at[i], image.last[i]) if at[i] > 0 else 0
        cell[i] = <int>at[i]
        at[i] -= cell[i]
    cdef const Lanes* corner = image.cells + cell[0] * image.plane + cell[1] * image.row + cell[2]
    _in_plane(corner, image.row, at[1], at[2], found)
    if image.plane:
        _in_plane(corner + image.plane, image.row, at[1], at[2], &behind)
        found.slope[0] = behind.value - found.value
        found.slope[1] += at[0] * (behind.slope[1] - found.slope[1])
        found.slope[2] += at[0] * (behind.slope[2] - found.slope[2])
        found.value += at[0] * found.slope[0]


cdef Image _image_of(const float[:, :, :, ::1] cells):
    cdef Image image
    image.cells, image.row = <const Lanes*>&cells[0, 0, 0, 0], cells.shape[2]
    image.plane = image.row * cells.shape[1] if cells.shape[0] > 1 else 0
    for i in range(3):
        image.last[i] = max(cells.shape[i] - 1.001, 0)
    return image


def interpolate(const float[:, :, :, ::1] cells, float[:, ::1] indices, float[:, ::1] out):
    """Store the cells' numbers at (n, 3) indices, which are overwritten."""
    cdef Image image = _image_of(cells)
    cdef Sample found
    cdef Py_ssize_t n
    for n in range(len(indices)):
        _sample(&image, &indices[n, 0], &found)
        (<Lanes*>&out[n, 0])[0] = found.value


cdef inline void _place(const float* affine, const float* point, float* at) noexcept nogil:
    cdef int i
    for i in range(3):
        at[i] = (
            affine[4 * i] * point[0] + affine[4 * i + 1] * point[1]
            + affine[4 * i + 2] * point[2] + affine[4 * i + 3]
        )


cdef inline void _rotate(const Lanes* rotation, const Lanes* cell, Lanes* out) noexcept nogil:
    cdef int c
    out[0] = rotation[0] * LANE(cell[0], 0)
    for c in range(1, FEATURES):
        out[0] += rotation[c] * LANE(cell[0], c)


cdef vectorised _add_up(
    Points points, Image image, const float* affine, const Lanes* rotation, bint derivatives,
    double* out,
) noexcept nogil:
    cdef Sums sums
    cdef Sample found
    cdef Lanes own, force
    cdef Lanes[2] weighted
    cdef float[3] at
    cdef float weight
    cdef const float* point
    cdef Py_ssize_t first, n
    cdef int c, side, i, j
    for first from 0 <= first < points.count by RUN:
        memset(&sums, 0, sizeof(Sums))
        for n in range(first, min(first + RUN, points.count)):
            point = points.places + 3 * n
            _place(affine, point, at)
            _sample(&image, at, &found)
            _rotate(rotation, points.cells + n, &own)
            weight = LANE(points.cells[n], WEIGHT) * LANE(found.value, WEIGHT)
            weighted[0], weighted[1] = weight * own, weight * found.value
            sums.product += weighted[0] * found.value
            sums.own += weighted[0] * own
            sums.other += weighted[1] * found.value
            if not derivatives:
                continue
            for c in range(FEATURES):
                sums.cross[c] += LANE(points.cells[n], c) * weighted[1]
            for i in range(3):
                if i == 0 and not image.plane:
                    continue
                for side in range(2):
                    force = weighted[side] * found.slope[i]
                    sums.forces[side][i][3] += force
                    for j in range(3):
                        sums.forces[side][i][j] += point[j] * force
        for n in range(sizeof(Sums) // sizeof(float)):
            out[n] += (<float*>&sums)[n]


def correlate(
    const float[:, ::1] places, const float[:, ::1] cells, const float[:, :, :, ::1] image,
    const float[:, :, ::1] affines, const float[:, :, ::1] rotations, bint derivatives,
    double[:, :, ::1] out,
):
    """For each (3, 4) affine to the image's indices, add `SUMS` vectors of sums over the points.

    With a for a point's features under `rotations`, b for the image's, x for the homogeneous
    point and w for the product of the weights, these are the sums of w a b, w a², and w b². With
    `derivatives` there follow w b times each unrotated feature, w a ∇b xᵀ, and w b ∇b xᵀ.
    """
    cdef Points points = Points(&places[0, 0], <const Lanes*>&cells[0, 0], len(places))
    cdef Image other = _image_of(image)
    cdef Py_ssize_t i
    for i in range(len(affines)):
        _add_up(
            points, other, &affines[i, 0, 0], <const Lanes*>&rotations[i, 0, 0], derivatives,
            &out[i, 0, 0],
        )


cdef vectorised _spread(
    Points points, const float* affine, const Lanes* rotation, const int* shape, Lanes* out
) noexcept nogil:
    cdef Lanes own, line
    cdef float[3] at
    cdef int[3][2] cell
    cdef float[3][2] share
    cdef Lanes* row
    cdef Py_ssize_t n
    cdef int i, j
    for n in range(points.count):
        _place(affine, points.places + 3 * n, at)
        _rotate(rotation, points.cells + n, &own)
        own *= LANE(points.cells[n], WEIGHT)
        for i in range(3):
            j = <int>floorf(at[i])
            share[i][0], share[i][1] = 1 - (at[i] - j), at[i] - j
            while j < 0:
                j += shape[i]
            while j >= shape[i]:
                j -= shape[i]
            cell[i][0], cell[i][1] = j, j + 1 if j + 1 < shape[i] else 0
        for i in range(2 if shape[0] > 1 else 1):
            for j in range(2):
                row = out + (cell[0][i] * shape[1] + cell[1][j]) * shape[2]
                line = share[0][i] * share[1][j] * own
                row[cell[2][0]] += share[2][0] * line
                row[cell[2][1]] += share[2][1] * line


def spread(
    const float[:, ::1] places, const float[:, ::1] cells, const float[:, ::1] affine,
    const float[:, ::1] rotation, float[:, :, :, ::1] out,
):
    """Fill a periodic grid with the points' features, by the transpose of the interpolation."""
    cdef Points points = Points(&places[0, 0], <const Lanes*>&cells[0, 0], len(places))
    cdef int[3] shape = [out.shape[0], out.shape[1], out.shape[2]]
    memset(&out[0, 0, 0, 0], 0, shape[0] * shape[1] * shape[2] * sizeof(Lanes))
    _spread(
        points, &affine[0, 0], <const Lanes*>&rotation[0, 0], shape, <Lanes*>&out[0, 0, 0, 0]
    )


cdef vectorised _block_sums(
    const Lanes* own, const Lanes* other, const int* size, const int* own_strides,
    const int* strides, const int* shifts, float* out,
) noexcept nogil:
    cdef Lanes total
    cdef const Lanes* shifted
    cdef int a, b, c, i, j, k
    for a in range(shifts[0]):
        for b in range(shifts[1]):
            for c in range(shifts[2]):
                shifted = other + a * strides[0] + b * strides[1] + c
                memset(&total, 0, sizeof(Lanes))
                for i in range(size[0]):
                    for j in range(size[1]):
                        for k in range(size[2]):
                            total += (
                                own[i * own_strides[0] + j * own_strides[1] + k]
                                * shifted[i * strides[0] + j * strides[1] + k]
                            )
                out[0] = 0
                for i in range(FEATURES):
                    out[0] += LANE(total, i)
                out += 1


def block_sums(
    const float[:, :, :, ::1] own, const float[:, :, :, ::1] other, int side,
    float[:, :, :, ::1] out,
):
    """For each block of `side` cells, the sum of the features' products under every shift.

    `other` is larger than `own` by the range of the shifts. `out` is (x, y, z, shift).
    """
    cdef int[3] size, shifts
    cdef int[2] own_strides = [own.shape[1] * own.shape[2], own.shape[2]]
    cdef int[2] strides = [other.shape[1] * other.shape[2], other.shape[2]]
    cdef int i, j, k
    for i in range(3):
        shifts[i] = other.shape[i] - own.shape[i] + 1
    for i from 0 <= i < own.shape[0] by side:
        for j from 0 <= j < own.shape[1] by side:
            for k from 0 <= k < own.shape[2] by side:
                size = [
                    min(side, own.shape[0] - i), min(side, own.shape[1] - j),
                    min(side, own.shape[2] - k),
                ]
                _block_sums(
                    <const Lanes*>&own[i, j, k, 0], <const Lanes*>&other[i, j, k, 0], size,
                    own_strides, strides, shifts, &out[i // side, j // side, k // side, 0],
                )
