"""Which process grids a periodic grid can be cut into, and which sizes transform fast."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import count
from math import prod

from parareg.errors import InputError
from parareg.spectral.field import Shape

SMALLEST_SIDE = 3  # mpi4py-fft cannot exchange a real transform of length 1 or 2
MOST_LOCAL_POINTS = 2**28  # keeps a block within FFTW's int indices and MPI's 2 GiB counts

# Per point, FFTW's vectorised code takes half as long again on 24, 36, 60, 72, 100 or 120.
_FAST_SIZES = sorted(
    {4, 8, 12, 16, 20, 32, 40, 48}
    | {n << p for n in (64, 80, 96, 144) for p in range(16)}
    | {240 << p for p in range(16)}
    | {400 << p for p in range(16)}
)


# These are slower per point, but fill the wide gaps between the small fast ones.
FINE_SIZES = sorted({*_FAST_SIZES, 10, 14, 24, 56, 112})


def fast_size(least: int) -> int:
    """The smallest size from `least` up that transforms fast."""
    return _FAST_SIZES[bisect_left(_FAST_SIZES, least)]


def smooth_size(least: int) -> int:
    """The smallest even size from `least` up with no prime factor above 7: fast enough once."""
    return next(n for n in count(max(least + least % 2, 2), 2) if pow(210, 30, n) == 0)


def nearest_fast_size(size: float) -> int:
    """The fast size nearest in ratio to `size`."""
    return min(_FAST_SIZES, key=lambda fast: max(fast / size, size / fast))


def spectral_parts(parts: Shape) -> Shape:
    """How mpi4py-fft cuts the Fourier coefficients of a grid that is cut into `parts`."""
    if prod(parts[1:]) == 1:
        return (*parts[1:], parts[0])
    return (1, *parts[:-1])


def process_grids(shape: Shape, ranks: int) -> Iterator[Shape]:
    """The process grids of exactly `ranks` ranks that fit: slabs first, then squarest first."""
    columns = [q for q in range(1, ranks + 1 if len(shape) == 3 else 2) if ranks % q == 0]
    for q in sorted(columns, key=lambda q: (q > 1, max(q, ranks // q), q)):
        parts = (ranks // q, q, 1)[: len(shape)]
        if _fits(shape, parts):
            yield parts


def largest_process_grid(shape: Shape, ranks: int) -> Shape:
    """The best process grid among those with the most ranks, up to `ranks`."""
    return next(parts for used in range(ranks, 0, -1) for parts in process_grids(shape, used))


def checked_process_grid(shape: Shape, ranks: int, wanted: Shape | None) -> Shape:
    """`wanted`, or else the best process grid of `ranks` ranks, if the grid can be cut so."""
    name = "x".join(map(str, shape))
    if min(shape) < SMALLEST_SIDE:
        raise InputError(f"a {name} grid is too thin: each axis needs {SMALLEST_SIDE} points")
    best = largest_process_grid(shape, ranks)
    parts = best if wanted is None else (*wanted, 1, 1)[: len(shape)]
    if wanted is None and prod(best) < ranks:
        raise InputError(
            f"{ranks} ranks are too many for a {name} grid; "
            f"the largest count that works is {prod(best)}"
        )
    if wanted is not None and not (
        prod(parts) == prod(wanted) <= ranks and parts[-1] == 1 and _fits(shape, parts)
    ):
        raise InputError(
            f"the process grid {'x'.join(map(str, wanted))} does not fit a {name} grid on "
            f"{ranks} ranks; the largest that works is {'x'.join(map(str, best[:-1]))}"
        )
    if prod(shape) > MOST_LOCAL_POINTS * prod(parts):
        needed = -(-prod(shape) // MOST_LOCAL_POINTS)
        raise InputError(f"a {name} grid is beyond FFTW's index range here: use {needed} ranks")
    return parts


def _fits(shape: Shape, parts: Shape) -> bool:
    """No rank may be left without a row, in any layout that a transform passes through."""
    halved = (*shape[:-1], shape[-1] // 2 + 1)
    return (
        all(p <= n for p, n in zip(parts, shape, strict=True))
        and all(p <= n for p, n in zip(spectral_parts(parts), halved, strict=True))
        and parts[0] <= shape[-1]
    )
