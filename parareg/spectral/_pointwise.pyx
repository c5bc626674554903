# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Pointwise loops that NumPy would run in several passes, with temporaries."""

from cython cimport floating

from parareg.spectral._vectors cimport INSTRUCTIONS, address, vectorised

cdef enum:
    LANES = 16  # independent partial sums, so that the compiler can vectorise a reduction
    RUN = 256  # modes whose projections are kept at a time

instructions = INSTRUCTIONS.decode()


cdef inline bint _single(array):
    return array.dtype.char in "fF"


cdef vectorised _dot(
    const floating* x, const floating* y, Py_ssize_t count, double* result
) noexcept nogil:
    cdef double[LANES] sums
    cdef Py_ssize_t i, lane, whole = count // LANES
    for lane in range(LANES):
        sums[lane] = 0
    for i in range(whole):
        for lane in range(LANES):
            sums[lane] += <double>x[i * LANES + lane] * y[i * LANES + lane]
    for i in range(whole * LANES, count):
        result[0] += <double>x[i] * y[i]
    for lane in range(LANES):
        result[0] += sums[lane]


def dot(a, b):
    """The real inner product of two blocks, summed in double precision."""
    cdef Py_ssize_t size = a.nbytes
    cdef double result = 0
    if _single(a):
        _dot(<float*>address(a, size), <float*>address(b, size), size // 4, &result)
    else:
        _dot(<double*>address(a, size), <double*>address(b, size), size // 8, &result)
    return result


cdef double _plane_dot(
    const floating* x, const floating* y, Py_ssize_t first, Py_ssize_t end, Py_ssize_t step
) noexcept nogil:
    cdef double result = 0
    while first < end:
        result += <double>x[first] * y[first] + <double>x[first + 1] * y[first + 1]
        first += step
    return result


def plane_dot(a, b, Py_ssize_t plane):
    """`dot` of two complex blocks at one place on their last axis."""
    cdef Py_ssize_t size = a.nbytes, end = 2 * a.size, step = 2 * a.shape[a.ndim - 1]
    cdef void* x = address(a, size)
    cdef void* y = address(b, size)
    if _single(a):
        return _plane_dot(<float*>x, <float*>y, 2 * plane, end, step)
    return _plane_dot(<double*>x, <double*>y, 2 * plane, end, step)


cdef vectorised _add_product(
    floating* total, floating scale, const floating* x, const floating* y, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    if y == NULL:
        for i in range(count):
            total[i] += scale * x[i]
    else:
        for i in range(count):
            total[i] += scale * x[i] * y[i]


def add_product(total, double scale, a, b=None):
    """Add `scale * a * b` to `total`, or `scale * a` if `b` is None."""
    cdef Py_ssize_t size = total.nbytes
    cdef void* out = address(total, size)
    cdef void* x = address(a, size)
    cdef void* y = address(b, size)
    if _single(total):
        _add_product(<float*>out, <float>scale, <float*>x, <float*>y, size // 4)
    else:
        _add_product(<double*>out, scale, <double*>x, <double*>y, size // 8)


cdef vectorised _scale_modes(
    int ndim, Py_ssize_t count, const floating* modes, floating* out, bint add,
    const floating* wavevector, const floating* across, const floating* along,
) noexcept nogil:
    cdef double[RUN] norm, real, imaginary
    cdef Py_ssize_t first, size, i, axis
    cdef const floating* k
    cdef const floating* z
    cdef floating* target
    cdef double gap
    for first from 0 <= first < count by RUN:
        size = min(<Py_ssize_t>RUN, count - first)
        for i in range(size):
            norm[i], real[i], imaginary[i] = 1e-30, 0, 0
        for axis in range(ndim):
            k, z = wavevector + axis * count + first, modes + 2 * (axis * count + first)
            for i in range(size):
                norm[i] += <double>k[i] * k[i]
                real[i] += <double>k[i] * z[2 * i]
                imaginary[i] += <double>k[i] * z[2 * i + 1]
        for i in range(size):
            gap = (<double>along[i] - across[i]) / norm[i]
            real[i] *= gap
            imaginary[i] *= gap
            norm[i] = across[i]
        for axis in range(ndim):
            k, z = wavevector + axis * count + first, modes + 2 * (axis * count + first)
            target = out + 2 * (axis * count + first)
            if add:
                for i in range(size):
                    target[2 * i] += <floating>(norm[i] * z[2 * i] + k[i] * real[i])
                    target[2 * i + 1] += <floating>(norm[i] * z[2 * i + 1] + k[i] * imaginary[i])
            else:
                for i in range(size):
                    target[2 * i] = norm[i] * z[2 * i] + k[i] * real[i]
                    target[2 * i + 1] = norm[i] * z[2 * i + 1] + k[i] * imaginary[i]
        across += size
        along += size


def scale_modes(modes, out, bint add, wavevector, across, along):
    """Scale each vector by `along` in the direction k, else by `across`; store it, or `add` it.

    The split is made in double precision, since the two factors can be many orders apart.
    """
    cdef Py_ssize_t size = across.nbytes, count = across.size
    cdef int ndim = len(wavevector)
    cdef void* z = address(modes, 2 * ndim * size)
    cdef void* target = address(out, 2 * ndim * size)
    cdef void* k = address(wavevector, ndim * size)
    cdef void* a = address(across, size)
    cdef void* b = address(along, size)
    if _single(across):
        _scale_modes(ndim, count, <float*>z, <float*>target, add, <float*>k, <float*>a, <float*>b)
    else:
        _scale_modes(ndim, count, <double*>z, <double*>target, add, <double*>k, <double*>a, <double*>b)
