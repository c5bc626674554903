# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The model's pointwise work, each piece in one pass over its fields."""

from cython cimport floating
from libc.math cimport fabs, sqrt, sqrtf

from parareg.spectral._vectors cimport address, vectorised

cdef enum:
    RUN = 512  # values of each field that are worked on at a time, within the cache
    MOST_FIELDS = 16

ctypedef void (*Loop)(void** fields, const double* numbers, Py_ssize_t count) noexcept nogil


cdef void _run(Loop single, Loop double_, tuple arrays, tuple numbers):
    """Call a loop on runs of the arrays, which are of one size and type. None stands for ones."""
    cdef char* starts[MOST_FIELDS]
    cdef void* fields[MOST_FIELDS]
    cdef double[4] constants
    cdef float[RUN] single_ones
    cdef double[RUN] double_ones
    cdef Py_ssize_t size = arrays[0].nbytes, itemsize = arrays[0].itemsize, count = size // itemsize
    cdef Py_ssize_t i, first, used = len(arrays)
    cdef Loop loop = single if itemsize == 4 else double_
    cdef void* ones = <void*>single_ones if itemsize == 4 else <void*>double_ones
    for i in range(RUN):
        single_ones[i] = double_ones[i] = 1
    for i in range(len(numbers)):
        constants[i] = numbers[i]
    for i in range(used):
        starts[i] = <char*>address(arrays[i], size)
    for first from 0 <= first < count by RUN:
        for i in range(used):
            fields[i] = ones if starts[i] == NULL else <void*>(starts[i] + first * itemsize)
        loop(fields, constants, min(<Py_ssize_t>RUN, count - first))


cdef inline floating _root(floating x) noexcept nogil:
    if floating is float:
        return sqrtf(x)
    else:
        return sqrt(x)


