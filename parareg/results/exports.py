"""The files that a result exports for other tools. Everything here is collective."""

from pathlib import Path

from parareg.io.export import write_displacement, write_image, write_warped
from parareg.io.transforms import write_affine
from parareg.results.contents import DISPLACEMENT, INVERSE, JACOBIAN, LINEAR
from parareg.results.pair_map import PairMap
from parareg.results.pixels import as_exported


def write_exports(pair_map: PairMap, folder: Path, *, warped: bool) -> None:
    """Write both displacements, the Jacobian, the linear stage and, if `warped`, that image."""
    if warped:
        write_warped(folder, *pair_map.placed("warped"))
    exported = as_exported(pair_map)
    write_displacement(folder / DISPLACEMENT, *exported.placed("displacement"))
    write_displacement(folder / INVERSE, *exported.placed("inverse_displacement"))
    write_image(folder / JACOBIAN, *pair_map.placed("jacobian"))
    write_affine(folder / LINEAR, exported.linear, pair_map.comm)
