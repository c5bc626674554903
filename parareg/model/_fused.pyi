from collections.abc import Sequence
from typing import TypeAlias

from parareg.spectral.ranks import Array

_Blocks: TypeAlias = Array | Sequence[Array]

def add_force(
    force: _Blocks, adjoint: Array, midpoint: Array, record: _Blocks, step: float
) -> None: ...
def sum_speeds(out: Array, velocity: _Blocks, weights: Sequence[float]) -> None: ...
def tensor_product(out: _Blocks, entries: _Blocks, direction: _Blocks) -> None: ...
def correlate(
    sums: _Blocks,
    mismatch: Array,
    gain: Array | None,
    weight: Array | None,
    fixed_moments: _Blocks,
    floor: float,
) -> None: ...
def correlation_slopes(
    out: _Blocks, moments: _Blocks, weight: Array | None, fixed_moments: _Blocks
) -> None: ...
def correlate_unsigned(
    sums: Sequence[Array],
    mismatch: Array,
    gain: Array | None,
    weight: Array | None,
    fixed_moments: Sequence[Array],
    floor: float,
    rounding: float,
) -> None: ...
def unsigned_slopes(
    out: Array,
    moments: Sequence[Array],
    weight: Array | None,
    fixed_moments: Sequence[Array],
    floor: float,
    rounding: float,
) -> None: ...
