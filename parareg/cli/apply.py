"""Carry an image, a series, labels or points from the moving image's space to the fixed one's.

Points are a .csv file with the columns x, y and z: LPS millimetres for medical images, and the
column and the row for pictures. Other columns pass through, and a column `outside` is added.
"""

import argparse
from pathlib import Path

from parareg.errors import InputError
from parareg.io.drafts import check_writable
from parareg.io.images import split_dataset
from parareg.io.points import read_points, write_points
from parareg.results import folder
from parareg.results.carrying import carry_points, warn
from parareg.results.result import Result, load
from parareg.spectral.ranks import Comm, on_root

EXAMPLES = """\
examples:
  parareg apply out moving_labels.nii.gz -o labels.nii.gz --labels
  parareg apply out atlas.nii.gz -o atlas_on_moving.nii.gz --inverse --interpolation cubic
  parareg apply out landmarks.csv -o landmarks_on_fixed.csv
"""
_TABLES = (".csv", ".tsv", ".txt")
_IMAGE_OPTIONS = ("labels", "reference", "interpolation", "fill")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="the folder that register wrote")
    add("input", metavar="INPUT", help="an image on any grid, or a table of points")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--labels", action="store_true", default=None, help="keep the values exact")
    add("--inverse", action="store_true", help="go from the fixed space to the moving one")
    add("--reference", metavar="FILE", help="an image whose grid the output takes")
    add("--interpolation", metavar="KIND", help="linear (the default), cubic or nearest")
    add("--fill", metavar="X", type=float, help="the value outside; by default the background")
    add("--ras", action="store_true", help="the points are in RAS millimetres")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Carry the input, and return the exit code."""
    result = load(args.folder, comm=comm)
    on_root(comm, lambda: _refuse_overwriting(args))
    given = {
        name: getattr(args, name) for name in _IMAGE_OPTIONS if getattr(args, name) is not None
    }
    if Path(args.input).suffix.lower() in _TABLES:
        if given:
            raise InputError(f"--{min(given)} is for images, but {args.input} holds points")
        _carry_table(
            result, Path(args.input), Path(args.output), inverse=args.inverse, ras=args.ras
        )
    elif args.ras:
        raise InputError(f"--ras is for points in a .csv file, but {args.input} is an image")
    else:
        result.warp(args.input, inverse=args.inverse, output=args.output, **given)
    if comm.rank == 0:
        print(f"Wrote {args.output}")
    return 0


def _carry_table(result: Result, source: Path, target: Path, *, inverse: bool, ras: bool) -> None:
    comm = result.comm
    if target.suffix.lower() not in _TABLES:
        raise InputError(f"{source} holds points, so the output {target} must end in .csv")
    table = read_points(source, result.fixed.ndim, comm)
    check_writable(target, comm)
    moved, outside = carry_points(result.pair_map, table.coordinates, inverse=inverse, ras=ras)
    write_points(target, table, moved, outside, comm)
    if outside.any():
        warn(
            comm,
            f"{outside.sum()} of {outside.size} points lie outside the "
            f"{'fixed' if inverse else 'moving'} image, and are flagged; "
            "if they should not, check --inverse and --ras",
        )


def _refuse_overwriting(args: argparse.Namespace) -> None:
    output = split_dataset(args.output)[0]
    own = (
        Path(args.folder, name) for name in (folder.DISPLACEMENT, folder.INVERSE, folder.JACOBIAN)
    )
    inputs = (split_dataset(name)[0] for name in (args.input, args.reference) if name)
    if output.exists() and any(each.exists() and output.samefile(each) for each in (*inputs, *own)):
        raise InputError(f"writing {output} would replace an input; choose another name with -o")
