# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Interpolation in a local window of a field. A 2D window has a first axis of length 1."""

from cython cimport floating


cdef struct Axis:
    Py_ssize_t size, start, length  # of the grid, and of this rank's block
    double lowest, highest  # where positions are clamped


cdef inline bint _locate(
    double position, Axis axis, bint periodic, Py_ssize_t* cell, double* fraction
) noexcept nogil:
    """Find the cell at or before `position`, counted from the block's start, if it is ours."""
    cdef Py_ssize_t index
    if position != position:
        return False
    position = min(max(position, axis.lowest), axis.highest)
    index = <Py_ssize_t>position
    index -= position < index
    fraction[0] = position - index
    if periodic and not 0 <= index < axis.size:
        index += axis.size if index < 0 else -axis.size
        if not 0 <= index < axis.size:  # rare, and division is slow
            index = (index % axis.size + axis.size) % axis.size
    cell[0] = index - axis.start
    # The half cell before a bounded grid's first centre belongs to the first block.
    return 0 <= cell[0] + (index < 0) < axis.length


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


cdef inline void _interpolate(
    int ndim, bint cubic, bint periodic, const Axis* axes,
    const floating* window, Py_ssize_t components, Py_ssize_t row, Py_ssize_t plane,
    Py_ssize_t volume, const double* points, Py_ssize_t count,
    floating* values, unsigned char* foreign,
) noexcept nogil:
    cdef Axis first = axes[0], second = axes[ndim - 2], third = axes[ndim - 1]
    cdef Py_ssize_t n, c, i, page = -1, line = 0, cell = 0
    cdef double r = 0, s = 0, t = 0
    cdef floating[12] weights
    cdef floating value
    cdef const floating* corner
    cdef bint ours
    for n in range(count):
        ours = (
            (ndim == 2 or _locate(points[n], first, periodic, &page, &r))
            and _locate(points[(ndim - 2) * count + n], second, periodic, &line, &s)
            and _locate(points[(ndim - 1) * count + n], third, periodic, &cell, &t)
        )
        foreign[n] = not ours
        if not ours:
            continue
        corner = window + (page + 1) * plane + (line + 1) * row + cell + 1
        if cubic:
            _spline_weights(r, &weights[0])
            _spline_weights(s, &weights[4])
            _spline_weights(t, &weights[8])
        for c in range(components):
            if cubic and ndim == 2:
                value = _bicubic(corner, row, &weights[4], &weights[8])
            elif cubic:
                value = 0
                for i in range(4):
                    value += weights[i] * _bicubic(corner + i * plane, row, &weights[4], &weights[8])
            else:
                value = _bilinear(corner, row, <floating>s, <floating>t)
                if ndim == 3:
                    value += <floating>r * (
                        _bilinear(corner + plane, row, <floating>s, <floating>t) - value
                    )
            values[c * count + n] = value
            corner += volume


def interpolate(
    const floating[:, :, :, ::1] window, blocks, bint periodic, bint cubic,
    const double[:, ::1] points, floating[:, ::1] values, unsigned char[::1] foreign,
):
    """Fill `values` (components, n) at the `points` (d, n) in this block; flag the others.

    The window is the block with a halo of 1 cell, or of 2 spline coefficients if `cubic`.
    `blocks` holds, per axis, the grid's size and the block's start and length.
    """
    cdef Axis[3] axes
    cdef Py_ssize_t row = window.shape[3], plane = row * window.shape[2], i
    for i, (size, start, length) in enumerate(blocks):
        axes[i] = Axis(size, start, length, -1e15 if periodic else -0.5, 1e15 if periodic else size - 0.5)
    if points.shape[0] == 3 and not cubic:  # constants let the compiler drop the other cases
        _interpolate(
            3, False, periodic, axes, &window[0, 0, 0, 0], window.shape[0], row, plane,
            plane * window.shape[1], &points[0, 0], points.shape[1], &values[0, 0], &foreign[0],
        )
    else:
        _interpolate(
            points.shape[0], cubic, periodic, axes, &window[0, 0, 0, 0], window.shape[0], row, plane,
            plane * window.shape[1], &points[0, 0], points.shape[1], &values[0, 0], &foreign[0],
        )
