# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Measures of a map's gradient, by differences. A plane is a space with one axis at rest."""

from cython cimport floating
from libc.math cimport atanh, sqrt

from parareg.spectral._vectors cimport vectorised

cdef enum:
    RUN = 64  # cells of a line that are worked on at a time

cpdef enum Measure:
    DISTORTION  # |F − I|, for F the inverse of the gradient
    STRAIN  # Hencky's: the stretches, then √2 times the shears

cdef double LEAST_TANH2 = 0.05, MOST_TANH2 = 0.9999**2


cdef struct Vector:
    double x, y, z

cdef struct Matrix:
    Vector x, y, z  # rows

ctypedef double[RUN] Run


cdef inline double _dot(Vector a, Vector b) noexcept nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z


cdef inline Vector _cross(Vector a, Vector b) noexcept nogil:
    return Vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


cdef inline Matrix _transposed(Matrix m) noexcept nogil:
    return Matrix(
        Vector(m.x.x, m.y.x, m.z.x), Vector(m.x.y, m.y.y, m.z.y), Vector(m.x.z, m.y.z, m.z.z)
    )


cdef inline Vector _applied(Matrix m, Vector v) noexcept nogil:
    return Vector(_dot(m.x, v), _dot(m.y, v), _dot(m.z, v))


cdef inline Matrix _product(Matrix a, Matrix b) noexcept nogil:
    b = _transposed(b)
    return Matrix(_applied(b, a.x), _applied(b, a.y), _applied(b, a.z))


cdef inline Matrix _shifted(double scale, Matrix m, double shift) noexcept nogil:
    """scale m + shift I."""
    return Matrix(
        Vector(scale * m.x.x + shift, scale * m.x.y, scale * m.x.z),
        Vector(scale * m.y.x, scale * m.y.y + shift, scale * m.y.z),
        Vector(scale * m.z.x, scale * m.z.y, scale * m.z.z + shift),
    )


cdef inline double _determinant(Matrix m) noexcept nogil:
    return _dot(m.x, _cross(m.y, m.z))


cdef inline Matrix _cofactors(Matrix m) noexcept nogil:
    return Matrix(_cross(m.y, m.z), _cross(m.z, m.x), _cross(m.x, m.y))


cdef inline double _contracted(Matrix a, Matrix b) noexcept nogil:
    return _dot(a.x, b.x) + _dot(a.y, b.y) + _dot(a.z, b.z)


cdef inline Matrix _load(const Run* rows, Py_ssize_t n) noexcept nogil:
    return Matrix(
        Vector(rows[0][n], rows[1][n], rows[2][n]),
        Vector(rows[3][n], rows[4][n], rows[5][n]),
        Vector(rows[6][n], rows[7][n], rows[8][n]),
    )


cdef inline void _store(Matrix m, Run* rows, Py_ssize_t n) noexcept nogil:
    """The diagonal of a symmetric matrix, then what lies above it."""
    rows[0][n], rows[1][n], rows[2][n] = m.x.x, m.y.y, m.z.z
    rows[3][n], rows[4][n], rows[5][n] = m.x.y, m.x.z, m.y.z


cdef vectorised _distortion(const Run* slopes, Matrix left, Matrix right, Run* out) noexcept nogil:
    cdef Run[2] found
    cdef Matrix gradient
    cdef Py_ssize_t n
    for n in range(RUN):
        gradient = _shifted(1, _product(_load(slopes, n), right), 1)
        found[0][n] = _determinant(gradient)
        gradient = _product(left, gradient)
        gradient = _shifted(1 / _determinant(gradient), _cofactors(gradient), -1)
        found[1][n] = sqrt(_contracted(gradient, gradient))
    for n in range(2 * RUN):
        (<double*>out)[n] = (<double*>found)[n]


cdef vectorised _strain(const Run* slopes, Matrix left, Matrix right, Run* out) noexcept nogil:
    """artanh of (C − I)/(C + I), by its series; the last term is exact at the top eigenvalue."""
    cdef Run[6] head, tail
    cdef Run volume, top
    cdef Matrix gradient, tanh, square, fourth
    cdef double least = _remainder(LEAST_TANH2)
    cdef Py_ssize_t n, i
    for n in range(RUN):
        gradient = _shifted(1, _product(left, _product(_load(slopes, n), right)), 1)
        volume[n] = _determinant(gradient)
        tanh = _shifted(1, _product(_transposed(gradient), gradient), 1)
        tanh = _shifted(-2 / _determinant(tanh), _cofactors(tanh), 1)
        square = _product(tanh, tanh)
        fourth = _product(square, square)
        top[n] = _contracted(fourth, square) / (_contracted(square, square) + 1e-12)
        _store(_product(tanh, _shifted(1.0 / 3, square, 1)), head, n)
        _store(_product(tanh, fourth), tail, n)
    for n in range(RUN):
        out[0][n] = volume[n]
        top[n] = _remainder(min(top[n], MOST_TANH2)) if top[n] > LEAST_TANH2 else least
    for i in range(6):
        for n in range(RUN):
            out[1 + i][n] = (head[i][n] + top[n] * tail[i][n]) * (1 if i < 3 else sqrt(2))


cdef inline double _remainder(double square) noexcept nogil:
    return (atanh(sqrt(square)) / sqrt(square) - 1 - square / 3) / (square * square)


