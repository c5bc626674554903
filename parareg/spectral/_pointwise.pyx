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


def scale_modes(
    const floating[:, ::1] modes, floating[:, ::1] out, const floating[:, ::1] wavevector,
    const floating[::1] across, const floating[::1] along,
):
    """Scale each (complex, interleaved) vector by `along` in the direction k, else by `across`.

    The split is made in double precision, since the two factors can be many orders apart.
    """
    cdef Py_ssize_t i, axis, ndim = modes.shape[0]
    cdef double k, norm, real, imaginary, gap
    for i in range(across.shape[0]):
        norm = real = imaginary = 0
        for axis in range(ndim):
            k = wavevector[axis, i]
            norm += k * k
            real += k * modes[axis, 2 * i]
            imaginary += k * modes[axis, 2 * i + 1]
        gap = (<double>along[i] - across[i]) / norm if norm > 0 else 0
        for axis in range(ndim):
            k = gap * wavevector[axis, i]
            out[axis, 2 * i] = <double>across[i] * modes[axis, 2 * i] + k * real
            out[axis, 2 * i + 1] = <double>across[i] * modes[axis, 2 * i + 1] + k * imaginary
