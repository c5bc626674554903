"""What the compiled loops share: a version per instruction set, and checked access to arrays."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
    #define VECTORISED __attribute__((flatten, target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
    #define INSTRUCTIONS (__builtin_cpu_supports("x86-64-v4") ? "AVX-512" : __builtin_cpu_supports("x86-64-v3") ? "AVX2" : "SSE2")
    #elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
    #define VECTORISED __attribute__((flatten, target_clones("avx512f", "avx2", "default")))
    #define INSTRUCTIONS (__builtin_cpu_supports("avx512f") ? "AVX-512" : __builtin_cpu_supports("avx2") ? "AVX2" : "SSE2")
    #else
    #define VECTORISED
    #define INSTRUCTIONS "the compiler's default"
    #endif
    """
    # As a function's return type, this has it compiled once per instruction set. The loader picks.
    ctypedef void vectorised "VECTORISED void"
    const char* INSTRUCTIONS


cdef inline void* address(object array, Py_ssize_t size) except? NULL:
    """Where a contiguous array of `size` bytes starts; NULL for None. The caller keeps it alive."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* start = view.buf
    cdef Py_ssize_t found = view.len
    PyBuffer_Release(&view)
    if found != size:
        raise ValueError(f"expected {size} bytes, not {array.shape} of {array.dtype}")
    return start
