# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Plain Newton steps on a linearly interpolated displacement. A plane has a first axis of 1."""

from cython cimport floating
from libc.math cimport fabs

cdef enum:
    MOST_STEPS = 6


cdef inline void _value_and_slopes(
    const floating* corner, Py_ssize_t plane, Py_ssize_t row, const double* t, double* out
) noexcept nogil:
    """The interpolant's three slopes, and then its value."""
    cdef double[2] value, down, along
    cdef double near, far
    cdef int page
    for page in range(2):
        near, far = corner[1] - corner[0], corner[row + 1] - corner[row]
        along[page] = near + t[1] * (far - near)
        down[page] = corner[row] - corner[0] + t[2] * (far - near)
        value[page] = corner[0] + t[2] * near + t[1] * down[page]
        corner += plane
    out[0] = value[1] - value[0]
    out[1] = down[0] + t[0] * (down[1] - down[0])
    out[2] = along[0] + t[0] * (along[1] - along[0])
    out[3] = value[0] + t[0] * out[0]


cdef inline double _triple(const double* a, const double* b, const double* c) noexcept nogil:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


def refine(
    const floating[:, :, :, ::1] field, const double[:, :] matrix, const double[:, :] wanted,
    double[:, :] indices, double tolerance,
):
    """Replace guesses of the (d, n) `indices` that the map takes to the `wanted` world points.

    `matrix` takes indices to the world. A guess stays if its steps leave the grid or do not settle.
    """
    cdef Py_ssize_t ndim = len(field), skip = 3 - ndim, n, i, j, cell, place
    cdef Py_ssize_t row = field.shape[3], plane = 0 if skip else row * field.shape[2]
    cdef Py_ssize_t[3] strides = [plane, row, 1]
    cdef double[3] at, t, gap, step
    cdef double[4] found
    cdef double[3][3] columns
    cdef double volume
    cdef bint inside
    at[0] = t[0] = gap[0] = columns[1][0] = columns[2][0] = 0
    columns[0][0], columns[0][1], columns[0][2] = 1, 0, 0
    for n in range(indices.shape[1]):
        for i in range(ndim):
            at[skip + i] = indices[i, n]
        for _ in range(MOST_STEPS):
            place, inside = 0, True
            for i in range(skip, 3):
                inside &= 0 <= at[i] < field.shape[1 + i] - 1
                cell = <Py_ssize_t>at[i] if inside else 0
                place, t[i] = place + cell * strides[i], at[i] - cell
            if not inside:
                break
            for i in range(ndim):
                _value_and_slopes(&field[i, 0, 0, 0] + place, plane, row, t, found)
                gap[skip + i] = wanted[i, n] - matrix[i, ndim] - found[3]
                for j in range(ndim):
                    gap[skip + i] -= matrix[i, j] * at[skip + j]
                    columns[skip + j][skip + i] = matrix[i, j] + found[skip + j]
            volume = _triple(columns[0], columns[1], columns[2])  # Cramer's rule
            step[0] = _triple(gap, columns[1], columns[2]) / volume
            step[1] = _triple(columns[0], gap, columns[2]) / volume
            step[2] = _triple(columns[0], columns[1], gap) / volume
            for i in range(3):
                at[i] += step[i]
            if fabs(step[0]) + fabs(step[1]) + fabs(step[2]) < tolerance:
                for i in range(ndim):
                    indices[i, n] = at[skip + i]
                break