cdef vectorised _force(floating** f, const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef floating *adjoint = f[0]
    cdef floating *midpoint = f[1]
    cdef floating *force
    cdef floating *at_start
    cdef floating *at_midpoint
    cdef floating step = numbers[0], half = numbers[0] / 2
    cdef Py_ssize_t i, axis, ndim = <Py_ssize_t>numbers[1]
    for axis in range(ndim):
        force, at_start, at_midpoint = f[2 + axis], f[2 + ndim + axis], f[2 + 2 * ndim + axis]
        for i in range(count):
            force[i] -= step * adjoint[i] * at_midpoint[i] + half * midpoint[i] * at_start[i]
    for i in range(count):
        adjoint[i] += midpoint[i]


def add_force(force, adjoint, midpoint, record, double step):
    """Add a step's part of the gradient to `force`, and then `midpoint` to `adjoint`."""
    arrays = (adjoint, midpoint, *force, *record)
    _run(<Loop>_force[float], <Loop>_force[double], arrays, (step, len(force)))


cdef vectorised _rate(floating** f, const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef floating *rate = f[0]
    cdef floating *u = f[1]
    cdef floating *v = f[2]
    cdef floating *w = f[3]
    cdef floating a = numbers[0], b = numbers[1], c = numbers[2]
    cdef Py_ssize_t i
    for i in range(count):
        rate[i] = a * <floating>fabs(u[i]) + b * <floating>fabs(v[i]) + c * <floating>fabs(w[i])


def sum_speeds(out, velocity, weights):
    """Store the sum of each component's magnitude times its weight."""
    _run(<Loop>_rate[float], <Loop>_rate[double], (out, *velocity, None), (*weights, 0))


cdef vectorised _tensor(floating** f, const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t n, i, j, ndim = <Py_ssize_t>numbers[0]
    cdef floating *force
    cdef floating *entry
    cdef floating *direction
    for i in range(ndim):
        for j in range(ndim):
            force, direction = f[i], f[ndim + j]
            entry = f[2 * ndim + min(i, j) * (2 * ndim - min(i, j) - 1) // 2 + max(i, j)]
            if j:
                for n in range(count):
                    force[n] += entry[n] * direction[n]
            else:
                for n in range(count):
                    force[n] = entry[n] * direction[n]


def tensor_product(out, entries, direction):
    """Store a symmetric tensor, given by its upper triangle row by row, times `direction`."""
    _run(<Loop>_tensor[float], <Loop>_tensor[double], (*out, *direction, *entries), (len(out),))


cdef vectorised _moments(floating** f, const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef floating *mean = f[0]
    cdef floating *variance = f[1]
    cdef floating *correlation = f[2]
    cdef floating *mismatch = f[3]
    cdef floating *gain = f[4]
    cdef floating *weight = f[5]
    cdef floating *fixed_mean = f[6]
    cdef floating *fixed_variance = f[7]
    cdef floating floor = numbers[0], one = 1
    cdef Py_ssize_t i
    for i in range(count):
        mean[i] *= gain[i]
        variance[i] = gain[i] * variance[i] - mean[i] * mean[i] + floor
    for i in range(count):
        correlation[i] = gain[i] * correlation[i] - mean[i] * fixed_mean[i] + floor
    for i in range(count):
        correlation[i] /= _root(variance[i] * fixed_variance[i])
        mismatch[i] = weight[i] * (one - correlation[i])


def correlate(sums, mismatch, gain, weight, fixed_moments, double floor):
    """Turn the windowed `sums` of m, m² and m f into m's mean, variance and correlation."""
    arrays = (*sums, mismatch, gain, weight, *fixed_moments)
    _run(<Loop>_moments[float], <Loop>_moments[double], arrays, (floor,))


cdef vectorised _slopes(floating** f, const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef floating *by_mean = f[0]
    cdef floating *by_variance = f[1]
    cdef floating *by_covariance = f[2]
    cdef floating *mean = f[3]
    cdef floating *variance = f[4]
    cdef floating *correlation = f[5]
    cdef floating *weight = f[6]
    cdef floating *fixed_mean = f[7]
    cdef floating *fixed_variance = f[8]
    cdef Py_ssize_t i
    for i in range(count):
        by_covariance[i] = weight[i] / _root(variance[i] * fixed_variance[i])
    for i in range(count):
        by_variance[i] = weight[i] * correlation[i] / variance[i]
    for i in range(count):
        by_mean[i] = by_covariance[i] * fixed_mean[i] - by_variance[i] * mean[i]


def correlation_slopes(out, moments, weight, fixed_moments):
    """Store the mismatch's slopes by the windowed m, m²/2 and −m f."""
    _run(<Loop>_slopes[float], <Loop>_slopes[double], (*out, *moments, weight, *fixed_moments), ())


cdef vectorised _unsigned(floating** f, const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef floating *mean = f[0]
    cdef floating *variance = f[1]
    cdef floating *covariance = f[2]
    cdef floating *mismatch = f[3]
    cdef floating *gain = f[4]
    cdef floating *weight = f[5]
    cdef floating *fixed_mean = f[6]
    cdef floating *fixed_size = f[7]
    cdef floating rounding = numbers[1] * numbers[1], rest = numbers[0] - numbers[1], one = 1
    cdef Py_ssize_t i
    for i in range(count):
        mean[i] *= gain[i]
        variance[i] = gain[i] * variance[i] - mean[i] * mean[i]
    for i in range(count):
        covariance[i] = gain[i] * covariance[i] - mean[i] * fixed_mean[i]
    for i in range(count):
        mismatch[i] = weight[i] * (
            one - (_root(covariance[i] * covariance[i] + rounding) + rest)
            / _root((_root(variance[i] * variance[i] + rounding) + rest) * fixed_size[i])
        )


def correlate_unsigned(sums, mismatch, gain, weight, fixed_moments, double floor, double rounding):
    """Turn the windowed `sums` of m, m² and m f into m's mean, variance and covariance."""
    arrays = (*sums, mismatch, gain, weight, *fixed_moments)
    _run(<Loop>_unsigned[float], <Loop>_unsigned[double], arrays, (floor, rounding))


cdef vectorised _unsigned_slopes(
    floating** f, const double* numbers, Py_ssize_t count
) noexcept nogil:
    cdef floating *by_mean = f[0]
    cdef floating *by_variance = f[1]
    cdef floating *by_covariance = f[2]
    cdef floating *mean = f[3]
    cdef floating *variance = f[4]
    cdef floating *covariance = f[5]
    cdef floating *weight = f[6]
    cdef floating *fixed_mean = f[7]
    cdef floating *fixed_size = f[8]
    cdef floating rounding = numbers[1] * numbers[1], rest = numbers[0] - numbers[1]
    cdef floating own, shared, scale
    cdef Py_ssize_t i
    for i in range(count):
        own = _root(variance[i] * variance[i] + rounding)
        shared = _root(covariance[i] * covariance[i] + rounding)
        scale = weight[i] / _root((own + rest) * fixed_size[i])
        by_covariance[i] = scale * covariance[i] / shared
        by_variance[i] = scale * (shared + rest) * variance[i] / (own * (own + rest))
    for i in range(count):
        by_mean[i] = by_covariance[i] * fixed_mean[i] - by_variance[i] * mean[i]


def unsigned_slopes(out, moments, weight, fixed_moments, double floor, double rounding):
    """Store the unsigned mismatch's slopes by the windowed m, m²/2 and −m f."""
    arrays = (*out, *moments, weight, *fixed_moments)
    _run(<Loop>_unsigned_slopes[float], <Loop>_unsigned_slopes[double], arrays, (floor, rounding))
