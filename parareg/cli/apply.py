"""Carry an image, a series, labels or points from the moving image's space to the fixed one's.

A table of points has the columns x, y and z: LPS millimetres for medical images, and the column and
the row for pictures. Other columns pass through, and a column `outside` is added. The files of
Slicer, napari, ImageJ and elastix, meshes, and GIFTI and FreeSurfer surfaces are read by their own
conventions, and come back in their own form.
"""

import argparse
from pathlib import Path

from parareg.errors import InputError
from parareg.io.images import split_dataset
from parareg.io.points import holds_points
from parareg.results import folder
from parareg.results.points import warp_point_file
from parareg.results.result import Result, load
from parareg.results.warping import warn
from parareg.spectral.ranks import Comm, on_root

EXAMPLES = """\
examples:
  parareg apply out moving_labels.nii.gz -o labels.nii.gz --labels
  parareg apply out atlas.nii.gz -o atlas_on_moving.nii.gz --inverse --interpolation cubic
  parareg apply out landmarks.csv -o landmarks_on_fixed.csv
  parareg apply out lh.white -o lh.white_on_fixed
"""
_IMAGE_OPTIONS = ("labels", "reference", "interpolation", "fill")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="the folder that register wrote")
    add("input", metavar="INPUT", help="an image on any grid, or points or a surface")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--labels", action="store_true", default=None, help="keep the values exact")
    add("--inverse", action="store_true", help="go from the fixed space to the moving one")
    add("--reference", metavar="FILE", help="an image whose grid the output takes")
    add("--interpolation", metavar="KIND", help="linear (the default), cubic or nearest")
    add("--fill", metavar="X", type=float, help="the value outside; by default the background")
    add("--ras", action="store_true", help="points that name no axes are in RAS, not LPS")
    add("--calibrated", action="store_true", help="ImageJ's X and Y are in the image's unit")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Carry the input, and return the exit code."""
    result = load(args.folder, comm=comm)
    on_root(comm, lambda: _refuse_overwriting(args))
    given = {
        name: getattr(args, name) for name in _IMAGE_OPTIONS if getattr(args, name) is not None
    }
    if on_root(comm, lambda: holds_points(args.input)):
        if given:
            raise InputError(f"--{min(given)} is for images, but {args.input} holds points")
        _warp_points(result, args)
    elif args.ras or args.calibrated:
        flag = "--ras" if args.ras else "--calibrated"
        raise InputError(f"{flag} is for points, but {args.input} is an image")
    else:
        result.warp(args.input, inverse=args.inverse, output=args.output, **given)
    if comm.rank == 0:
        print(f"Wrote {args.output}")
    return 0


def _warp_points(result: Result, args: argparse.Namespace) -> None:
    source, target = Path(args.input), Path(args.output)
    carried = warp_point_file(
        result.pair_map,
        source,
        target,
        inverse=args.inverse,
        ras=args.ras,
        calibrated=args.calibrated,
    )
    if result.comm.rank == 0:
        print(
            f"Read {carried.count} point{'s' * (carried.count != 1)} in {carried.convention}"
            + "; if they are in RAS, add --ras" * carried.assumed_lps
        )
    if carried.outside:
        flags = "--inverse and --ras" if carried.assumed_lps or args.ras else "--inverse"
        warn(
            result.comm,
            f"{carried.outside} of {carried.count} points lie outside the "
            f"{'fixed' if args.inverse else 'moving'} image; "
            f"if they should not, check {flags}",
        )


def _refuse_overwriting(args: argparse.Namespace) -> None:
    output = split_dataset(args.output)[0]
    own = (
        Path(args.folder, name) for name in (folder.DISPLACEMENT, folder.INVERSE, folder.JACOBIAN)
    )
    inputs = (split_dataset(name)[0] for name in (args.input, args.reference) if name)
    if output.exists() and any(each.exists() and output.samefile(each) for each in (*inputs, *own)):
        raise InputError(f"writing {output} would replace an input; choose another name with -o")