cdef vectorised _difference(
    const floating* centre, Py_ssize_t stride, double step, const double* steps, Py_ssize_t count,
    double* slopes,
) noexcept nogil:
    cdef Py_ssize_t n
    if stride == 1:
        for n in range(count):
            slopes[n] = (centre[n + 1] - centre[n - 1]) * steps[n]
    else:
        for n in range(count):
            slopes[n] = (centre[n + stride] - centre[n - stride]) * step


cdef vectorised _deliver(const double* values, Py_ssize_t count, floating* out) noexcept nogil:
    cdef Py_ssize_t n
    for n in range(count):
        out[n] = values[n]


cdef Matrix _embedded(matrix):
    cdef double[9] m = [1, 0, 0, 0, 1, 0, 0, 0, 1]
    for i, row in enumerate(matrix):
        for j, entry in enumerate(row):
            m[3 * i + j] = entry
    return Matrix(Vector(m[0], m[1], m[2]), Vector(m[3], m[4], m[5]), Vector(m[6], m[7], m[8]))


def measure(Measure kind, const floating[:, :, :, :] padded, steps, left, right, floating[:, ::1] out):
    """Store in `out` the gradient's determinant, and then a measure, for differences S.

    The gradient of a strain is I + `left` S `right`. That of a distortion is I + S `right`, which
    `left` multiplies after the determinant is taken. `padded` is the displacement with a halo of
    one cell, in contiguous lines; in 2D it has one page. `steps` are the differences' factors.
    """
    cdef Py_ssize_t ndim = padded.shape[0], deep = ndim - 2
    cdef const double[::1] by_page = steps[0], by_line = steps[deep], by_cell = steps[deep + 1]
    cdef Matrix before = _embedded(left), after = _embedded(right)
    cdef Run[9] slopes
    cdef Run[7] found
    cdef Py_ssize_t page, line, first, count, i, j, at = 0, cells = len(by_cell)
    for i in range(9 * RUN):
        (<double*>slopes)[i] = 0
    for page in range(len(by_page) if deep else 1):
        for line in range(len(by_line)):
            for first from 0 <= first < cells by RUN:
                count = min(<Py_ssize_t>RUN, cells - first)
                for i in range(ndim):
                    for j in range(ndim):
                        _difference(
                            &padded[i, page + deep, line + 1, first + 1],
                            padded.strides[4 - ndim + j] // <Py_ssize_t>sizeof(floating),
                            by_page[page] if j < deep else by_line[line],
                            &by_cell[first], count, slopes[3 * i + j],
                        )
                if kind == STRAIN:
                    _strain(slopes, before, after, found)
                else:
                    _distortion(slopes, before, after, found)
                for i in range(out.shape[0]):
                    j = 4 if i == 3 and not deep else i  # a plane has no third stretch
                    _deliver(found[j], count, &out[i, at])
                at += count


cdef vectorised _corners(
    const floating* first, const Py_ssize_t* strides, Py_ssize_t count, Py_ssize_t ndim,
    Matrix axes, double scale, floating* out,
) noexcept nogil:
    """For a run of cells. `strides` are those of the components, and then of the axes."""
    cdef Run[3][4][3] edges  # by their axis, their place among the four, and their component
    cdef Run least
    cdef const double* steps = <const double*>&axes
    cdef const floating* start
    cdef Py_ssize_t axis, place, i, n, a, b, c
    for axis in range(3):
        for place in range(1 << (ndim - 1)):
            for i in range(3):
                if axis < ndim and i < ndim:
                    start = first + i * strides[0] + (place & 1) * strides[1 + (axis + 1) % ndim]
                    start += (place >> 1) * strides[1 + (axis + 2) % ndim]
                    for n in range(count):
                        edges[axis][place][i][n] = (
                            steps[3 * i + axis] + <double>start[n + strides[1 + axis]] - start[n]
                        )
                else:
                    for n in range(count):
                        edges[axis][place][i][n] = axis == i
    for place in range(1 << ndim):
        a, b, c = place & 1, place >> 1 & 1, place >> 2
        if ndim == 3:
            a, b, c = b + 2 * c, c + 2 * a, a + 2 * b
        else:
            a, b = b, a
        for n in range(count):
            least[n] = min(least[n] if place else 1e30, scale * _determinant(Matrix(
                Vector(edges[0][a][0][n], edges[0][a][1][n], edges[0][a][2][n]),
                Vector(edges[1][b][0][n], edges[1][b][1][n], edges[1][b][2][n]),
                Vector(edges[2][c][0][n], edges[2][c][1][n], edges[2][c][2][n]),
            )))
    for n in range(count):
        out[n] = least[n]


def least_corners(const floating[:, :, :, :] padded, axes, double scale, floating[:, :, ::1] out):
    """Store for each cell the least determinant of the three edges at a corner, times `scale`.

    `padded` is the displacement at the cells' corners, in contiguous lines; in 2D it has one page.
    `axes` has the undeformed edges as its columns.
    """
    cdef Py_ssize_t ndim = padded.shape[0], page, line, first, i
    cdef Py_ssize_t[4] strides = [padded.strides[0] // <Py_ssize_t>sizeof(floating), 0, 0, 0]
    cdef Matrix embedded = _embedded(axes)
    for i in range(ndim):
        strides[1 + i] = padded.strides[4 - ndim + i] // <Py_ssize_t>sizeof(floating)
    for page in range(out.shape[0]):
        for line in range(out.shape[1]):
            for first from 0 <= first < out.shape[2] by RUN:
                _corners(
                    &padded[0, page, line, first], strides, min(<Py_ssize_t>RUN, out.shape[2] - first),
                    ndim, embedded, scale, &out[page, line, first],
                )
