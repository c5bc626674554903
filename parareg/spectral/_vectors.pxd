"""Loops that are compiled once per instruction set, of which the loader picks the best."""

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
    # As a function's return type, this marks it for cloning.
    ctypedef void vectorised "VECTORISED void"
    const char* INSTRUCTIONS
