# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A Fourier multiplier along one axis, block by block, with the products around it fused in.

A field is seen as (outer, length, inner), and filtered along `length`. The multiplier maps real
lines to real lines, so two neighbouring lines share one complex transform. Each block is
transposed into contiguous lines on the way in, which FFTW transforms about 1.5 times as fast.
"""

from cython cimport floating
from libc.string cimport memcpy

cdef extern from *:
    void __builtin_prefetch(const void*) noexcept nogil

cdef enum:
    ROW = 512  # values handled at a time between a field and a block
    STRIP = 128  # the most adjacent lines that are transposed together,
    TILE = 8  # so many values of each at a time: a whole cache line of the block
    # On a field beyond the cache, ask early for a strip's rows: the processor cannot foresee them.
    UNCACHED = 1 << 21
    AHEAD = 4

WIDEST_STRIP = STRIP


cdef inline void _prefetch(const floating* field, Py_ssize_t at, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t line
    if field != NULL:
        for line in range(count * sizeof(floating) // 64 + 1):
            __builtin_prefetch(<const char*>(field + at) + 64 * line)


cdef inline const floating* _weighted(
    const floating* source, const floating* weight, Py_ssize_t at, Py_ssize_t count, floating* row
) noexcept nogil:
    cdef Py_ssize_t i
    if weight == NULL:
        return source + at
    for i in range(count):
        row[i] = source[at + i] * weight[at + i]
    return row


cdef inline void _deliver(
    const floating* row, Py_ssize_t at, Py_ssize_t count,
    floating* out, floating* total, const floating* factor, floating scale,
) noexcept nogil:
    cdef Py_ssize_t i
    if out != NULL:
        for i in range(count):
            out[at + i] = row[i]
    if factor != NULL:
        for i in range(count):
            total[at + i] += scale * factor[at + i] * row[i]
    elif total != NULL:
        for i in range(count):
            total[at + i] += scale * row[i]


cdef void _pack_rows(
    const floating* source, const floating* weight, floating* block,
    Py_ssize_t first, Py_ssize_t lines, Py_ssize_t length,
) noexcept nogil:
    """Interleave contiguous lines."""
    cdef floating[ROW] row_a, row_b
    cdef const floating* a
    cdef const floating* b
    cdef Py_ssize_t pair, part, i, at, count
    cdef floating* line
    for pair in range((lines + 1) // 2):
        for part in range((length + ROW - 1) // ROW):
            at = (first + 2 * pair) * length + part * ROW
            count = min(<Py_ssize_t>ROW, length - part * ROW)
            a = _weighted(source, weight, at, count, &row_a[0])
            b = a
            if 2 * pair + 1 < lines:
                b = _weighted(source, weight, at + length, count, &row_b[0])
            line = block + 2 * (pair * length + part * ROW)
            for i in range(count):
                line[2 * i] = a[i]
                line[2 * i + 1] = b[i]


cdef void _unpack_rows(
    const floating* block, Py_ssize_t first, Py_ssize_t lines, Py_ssize_t length,
    floating* out, floating* total, const floating* factor, floating scale,
) noexcept nogil:
    cdef floating[ROW] row_a, row_b
    cdef Py_ssize_t pair, part, i, at, count
    cdef const floating* line
    for pair in range((lines + 1) // 2):
        for part in range((length + ROW - 1) // ROW):
            at = (first + 2 * pair) * length + part * ROW
            count = min(<Py_ssize_t>ROW, length - part * ROW)
            line = block + 2 * (pair * length + part * ROW)
            for i in range(count):
                row_a[i] = line[2 * i]
                row_b[i] = line[2 * i + 1]
            _deliver(&row_a[0], at, count, out, total, factor, scale)
            if 2 * pair + 1 < lines:
                _deliver(&row_b[0], at + length, count, out, total, factor, scale)


cdef void _pack_columns(
    const floating* source, const floating* weight, floating* block,
    Py_ssize_t at, Py_ssize_t lines, Py_ssize_t length, Py_ssize_t inner,
) noexcept nogil:
    """Transpose adjacent strided lines, two at a time."""
    cdef floating[TILE][STRIP] tile
    cdef const floating* rows[TILE]
    cdef floating* line
    cdef Py_ssize_t part, n, k, pair, pairs = lines // 2
    for part in range((length + TILE - 1) // TILE):
        n = max(0, min(part * TILE, length - TILE))  # the last tile overlaps its neighbour
        for k in range(TILE):
            rows[k] = _weighted(source, weight, at + (n + k) % length * inner, lines, &tile[k][0])
        for pair in range(pairs):
            line = block + 2 * (pair * length + n)
            if length >= TILE:
                for k in range(TILE):
                    memcpy(line + 2 * k, rows[k] + 2 * pair, 2 * sizeof(floating))
            else:
                for k in range(length):
                    memcpy(line + 2 * k, rows[k] + 2 * pair, 2 * sizeof(floating))
        if lines % 2:
            line = block + 2 * (pairs * length + n)
            for k in range(min(<Py_ssize_t>TILE, length)):
                line[2 * k], line[2 * k + 1] = rows[k][lines - 1], 0


cdef void _unpack_columns(
    const floating* block, Py_ssize_t at, Py_ssize_t lines, Py_ssize_t length, Py_ssize_t inner,
    floating* out, floating* total, const floating* factor, floating scale, bint uncached,
) noexcept nogil:
    cdef floating[TILE][STRIP] tile
    cdef const floating* line
    cdef Py_ssize_t part, n, k, count, pair, ahead
    for part in range((length + TILE - 1) // TILE):
        n = part * TILE
        count = min(<Py_ssize_t>TILE, length - n)
        for pair in range((lines + 1) // 2):
            line = block + 2 * (pair * length + n)
            if count == TILE:
                for k in range(TILE):
                    memcpy(&tile[k][2 * pair], line + 2 * k, 2 * sizeof(floating))
            else:
                for k in range(count):
                    memcpy(&tile[k][2 * pair], line + 2 * k, 2 * sizeof(floating))
        for k in range(count):
            if uncached and n + k + AHEAD < length:
                ahead = at + (n + k + AHEAD) * inner
                _prefetch(out, ahead, lines)
                _prefetch(total, ahead, lines)
                _prefetch(factor, ahead, lines)
            _deliver(&tile[k][0], at + (n + k) * inner, lines, out, total, factor, scale)


cdef void _multiply(
    floating* spectrum, const floating* symbol, bint odd, Py_ssize_t pairs, Py_ssize_t length
) noexcept nogil:
    cdef Py_ssize_t pair, i
    cdef floating real, imaginary
    for pair in range(pairs):
        if odd:
            for i in range(length):
                real = spectrum[2 * i + 1] * symbol[2 * i]
                imaginary = spectrum[2 * i] * symbol[2 * i + 1]
                spectrum[2 * i] = real
                spectrum[2 * i + 1] = imaginary
        else:
            for i in range(2 * length):
                spectrum[i] *= symbol[i]
        spectrum += 2 * length


def filter_lines(
    const floating[::1] source, const floating[::1] weight,
    floating[::1] out, floating[::1] total, const floating[::1] factor, double scale,
    const floating[::1] symbol, bint odd, plan,
):
    """Filter `weight * source`; store it in `out`, and add `scale * factor` times it to `total`.

    All but `source` may be None. `out` may be `source`. `symbol` holds the multiplier twice per
    mode, for the real and the imaginary part, which an `odd` one swaps.
    """
    cdef floating[::1] block = plan.block, spectrum = plan.spectrum
    cdef Py_ssize_t outer, length, inner, width, strips, per_block
    outer, length, inner = plan.shape
    width, strips, per_block = plan.width, plan.strips, plan.strips_per_block
    forward, backward = plan.forward, plan.backward

    cdef const floating* weights = NULL if weight is None else &weight[0]
    cdef const floating* factors = NULL if factor is None else &factor[0]
    cdef floating* outs = NULL if out is None else &out[0]
    cdef floating* totals = NULL if total is None else &total[0]
    cdef Py_ssize_t pairs = (width + 1) // 2, across = (inner + width - 1) // width
    cdef Py_ssize_t first = 0, count, strip, start, at, lines
    cdef floating* place
    cdef bint uncached = source.shape[0] >= UNCACHED

    while first < strips:
        count = min(per_block, strips - first)
        for strip in range(first, first + count):
            place = &block[2 * length * pairs * (strip - first)]
            if inner == 1:
                lines = min(width, outer - strip * width)
                _pack_rows(&source[0], weights, place, strip * width, lines, length)
            else:
                start = strip % across * width
                at, lines = strip // across * length * inner + start, min(width, inner - start)
                _pack_columns(&source[0], weights, place, at, lines, length, inner)
        forward()
        _multiply(&spectrum[0], &symbol[0], odd, pairs * per_block, length)
        backward()
        for strip in range(first, first + count):
            place = &block[2 * length * pairs * (strip - first)]
            if inner == 1:
                lines = min(width, outer - strip * width)
                _unpack_rows(place, strip * width, lines, length, outs, totals, factors, scale)
            else:
                start = strip % across * width
                at, lines = strip // across * length * inner + start, min(width, inner - start)
                _unpack_columns(
                    place, at, lines, length, inner, outs, totals, factors, scale, uncached
                )
        first += count
    if plan.has_gaps:  # stale lines would be filtered again and again, into denormal numbers
        block[:] = 0
