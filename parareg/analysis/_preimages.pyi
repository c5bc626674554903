from parareg.spectral.ranks import Array

def refine(
    field: Array, matrix: Array, wanted: Array, indices: Array, tolerance: float
) -> None: ...
