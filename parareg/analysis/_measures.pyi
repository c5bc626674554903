from collections.abc import Sequence
from enum import IntEnum

from parareg.spectral.ranks import Array

class Measure(IntEnum):
    DISTORTION = 0
    STRAIN = 1

def measure(
    kind: Measure, padded: Array, steps: Sequence[Array], left: Array, right: Array, out: Array
) -> None: ...
def least_corners(padded: Array, axes: Array, scale: float, out: Array) -> None: ...
