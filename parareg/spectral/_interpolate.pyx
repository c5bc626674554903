# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Interpolation in a local window of a field. A 2D window has a first axis of length 1."""

from cython cimport floating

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


cdef struct Window:
    Py_ssize_t components, row, plane, volume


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
    cdef Axis first = axes[0], second = axes[ndim - 2], third = axes[ndim - 1]
    cdef Py_ssize_t n, c, page = -1, line = 0, cell = 0
    cdef double r = 0, s = 0, t = 0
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
        corner = window + (page + 1) * size.plane + (line + 1) * size.row + cell + 1
        for c in range(ndim if move else size.components):
            if cubic and floating is float:
                value = spline_float(<const float*>corner, size.row, size.plane, ndim, r, s, t)
            elif cubic:
                value = spline_double(<const double*>corner, size.row, size.plane, ndim, r, s, t)
            else:
                value = _bilinear(corner, size.row, <floating>s, <floating>t)
                if ndim == 3:
                    value += <floating>r * (
                        _bilinear(corner + size.plane, size.row, <floating>s, <floating>t) - value
                    )
            if move:
                points[c * count + n] += value
            else:
                values[c * count + n] = value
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
    for i, (size, start, length) in enumerate(blocks):
        axes[i] = Axis(size, start, length, -1e15 if periodic else -0.5, 1e15 if periodic else size - 0.5)
    _by_case(
        points.shape[0], cubic, periodic, axes, &window[0, 0, 0, 0],
        Window(window.shape[0], row, plane, plane * window.shape[1]),
        <double*>&points[0, 0], points.shape[1], out, &foreign[0],
    )
