# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Interpolation in a local window of a field. A 2D window has a first axis of length 1."""

from cython cimport floating


cdef inline bint _locate(
    double position, const double* axis, bint periodic, Py_ssize_t* cell, double* fraction
) noexcept nogil:
    """Find the cell at or before `position`, counted from the block's start, if it is ours.

    `axis` holds the global size, and the block's start and length.
    """
    cdef Py_ssize_t size = <Py_ssize_t>axis[0], index
    if not periodic:
        position = min(max(position, -0.5), size - 0.5)
    if not -1e15 < position < 1e15:
        return False
    index = <Py_ssize_t>position
    index -= position < index
    fraction[0] = position - index
    if periodic and not 0 <= index < size:
        index = (index % size + size) % size
    cell[0] = index - <Py_ssize_t>axis[1]
    # The half cell before a bounded grid's first centre belongs to the first block.
    return 0 <= cell[0] + (index < 0) < <Py_ssize_t>axis[2]


cdef inline void _spline_weights(double t, floating* weights) noexcept nogil:
    weights[0] = (1 - t) * (1 - t) * (1 - t) / 6
    weights[1] = (4 + t * t * (3 * t - 6)) / 6
    weights[3] = t * t * t / 6
    weights[2] = 1 - weights[0] - weights[1] - weights[3]


cdef inline floating _bilinear(
    const floating* corner, Py_ssize_t row, floating s, floating t
) noexcept nogil:
    cdef floating near = corner[0] + t * (corner[1] - corner[0])
    cdef floating far = corner[row] + t * (corner[row + 1] - corner[row])
    return near + s * (far - near)


cdef inline floating _bicubic(
    const floating* corner, Py_ssize_t row, const floating* s, const floating* t
) noexcept nogil:
    cdef floating value = 0
    cdef Py_ssize_t j
    for j in range(4):
        value += s[j] * (t[0] * corner[0] + t[1] * corner[1] + t[2] * corner[2] + t[3] * corner[3])
        corner += row
    return value


def interpolate(
    const floating[:, :, :, ::1] window, const double[:, ::1] axes, bint periodic, bint cubic,
    const double[:, ::1] points, floating[:, ::1] values, unsigned char[::1] foreign,
):
    """Fill `values` (components, n) at the `points` (d, n) in this block; flag the others.

    The window is the block with a halo of 1 cell, or of 2 spline coefficients if `cubic`.
    """
    cdef Py_ssize_t ndim = points.shape[0], row = window.shape[3], plane = row * window.shape[2]
    cdef Py_ssize_t n, c, i, offset, volume = plane * window.shape[1]
    cdef Py_ssize_t[3] cell
    cdef double[3] fraction
    cdef floating[12] weights
    cdef floating value
    cdef const floating* corner
    cdef bint ours
    for n in range(points.shape[1]):
        ours, cell[0] = True, -1
        for i in range(ndim):
            c = 3 - ndim + i
            ours &= _locate(points[i, n], &axes[i, 0], periodic, &cell[c], &fraction[c])
        foreign[n] = not ours
        if not ours:
            continue
        offset = (cell[0] + 1) * plane + (cell[1] + 1) * row + cell[2] + 1
        if cubic:
            for i in range(3 - ndim, 3):
                _spline_weights(fraction[i], &weights[4 * i])
        for c in range(window.shape[0]):
            corner = &window[0, 0, 0, 0] + c * volume + offset
            if cubic and ndim == 2:
                value = _bicubic(corner, row, &weights[4], &weights[8])
            elif cubic:
                value = 0
                for i in range(4):
                    value += weights[i] * _bicubic(corner + i * plane, row, &weights[4], &weights[8])
            else:
                value = _bilinear(corner, row, <floating>fraction[1], <floating>fraction[2])
                if ndim == 3:
                    value += <floating>fraction[0] * (
                        _bilinear(corner + plane, row, <floating>fraction[1], <floating>fraction[2])
                        - value
                    )
            values[c, n] = value
