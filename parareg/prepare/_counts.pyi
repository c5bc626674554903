from collections.abc import Sequence

from parareg.spectral.ranks import Array

def count_cells(
    marked: Array, start: Sequence[int], matrix: Array, shape: Sequence[int], counts: Array
) -> None: ...
