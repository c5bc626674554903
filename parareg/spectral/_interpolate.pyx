# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Interpolation in a local window of a field. A 2D window has a first axis of length 1."""

from cython cimport floating
from libc.math cimport floor

from parareg.spectral._vectors cimport vectorised

# A row of four spline coefficients is one vector, which Cython has no way to say.
cdef extern from *:
    """
    #define SPLINE(T) \\
    typedef T T##4 __attribute__((vector_size(4 * sizeof(T)), aligned(sizeof(T)), may_alias)); \\
    static inline T spline_##T( \\
        const T* corner, Py_ssize_t row, Py_ssize_t plane, int ndim, T r, T s, T t \\
    ) { \\
        const T##4 a = {-1. / 6, .5, -.5, 1. / 6}, b = {.5, -1, .5, 0}; \\
        const T##4 c = {-.5, 0, .5, 0}, d = {1. / 6, 4. / 6, 1. / 6, 0}; \\
        T##4 deep = ((a * r + b) * r + c) * r + d, down = ((a * s + b) * s + c) * s + d; \\
        T##4 sum = {0}; \\
        for (int i = 0; i < (ndim == 3 ? 4 : 1); i++, corner += plane) { \\
            T##4 page = down[0] * *(T##4*)corner + down[1] * *(T##4*)(corner + row) \\
                + down[2] * *(T##4*)(corner + 2 * row) + down[3] * *(T##4*)(corner + 3 * row); \\
            sum += (ndim == 3 ? deep[i] : (T)1) * page; \\
        } \\
        sum *= ((a * t + b) * t + c) * t + d; \\
        return (sum[0] + sum[2]) + (sum[1] + sum[3]); \\
    }
    SPLINE(float) SPLINE(double)
    """
    float spline_float(const float*, Py_ssize_t, Py_ssize_t, int, float, float, float) nogil
    double spline_double(const double*, Py_ssize_t, Py_ssize_t, int, double, double, double) nogil


cdef enum:
    BATCH = 128  # points that are located together, in vector instructions


cdef struct Window:
    Py_ssize_t components, row, plane, volume


cdef struct Axis:
    double size, start, length  # of the grid, and of this rank's block
    double lowest, highest  # where positions are clamped
    double stride  # in the window


cdef inline void _locate(
    const double* positions, Py_ssize_t count, Axis axis, bint periodic,
    double* places, floating* fractions,
) noexcept nogil:
    """Add to each place in the window that of the cell at or before its position on one axis.

    A place turns negative if the cell is not ours, or the position is no number.
    """
    cdef double position, index, cell, turns = 1 / axis.size
    cdef Py_ssize_t n
    for n in range(count):
        position = axis.lowest if positions[n] < axis.lowest else positions[n]
        position = axis.highest if position > axis.highest else position
        index = floor(position)
        fractions[n] = position - index
        if periodic:
            index -= axis.size * floor((index + 0.5) * turns)
        # The half cell before a bounded grid's first centre belongs to the first block.
        cell = (0 if index < 0 else index) - axis.start
        places[n] += (
            (index - axis.start + 1) * axis.stride if (cell >= 0) & (cell < axis.length) else -1e30
        )


cdef inline floating _bilinear(
    const floating* corner, Py_ssize_t row, floating s, floating t
) noexcept nogil:
    cdef floating near = corner[0] + t * (corner[1] - corner[0])
    cdef floating far = corner[row] + t * (corner[row + 1] - corner[row])
    return near + s * (far - near)


