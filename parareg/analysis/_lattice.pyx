# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A block's cells under an affine map, plus a matrix times a vector field, in one pass."""

from cython cimport floating

from parareg.spectral._vectors cimport address, vectorised

ctypedef fused given:
    float
    double


cdef struct Job:
    Py_ssize_t pages, lines, cells  # a 2D block has one page
    double origin
    double[3] steps, weights
    void* vectors[3]


cdef vectorised _component(const Job* job, floating* out, const given* _) noexcept nogil:
    cdef const given* u = <given*>job.vectors[0]
    cdef const given* v = <given*>job.vectors[1]
    cdef const given* w = <given*>job.vectors[2]
    cdef double a = job.weights[0], b = job.weights[1], c = job.weights[2]
    cdef double start, step = job.steps[2]
    cdef Py_ssize_t page, line, at = 0
    cdef int k, cells = job.cells
    for page in range(job.pages):
        for line in range(job.lines):
            start = job.origin + page * job.steps[0] + line * job.steps[1]
            if u == NULL:
                for k in range(cells):
                    out[at + k] = start + k * step
            else:
                for k in range(cells):
                    out[at + k] = start + k * step + a * u[at + k] + b * v[at + k] + c * w[at + k]
            at += cells


def fill(out, const double[:, :] matrix, const double[:, :] weights, list vectors):
    """Store `matrix` times each homogeneous index of `out`, plus `weights` times any `vectors`."""
    cdef Job job
    cdef Py_ssize_t i, j, ndim = len(out), size = out[0].size
    cdef bint single = out.itemsize == 4
    cdef bint single_vectors = bool(vectors) and vectors[0].itemsize == 4
    cdef void* target
    job.pages, job.lines, job.cells = (1,) * (3 - ndim) + out.shape[1:]
    for j in range(3):
        job.vectors[j] = NULL
        if vectors:
            job.vectors[j] = address(vectors[j % ndim], size * (4 if single_vectors else 8))
    for i in range(ndim if size else 0):
        job.origin, job.steps[0], job.weights[2] = matrix[i, ndim], 0, 0
        for j in range(ndim):
            job.steps[3 - ndim + j] = matrix[i, j]
            job.weights[j] = weights[i, j] if vectors else 0
        target = address(out[i], size * out.itemsize)
        if single and single_vectors:
            _component(&job, <float*>target, <float*>NULL)
        elif single:
            _component(&job, <float*>target, <double*>NULL)
        elif single_vectors:
            _component(&job, <double*>target, <float*>NULL)
        else:
            _component(&job, <double*>target, <double*>NULL)
