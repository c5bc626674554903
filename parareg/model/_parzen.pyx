# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A joint histogram with cubic B-splines along its columns, and linear or cubic ones along its rows.

Positions must lie at least 1 from the first bin, and more than 2 from the last.
"""

from cython cimport floating


cdef inline void _spline(double t, bint cubic, double *values) noexcept nogil:
    """Those at the four bins around a position that lies `t` beyond the second."""
    if cubic:
        values[0] = (1 - t) * (1 - t) * (1 - t) * (1.0 / 6)
        values[1] = (4 + t * t * (3 * t - 6)) * (1.0 / 6)
        values[3] = t * t * t * (1.0 / 6)
        values[2] = 1 - values[0] - values[1] - values[3]
    else:
        values[1], values[2] = 1 - t, t


def scatter(
    double[:, ::1] joint, const floating[::1] rows, const floating[::1] columns,
    const floating[::1] weights, bint cubic_rows,
):
    """Add each weighted pair of positions to the histogram."""
    cdef Py_ssize_t n, row, column, i, j
    cdef double[4] down, across
    for n in range(rows.shape[0]):
        row, column = <Py_ssize_t>rows[n], <Py_ssize_t>columns[n]
        _spline(rows[n] - row, cubic_rows, down)
        _spline(columns[n] - column, True, across)
        for i in range(1 - cubic_rows, 3 + cubic_rows):
            for j in range(4):
                joint[row - 1 + i, column - 1 + j] += weights[n] * down[i] * across[j]


def gather(
    const double[:, ::1] table, const floating[::1] rows, const floating[::1] columns,
    floating[::1] slopes, bint cubic_rows,
):
    """The derivative of `sum(table * joint)` by each column position, for unit weights."""
    cdef Py_ssize_t n, row, column, i, j
    cdef double t, slope
    cdef double[4] down, across
    for n in range(rows.shape[0]):
        row, column = <Py_ssize_t>rows[n], <Py_ssize_t>columns[n]
        _spline(rows[n] - row, cubic_rows, down)
        t = columns[n] - column
        across[0] = -0.5 * (1 - t) * (1 - t)
        across[1] = t * (1.5 * t - 2)
        across[3] = 0.5 * t * t
        across[2] = -across[0] - across[1] - across[3]
        slope = 0
        for i in range(1 - cubic_rows, 3 + cubic_rows):
            for j in range(4):
                slope += down[i] * across[j] * table[row - 1 + i, column - 1 + j]
        slopes[n] = slope