cdef inline void _interpolate(
    int ndim, bint cubic, bint periodic, bint move, const Axis* axes, const floating* window,
    Window size, double* points, Py_ssize_t count, floating* values, unsigned char* foreign,
) noexcept nogil:
    cdef double[BATCH] places
    cdef floating[3 * BATCH] fractions
    cdef Py_ssize_t first, batch, n, c, axis
    cdef floating value, r, s, t
    cdef const floating* corner
    for first from 0 <= first < count by BATCH:
        batch = min(<Py_ssize_t>BATCH, count - first)
        for n in range(batch):
            places[n] = 0
        for axis in range(ndim):
            _locate(
                points + axis * count + first, batch, axes[axis], periodic, places,
                &fractions[axis * BATCH],
            )
        for n in range(batch):
            foreign[first + n] = places[n] < 0
            if places[n] < 0:
                continue
            corner = window + <Py_ssize_t>places[n]
            r, s = fractions[n], fractions[(ndim - 2) * BATCH + n]
            t = fractions[(ndim - 1) * BATCH + n]
            for c in range(ndim if move else size.components):
                if cubic and floating is float:
                    value = spline_float(<const float*>corner, size.row, size.plane, ndim, r, s, t)
                elif cubic:
                    value = spline_double(<const double*>corner, size.row, size.plane, ndim, r, s, t)
                else:
                    value = _bilinear(corner, size.row, s, t)
                    if ndim == 3:
                        value += r * (_bilinear(corner + size.plane, size.row, s, t) - value)
                if move:
                    points[c * count + first + n] += value
                else:
                    values[c * count + first + n] = value
                corner += size.volume


cdef vectorised _by_case(
    int ndim, bint cubic, bint periodic, const Axis* axes, const floating* window,
    Window size, double* points, Py_ssize_t count, floating* values, unsigned char* foreign,
) noexcept nogil:
    """Constants let the compiler drop the other cases from the usual ones."""
    cdef bint move = values == NULL
    if ndim == 3 and cubic and periodic and move:
        _interpolate(3, True, True, True, axes, window, size, points, count, values, foreign)
    elif ndim == 2 and cubic and periodic and move:
        _interpolate(2, True, True, True, axes, window, size, points, count, values, foreign)
    elif ndim == 3 and not cubic and not move:
        _interpolate(3, False, periodic, False, axes, window, size, points, count, values, foreign)
    else:
        _interpolate(ndim, cubic, periodic, move, axes, window, size, points, count, values, foreign)


def interpolate(
    const floating[:, :, :, ::1] window, blocks, bint periodic, bint cubic,
    const double[:, ::1] points, floating[:, ::1] values, unsigned char[::1] foreign,
):
    """Fill `values` (components, n) at the `points` (d, n) in this block; flag the others.

    With no `values`, the field is a displacement, and is added to the points themselves.
    The window is the block with a halo of 1 cell, or of 2 spline coefficients if `cubic`.
    `blocks` holds, per axis, the grid's size and the block's start and length.
    """
    cdef Axis[3] axes
    cdef Py_ssize_t row = window.shape[3], plane = row * window.shape[2], i
    cdef floating* out = NULL if values is None else &values[0, 0]
    strides = (plane, row, 1)[3 - len(blocks):]
    for i, (size, start, length) in enumerate(blocks):
        lowest, highest = (-1e14, 1e14) if periodic else (-0.5, size - 0.5)
        axes[i] = Axis(size, start, length, lowest, highest, strides[i])
    _by_case(
        points.shape[0], cubic, periodic, axes, &window[0, 0, 0, 0],
        Window(window.shape[0], row, plane, plane * window.shape[1]),
        <double*>&points[0, 0], points.shape[1], out, &foreign[0],
    )


cdef vectorised _sweep(
    floating* values, Py_ssize_t rows, Py_ssize_t step, Py_ssize_t width, floating pole
) noexcept nogil:
    cdef Py_ssize_t row, i
    cdef floating last = values[0]
    for row in range(1, rows):
        values += step
        if width == 1:
            last = values[0] = values[0] + pole * last
        else:
            for i in range(width):
                values[i] += pole * values[i - step]


def recurse(floating[:, :, ::1] values, floating pole):
    """Add `pole` times the value before to each along the middle axis, forwards and then back."""
    cdef Py_ssize_t i, rows = values.shape[1], width = values.shape[2]
    for i in range(len(values) if rows * width else 0):
        _sweep(&values[i, 0, 0], rows, width, width, pole)
        _sweep(&values[i, rows - 1, 0], rows, -width, width, pole)
