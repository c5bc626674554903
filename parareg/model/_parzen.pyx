# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A joint histogram with linear windows along its rows and cubic B-splines along its columns.

Positions must lie at least 1 from the first bin, and more than 2 from the last.
"""

from cython cimport floating


def scatter(
    double[:, ::1] joint, const floating[::1] rows, const floating[::1] columns,
    const floating[::1] weights,
):
    """Add each weighted pair of positions to the histogram."""
    cdef Py_ssize_t n, row, column, i
    cdef double s, t
    cdef double[4] spline
    for n in range(rows.shape[0]):
        row, column = <Py_ssize_t>rows[n], <Py_ssize_t>columns[n]
        s, t = rows[n] - row, columns[n] - column
        spline[0] = (1 - t) * (1 - t) * (1 - t) * (1.0 / 6)
        spline[1] = (4 + t * t * (3 * t - 6)) * (1.0 / 6)
        spline[3] = t * t * t * (1.0 / 6)
        spline[2] = 1 - spline[0] - spline[1] - spline[3]
        for i in range(4):
            joint[row, column - 1 + i] += weights[n] * (1 - s) * spline[i]
            joint[row + 1, column - 1 + i] += weights[n] * s * spline[i]


def gather(
    const double[:, ::1] table, const floating[::1] rows, const floating[::1] columns,
    floating[::1] slopes,
):
    """The derivative of `sum(table * joint)` by each column position, for unit weights."""
    cdef Py_ssize_t n, row, column, i
    cdef double s, t, slope
    cdef double[4] spline
    for n in range(rows.shape[0]):
        row, column = <Py_ssize_t>rows[n], <Py_ssize_t>columns[n]
        s, t = rows[n] - row, columns[n] - column
        spline[0] = -0.5 * (1 - t) * (1 - t)
        spline[1] = t * (1.5 * t - 2)
        spline[3] = 0.5 * t * t
        spline[2] = -spline[0] - spline[1] - spline[3]
        slope = 0
        for i in range(4):
            slope += spline[i] * (
                (1 - s) * table[row, column - 1 + i] + s * table[row + 1, column - 1 + i]
            )
        slopes[n] = slope
