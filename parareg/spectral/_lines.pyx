# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Transforms along one axis, block by block, with the products around them fused in.

A field is seen as (outer, length, inner), and transformed along `length`. Two neighbouring real
lines share one complex transform. Each block is transposed into contiguous lines on the way in,
which FFTW transforms about 1.5 times as fast.
"""

from cpython.ref cimport PyObject
from cython cimport floating
from libc.string cimport memcpy, memset

from parareg.spectral._vectors cimport address, vectorised

cdef extern from *:
    """
    typedef long long four_pairs __attribute__((vector_size(32), aligned(4), may_alias));
    #ifdef __clang__
    #define MIX(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
    #else
    #define MIX(a, b, ...) __builtin_shuffle(a, b, (four_pairs){__VA_ARGS__})
    #endif
    /* Transpose 4 by 4 pairs of floats, between rows that lie so many floats apart. */
    static inline void turn(const float* in, Py_ssize_t from, float* out, Py_ssize_t to) {
        four_pairs a = *(four_pairs*)in, b = *(four_pairs*)(in + from);
        four_pairs c = *(four_pairs*)(in + 2 * from), d = *(four_pairs*)(in + 3 * from);
        four_pairs e = MIX(a, b, 0, 4, 2, 6), f = MIX(a, b, 1, 5, 3, 7);
        four_pairs g = MIX(c, d, 0, 4, 2, 6), h = MIX(c, d, 1, 5, 3, 7);
        *(four_pairs*)out = MIX(e, g, 0, 1, 4, 5);
        *(four_pairs*)(out + to) = MIX(f, h, 0, 1, 4, 5);
        *(four_pairs*)(out + 2 * to) = MIX(e, g, 2, 3, 6, 7);
        *(four_pairs*)(out + 3 * to) = MIX(f, h, 2, 3, 6, 7);
    }
    """
    void turn(const float*, Py_ssize_t, float*, Py_ssize_t) noexcept nogil
    void __builtin_prefetch(const void*) noexcept nogil

cdef enum:
    ROW = 512  # values handled at a time between a field and a block
    STRIP = 128  # the most adjacent lines that are transposed together,
    TILE = 8  # so many values of each at a time: a whole cache line of the block
    TILE_SIZE = TILE * STRIP
    FAR = 512  # values between rows, from which the processor cannot foresee them
    MOST_PASSES = 8

cpdef enum Kind:
    COPY  # no transform: only the products
    EVEN  # a multiplier that is real,
    ODD  # or imaginary
    FORWARD  # to modes. Along the last axis, from real lines to half spectra
    BACKWARD

WIDEST_STRIP = STRIP


cdef struct Pass:
    Kind kind
    Py_ssize_t outer, length, inner, width, per_block, strip, last_strip, across
    void *source
    void *weight
    void *out
    void *total
    void *start
    void *factor
    void *symbol
    void *block
    void *spectrum
    double scale
    PyObject *forward
    PyObject *backward


cdef inline void _prefetch(const floating* field, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t line
    for line in range((count * <Py_ssize_t>sizeof(floating) + 63) // 64):
        __builtin_prefetch(<const char*>field + 64 * line)


cdef inline const floating* _weighted(
    const Pass* job, Py_ssize_t at, Py_ssize_t count, floating* row
) noexcept nogil:
    cdef const floating* source = <floating*>job.source + at
    cdef const floating* weight = <floating*>job.weight + at
    cdef Py_ssize_t i
    if job.weight == NULL:
        return source
    for i in range(count):
        row[i] = source[i] * weight[i]
    return row


cdef inline void _deliver(
    const Pass* job, const floating* row, Py_ssize_t at, Py_ssize_t count
) noexcept nogil:
    cdef floating* out = <floating*>job.out + at
    cdef floating* total = <floating*>job.total + at
    cdef const floating* start = <floating*>job.start + at
    cdef const floating* factor = <floating*>job.factor + at
    cdef floating scale = job.scale
    cdef Py_ssize_t i
    if job.out != NULL:
        memcpy(out, row, count * sizeof(floating))
    if job.total == NULL:
        return
    if job.start == NULL and job.factor == NULL:
        for i in range(count):
            total[i] = scale * row[i]
    elif job.start == NULL:
        for i in range(count):
            total[i] = scale * factor[i] * row[i]
    elif job.factor == NULL:
        for i in range(count):
            total[i] = start[i] + scale * row[i]
    else:
        for i in range(count):
            total[i] = start[i] + scale * factor[i] * row[i]


cdef inline void _pack_rows(
    const Pass* job, floating* block, Py_ssize_t first, Py_ssize_t lines
) noexcept nogil:
    """Interleave contiguous lines."""
    cdef floating[ROW] row_a, row_b
    cdef const floating* a
    cdef const floating* b
    cdef Py_ssize_t pair, part, i, at, count, length = job.length
    cdef floating* line
    for pair in range((lines + 1) // 2):
        for part in range((length + ROW - 1) // ROW):
            at = (first + 2 * pair) * length + part * ROW
            count = min(<Py_ssize_t>ROW, length - part * ROW)
            a = b = _weighted(job, at, count, &row_a[0])
            if 2 * pair + 1 < lines:
                b = _weighted(job, at + length, count, &row_b[0])
            line = block + 2 * (pair * length + part * ROW)
            for i in range(count):
                line[2 * i] = a[i]
                line[2 * i + 1] = b[i]


cdef inline void _unpack_rows(
    const Pass* job, const floating* block, Py_ssize_t first, Py_ssize_t lines
) noexcept nogil:
    cdef floating[ROW] row_a, row_b
    cdef Py_ssize_t pair, part, i, at, count, length = job.length
    cdef const floating* line
    for pair in range((lines + 1) // 2):
        for part in range((length + ROW - 1) // ROW):
            at = (first + 2 * pair) * length + part * ROW
            count = min(<Py_ssize_t>ROW, length - part * ROW)
            line = block + 2 * (pair * length + part * ROW)
            for i in range(count):
                row_a[i] = line[2 * i]
                row_b[i] = line[2 * i + 1]
            _deliver(job, &row_a[0], at, count)
            if 2 * pair + 1 < lines:
                _deliver(job, &row_b[0], at + length, count)


cdef inline void _split_spectra(
    const Pass* job, const floating* block, Py_ssize_t first, Py_ssize_t lines
) noexcept nogil:
    """The half spectra of two real lines, from that of the complex line which they make."""
    cdef Py_ssize_t line, k, n = job.length, half = n // 2 + 1
    cdef floating scale = job.scale / 2
    cdef const floating* z
    cdef floating* x
    for line in range(lines):
        z, x = block + line // 2 * 2 * n, <floating*>job.total + 2 * half * (first + line)
        x[0], x[1] = 2 * scale * z[line % 2], 0
        if line % 2:
            for k in range(1, half):
                x[2 * k] = scale * (z[2 * k + 1] + z[2 * (n - k) + 1])
                x[2 * k + 1] = scale * (z[2 * (n - k)] - z[2 * k])
        else:
            for k in range(1, half):
                x[2 * k] = scale * (z[2 * k] + z[2 * (n - k)])
                x[2 * k + 1] = scale * (z[2 * k + 1] - z[2 * (n - k) + 1])


cdef inline void _join_spectra(
    const Pass* job, floating* block, Py_ssize_t first, Py_ssize_t lines
) noexcept nogil:
    """The inverse of `_split_spectra`."""
    cdef Py_ssize_t pair, k, n = job.length, half = n // 2 + 1
    cdef const floating* a
    cdef const floating* b
    cdef floating* z
    for pair in range((lines + 1) // 2):
        z, a = block + pair * 2 * n, <floating*>job.source + 2 * half * (first + 2 * pair)
        b = a + 2 * half if 2 * pair + 1 < lines else a
        for k in range(1, half):
            z[2 * k] = a[2 * k] - b[2 * k + 1]
            z[2 * k + 1] = a[2 * k + 1] + b[2 * k]
        for k in range(1, half):
            z[2 * (n - k)] = a[2 * k] + b[2 * k + 1]
            z[2 * (n - k) + 1] = b[2 * k] - a[2 * k + 1]
        z[0], z[1] = a[0], b[0]
        if n % 2 == 0:
            z[n], z[n + 1] = a[n], b[n]


cdef inline void _transpose(
    const floating* source, Py_ssize_t source_step, floating* target, Py_ssize_t target_step,
    Py_ssize_t rows, Py_ssize_t pairs,
) noexcept nogil:
    """Copy `rows` rows of `pairs` pairs of values, so that the rows become columns."""
    cdef Py_ssize_t i, j, tall = 0, wide = 0
    if floating is float:
        tall, wide = rows // 4 * 4, pairs // 4 * 4
        for j in range(0, wide, 4):
            for i in range(0, tall, 4):
                turn(
                    source + i * source_step + 2 * j, source_step,
                    target + j * target_step + 2 * i, target_step,
                )
    for j in range(0 if tall < rows else wide, pairs):
        for i in range(tall if j < wide else 0, rows):
            memcpy(
                target + j * target_step + 2 * i, source + i * source_step + 2 * j,
                2 * sizeof(floating),
            )


cdef inline void _pack_columns(
    const Pass* job, floating* block, Py_ssize_t at, Py_ssize_t lines
) noexcept nogil:
    """Transpose adjacent strided lines, two at a time."""
    cdef floating[TILE_SIZE] tile
    cdef const floating* rows
    cdef Py_ssize_t n, k, count, step, length = job.length, inner = job.inner, pairs = lines // 2
    for n from 0 <= n < length by TILE:
        count = min(<Py_ssize_t>TILE, length - n)
        if inner >= FAR:
            for k in range(n + TILE, min(n + 2 * TILE, length)):
                _prefetch(<floating*>job.source + at + k * inner, lines)
                if job.weight != NULL:
                    _prefetch(<floating*>job.weight + at + k * inner, lines)
        rows, step = <floating*>job.source + at + n * inner, inner
        if job.weight != NULL:
            rows, step = &tile[0], STRIP
            for k in range(count):
                _weighted(job, at + (n + k) * inner, lines, &tile[k * STRIP])
        _transpose(rows, step, block + 2 * n, 2 * length, count, pairs)
        for k in range(count if lines % 2 else 0):
            block[2 * (pairs * length + n + k)] = rows[k * step + lines - 1]
            block[2 * (pairs * length + n + k) + 1] = 0


cdef inline void _unpack_columns(
    const Pass* job, const floating* block, Py_ssize_t at, Py_ssize_t lines
) noexcept nogil:
    cdef floating[TILE_SIZE] tile
    cdef Py_ssize_t n, k, count, ahead, length = job.length, inner = job.inner
    for n from 0 <= n < length by TILE:
        count = min(<Py_ssize_t>TILE, length - n)
        _transpose(block + 2 * n, 2 * length, &tile[0], STRIP, (lines + 1) // 2, count)
        for k in range(n, n + count):
            if inner >= FAR and k + TILE // 2 < length:
                ahead = at + (k + TILE // 2) * inner
                if job.out != NULL and job.out != job.source:
                    _prefetch(<floating*>job.out + ahead, lines)
                if job.total != NULL:
                    _prefetch(<floating*>job.total + ahead, lines)
                if job.start != NULL and job.start != job.total:
                    _prefetch(<floating*>job.start + ahead, lines)
                if job.factor != NULL:
                    _prefetch(<floating*>job.factor + ahead, lines)
            _deliver(job, &tile[(k - n) * STRIP], at + k * inner, lines)


cdef vectorised _multiply(const Pass* job, floating* spectrum, Py_ssize_t pairs) noexcept nogil:
    cdef const floating* symbol = <floating*>job.symbol
    cdef Py_ssize_t pair, i, length = job.length
    cdef floating real, imaginary
    for pair in range(pairs):
        if job.kind == ODD:
            for i in range(length):
                real = spectrum[2 * i + 1] * symbol[2 * i]
                imaginary = spectrum[2 * i] * symbol[2 * i + 1]
                spectrum[2 * i] = real
                spectrum[2 * i + 1] = imaginary
        else:
            for i in range(2 * length):
                spectrum[i] *= symbol[i]
        spectrum += 2 * length


cdef vectorised _move(const Pass* job, floating* block, Py_ssize_t count, bint pack) noexcept nogil:
    """Move the next `count` strips between the fields and a block."""
    cdef Py_ssize_t strip, start, at, lines, used, width = job.width
    for strip in range(job.strip, job.strip + job.per_block):
        lines = 0
        if strip < job.strip + count and job.inner == 1:
            at, lines = strip * width, min(width, job.outer - strip * width)
            if pack and job.kind == BACKWARD:
                _join_spectra(job, block, at, lines)
            elif pack:
                _pack_rows(job, block, at, lines)
            elif job.kind == FORWARD:
                _split_spectra(job, block, at, lines)
            else:
                _unpack_rows(job, block, at, lines)
        elif strip < job.strip + count:
            start = strip % job.across * width
            at = strip // job.across * job.length * job.inner + start
            lines = min(width, job.inner - start)
            if pack:
                _pack_columns(job, block, at, lines)
            else:
                _unpack_columns(job, block, at, lines)
        used = (lines + 1) // 2 * 2
        if pack and used < width:  # stale lines would be filtered into denormal numbers
            memset(block + used * job.length, 0, (width - used) * job.length * sizeof(floating))
        block += width * job.length


cdef vectorised _copy(const Pass* job, floating* _, Py_ssize_t count) noexcept nogil:
    cdef floating[ROW] row
    cdef Py_ssize_t at, size, plane = job.length * job.inner, end = (job.strip + count) * plane
    for at from job.strip * plane <= at < end by ROW:
        size = min(<Py_ssize_t>ROW, end - at)
        _deliver(job, _weighted(job, at, size, &row[0]), at, size)


cdef inline Py_ssize_t _outer_reached(const Pass* job, Py_ssize_t strips, bint begun) noexcept:
    """How much of the outer axis so many strips finish, or begin."""
    if job.kind == COPY:
        return strips
    if job.inner == 1:
        return min(strips * job.width, job.outer)
    return (strips + (job.across - 1) * begun) // job.across


cdef void _next_block(Pass* passes, Py_ssize_t index, floating* _):
    """Run one block of a pass, after just those of the earlier passes that it depends on.

    So a plane is still in the cache when the next pass comes to it.
    """
    cdef Pass* job = passes + index
    cdef Pass* earlier = job - 1
    cdef Py_ssize_t count = min(job.per_block, job.last_strip - job.strip)
    cdef Py_ssize_t needed = _outer_reached(job, job.strip + count, True)
    cdef floating* block = <floating*>job.block
    cdef floating* spectrum = <floating*>job.spectrum
    while index and (
        _outer_reached(earlier, earlier.strip, False) * job.outer < needed * earlier.outer
    ):
        _next_block(passes, index - 1, _)
    if job.kind == COPY:
        _copy(job, _, count)
    else:
        _move(job, spectrum if job.kind == BACKWARD else block, count, True)
        if job.kind != BACKWARD:
            (<object>job.forward)()
        if job.kind == EVEN or job.kind == ODD:
            _multiply(job, spectrum, job.width // 2 * count)
        if job.kind != FORWARD:
            (<object>job.backward)()
        _move(job, spectrum if job.kind == FORWARD else block, count, False)
    job.strip += count


def run(list passes):
    """Run some of strips.py's `Pass`es, to the same effect as one after another."""
    cdef Pass[MOST_PASSES] jobs
    cdef Pass* job
    cdef Py_ssize_t size, itemsize = 0, halves, count = len(passes)
    if count > MOST_PASSES:
        raise ValueError("too many passes")
    for index in range(count):
        job = &jobs[index]
        plan, job.kind, source, weight, out, total, start, factor, job.scale, symbol = passes[index]
        (
            job.outer, job.length, job.inner, job.width, job.per_block, job.strip, job.last_strip,
            itemsize, forward, backward, block, spectrum,
        ) = plan
        size = halves = job.outer * job.length * job.inner * itemsize
        if job.inner == 1:
            halves = job.outer * (job.length // 2 + 1) * 2 * itemsize
        job.across = (job.inner + job.width - 1) // job.width
        job.source = address(source, halves if job.kind == BACKWARD else size)
        job.total = address(total, halves if job.kind == FORWARD else size)
        job.weight, job.out = address(weight, size), address(out, size)
        job.start, job.factor = address(start, size), address(factor, size)
        job.symbol = address(symbol, 2 * job.length * itemsize)
        size = job.per_block * job.width * job.length * itemsize
        job.block, job.spectrum = address(block, size), address(spectrum, size)
        job.forward, job.backward = <PyObject*>forward, <PyObject*>backward
    while count and job.strip < job.last_strip:
        if itemsize == 4:
            _next_block(jobs, count - 1, <float*>NULL)
        else:
            _next_block(jobs, count - 1, <double*>NULL)
