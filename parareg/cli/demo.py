"""Register a built-in pair, and write its two images beside the result."""

import argparse
from pathlib import Path

import numpy as np

from parareg.cli.output import show
from parareg.cli.register import register_and_report
from parareg.errors import InputError
from parareg.io.atomic import write_bytes
from parareg.io.export import write_image
from parareg.io.nifti_header import geometry_at
from parareg.results.contents import RESULT
from parareg.results.folder import claimed
from parareg.results.guard import output_path
from parareg.results.result import load
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Comm
from parareg.workflows.demos import PAIRS, DemoPair

EXAMPLES = """\
examples:
  mpirun -n 2 parareg demo
  parareg demo sliding-rectangles -o sliding --size 128
"""
_INPUTS = ("fixed.nii.gz", "moving.nii.gz")
_MARK = ".parareg-demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("name", metavar="NAME", nargs="?", choices=PAIRS, default="mr-slice", help=", ".join(PAIRS))
    add("-o", "--output", metavar="DIR", default="parareg-demo", help="by default %(default)s")
    add("--size", metavar="N", type=int, help="voxels along each side")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Register, and return the exit code."""
    largest = 256 if args.name.endswith("3d") else 2048
    if args.size is not None and not 16 <= args.size <= largest:
        raise InputError(f"--size must be from 16 to {largest}, not {args.size}")
    folder = output_path(args.output)
    pair = PAIRS[args.name](*filter(None, [args.size]))
    fixed, moving = _write_inputs(pair, folder, comm)
    code = register_and_report(fixed, moving, folder, comm, overwrite=True, **pair.options)
    if pair.truth is not None:
        errors = _as_stored(pair.truth, vectors=True) - load(folder, comm=comm).displacement
        inside = _as_stored(pair.fixed) > 0.1 * pair.fixed.max()
        if comm.rank == 0:
            before, after = (
                np.linalg.norm(each, axis=0)[inside].mean()
                for each in (_as_stored(pair.truth, vectors=True), errors)
            )
            show(
                f"Error against the known map: {after:.2f} voxels on average ({before:.2f} before)."
            )
    return code


def _write_inputs(pair: DemoPair, path: Path, comm: Comm) -> list[Path]:
    """Write the two images, unless that or the run would replace what no demo wrote."""
    paths = [path / name for name in _INPUTS]
    with claimed(path, comm) as folder:
        if not folder.has(_MARK) and any(map(folder.has, _INPUTS)):
            raise InputError(f"{path} holds images that no demo wrote; choose another with -o")
        registered = (
            folder.has(RESULT) and load(path / RESULT, comm=comm).summary["inputs"]["fixed"]
        )
        if not folder.has(_MARK) or (registered and Path(registered).name != _INPUTS[0]):
            folder.require_unused("choose another folder with -o")
        write_bytes(path / _MARK, b"", comm)
        for name, image in zip(paths, (pair.fixed, pair.moving), strict=True):
            stored = _as_stored(image).astype(np.float32)
            field = Field.split(Layout.balanced(comm, stored.shape), stored)
            write_image(name, field, geometry_at(stored.shape, np.eye(4)))
    return paths


def _as_stored(values: np.ndarray, *, vectors: bool = False) -> np.ndarray:
    """A picture's rows run down the screen, as a medical image's second axis does."""
    return np.stack([part.T for part in values[::-1]]) if vectors else values.T
