from parareg.spectral.ranks import Array

SUMS: int

def correlate(
    places: Array,
    cells: Array,
    image: Array,
    affines: Array,
    rotations: Array,
    derivatives: bool,
    out: Array,
) -> None: ...
def spread(places: Array, cells: Array, affine: Array, rotation: Array, out: Array) -> None: ...
def block_sums(own: Array, other: Array, side: int, out: Array) -> None: ...
def interpolate(cells: Array, indices: Array, out: Array) -> None: ...
