# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Where an image's marked voxels fall on another grid. 2D has a first axis of length 1."""

cdef double ROUNDER = 6755399441055744.0  # adding 1.5 * 2**52 rounds to the nearest, ties to even


def count_cells(
    const unsigned char[:, :, ::1] marked, start, const double[:, ::1] matrix, shape,
    long long[:, ::1] counts,
):
    """Add each marked voxel that the (3, 4) matrix takes into `shape` to each axis's `counts`."""
    cdef Py_ssize_t i, j, k, axis
    cdef double[3] first = start, size = shape, row, step, shift
    cdef double a, b, c, place, rounder = ROUNDER
    for axis in range(3):
        step[axis], shift[axis] = matrix[axis, 2], matrix[axis, 3]
    for i in range(marked.shape[0]):
        for j in range(marked.shape[1]):
            for axis in range(3):
                row[axis] = matrix[axis, 0] * (first[0] + i) + matrix[axis, 1] * (first[1] + j)
            for k in range(marked.shape[2]):
                if not marked[i, j, k]:
                    continue
                place = first[2] + k
                a = row[0] + step[0] * place + shift[0] + rounder - rounder
                b = row[1] + step[1] * place + shift[1] + rounder - rounder
                c = row[2] + step[2] * place + shift[2] + rounder - rounder
                if 0 <= a < size[0] and 0 <= b < size[1] and 0 <= c < size[2]:
                    counts[0, <Py_ssize_t>a] += 1
                    counts[1, <Py_ssize_t>b] += 1
                    counts[2, <Py_ssize_t>c] += 1
