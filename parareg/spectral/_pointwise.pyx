# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Pointwise loops that NumPy would run in several passes, with temporaries."""

from cython cimport floating

cdef enum:
    LANES = 8  # independent partial sums, so that the compiler can vectorise a reduction


def dot(const floating[::1] a, const floating[::1] b):
    """The sum of `a * b`, in double precision."""
    cdef double[LANES] sums
    cdef Py_ssize_t i, lane, whole = a.shape[0] // LANES
    cdef const floating* x = &a[0]
    cdef const floating* y = &b[0]
    for lane in range(LANES):
        sums[lane] = 0
    for i in range(whole):
        for lane in range(LANES):
            sums[lane] += <double>x[i * LANES + lane] * y[i * LANES + lane]
    for i in range(whole * LANES, a.shape[0]):
        sums[0] += <double>x[i] * y[i]
    for lane in range(1, LANES):
        sums[0] += sums[lane]
    return sums[0]


def add_product(floating[::1] total, double scale, const floating[::1] a, const floating[::1] b):
    """Add `scale * a * b` to `total`, or `scale * a` if `b` is None."""
    cdef Py_ssize_t i
    cdef floating factor = scale
    cdef floating* out = &total[0]
    cdef const floating* x = &a[0]
    cdef const floating* y = NULL if b is None else &b[0]
    if y == NULL:
        for i in range(total.shape[0]):
            out[i] += factor * x[i]
    else:
        for i in range(total.shape[0]):
            out[i] += factor * x[i] * y[i]


cdef inline void _scale_modes(
    int ndim, Py_ssize_t count, const floating* modes, floating* out, const floating* wavevector,
    const floating* across, const floating* along,
) noexcept nogil:
    cdef Py_ssize_t i, axis
    cdef double[3] k, real, imaginary
    cdef double norm, real_part, imaginary_part, gap, factor
    for i in range(count):
        norm = real_part = imaginary_part = 0
        for axis in range(ndim):
            k[axis] = wavevector[axis * count + i]
            real[axis] = modes[2 * (axis * count + i)]
            imaginary[axis] = modes[2 * (axis * count + i) + 1]
            norm += k[axis] * k[axis]
            real_part += k[axis] * real[axis]
            imaginary_part += k[axis] * imaginary[axis]
        factor = across[i]
        gap = (along[i] - factor) / max(norm, 1e-30)
        real_part *= gap
        imaginary_part *= gap
        for axis in range(ndim):
            out[2 * (axis * count + i)] = factor * real[axis] + k[axis] * real_part
            out[2 * (axis * count + i) + 1] = factor * imaginary[axis] + k[axis] * imaginary_part


def scale_modes(
    const floating[:, ::1] modes, floating[:, ::1] out, const floating[:, ::1] wavevector,
    const floating[::1] across, const floating[::1] along,
):
    """Scale each (complex, interleaved) vector by `along` in the direction k, else by `across`.

    The split is made in double precision, since the two factors can be many orders apart.
    """
    cdef Py_ssize_t count = across.shape[0]
    if modes.shape[0] == 2:  # a constant lets the compiler unroll the axes
        _scale_modes(2, count, &modes[0, 0], &out[0, 0], &wavevector[0, 0], &across[0], &along[0])
    else:
        _scale_modes(3, count, &modes[0, 0], &out[0, 0], &wavevector[0, 0], &across[0], &along[0])
