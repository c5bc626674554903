"""Warp an image, a series, labels or points from the moving image's space to the fixed one's.

A table of points has the columns x, y and z: LPS millimetres for medical images, and the column and
the row for pictures. Other columns pass through, and a column `outside` is added. The files of
Slicer, napari, ImageJ and elastix, meshes, and GIFTI and FreeSurfer surfaces are read by their own
conventions, and come back in their own form.

Vectors and tensors turn with the anatomy, and are written in the convention that they came in. A
header that says what they are needs no flag.
"""

import argparse
from pathlib import Path

from parareg.cli.output import show
from parareg.errors import InputError
from parareg.io.oriented import CONVENTIONS
from parareg.io.points import holds_points
from parareg.results.folder import guard_output
from parareg.results.points import warp_point_file
from parareg.results.result import Result, load
from parareg.results.series_map import SeriesMap, is_series, load_series
from parareg.results.warping import warn
from parareg.spectral.ranks import Comm, on_root

EXAMPLES = """\
examples:
  parareg apply out moving_labels.nii.gz -o labels.nii.gz --labels
  parareg apply out atlas.nii.gz -o atlas_on_moving.nii.gz --inverse --interpolation cubic
  parareg apply out dti_tensor.nii.gz -o tensor.nii.gz --tensors --convention fsl
  parareg apply out grey_matter.nii.gz -o modulated.nii.gz --conserve
  parareg apply out landmarks.csv -o landmarks_on_fixed.csv
  parareg apply out lh.white -o lh.white_on_fixed
"""
_IMAGE_OPTIONS = (
    "labels", "reference", "interpolation", "fill", "conserve", "vectors", "directions", "tensors",
    "convention", "reorient",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="the folder that register, compose or series wrote")
    add("input", metavar="INPUT", help="an image on any grid, or points or a surface")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--labels", action="store_true", default=None, help="keep the values exact")
    add("--inverse", action="store_true", help="go from the fixed space to the moving one")
    add("--reference", metavar="FILE", help="an image whose grid the output takes")
    add(
        "--interpolation",
        metavar="KIND",
        help="linear (the default), cubic, nearest; smooth for labels",
    )
    add("--fill", metavar="X", type=float, help="the value outside; by default the background")
    for flag, purpose in (
        ("--conserve", "multiply by the Jacobian, so that the total is kept"),
        ("--vectors", "turn vectors with the anatomy"),
        ("--directions", "the same for vectors whose sign means nothing"),
        ("--tensors", "the same for positive definite tensors"),
    ):
        add(flag, action="store_true", default=None, help=purpose)
    add("--convention", metavar="NAME", help=f"how those are stored: {', '.join(CONVENTIONS)}")
    add("--reorient", metavar="RULE", help="by the local rotation (the default), or by ppd as ANTs")
    add("--ras", action="store_true", help="points that name no axes are in RAS, not LPS")
    add("--calibrated", action="store_true", help="ImageJ's X and Y are in the image's unit")
    add("--overwrite", action="store_true", help="replace an OUTPUT that parareg did not write")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Warp the input, and return the exit code."""
    result: Result | SeriesMap
    result = (load_series if is_series(args.folder, comm) else load)(args.folder, comm=comm)
    given = {
        name: getattr(args, name) for name in _IMAGE_OPTIONS if getattr(args, name) is not None
    }
    if on_root(comm, lambda: holds_points(args.input)):
        if given:
            raise InputError(f"--{min(given)} is for images, but {args.input} holds points")
        if isinstance(result, SeriesMap):
            raise InputError(f"{args.input} has no frames; give one frame's numbered folder")
        _warp_points(result, args)
    elif args.ras or args.calibrated:
        flag = "--ras" if args.ras else "--calibrated"
        raise InputError(f"{flag} is for points, but {args.input} is an image")
    else:
        given["callback"] = show if comm.rank == 0 else None
        result.warp(
            args.input, inverse=args.inverse, output=args.output, overwrite=args.overwrite, **given
        )
    if comm.rank == 0:
        show(f"Wrote {args.output}")
    return 0


def _warp_points(result: Result, args: argparse.Namespace) -> None:
    guard_output(args.output, [args.input, *result.sources], result.comm, overwrite=args.overwrite)
    source, target = Path(args.input), Path(args.output)
    warped = warp_point_file(
        result.pair_map,
        source,
        target,
        inverse=args.inverse,
        ras=args.ras,
        calibrated=args.calibrated,
    )
    if result.comm.rank == 0:
        show(
            f"Read {warped.count} point{'s' * (warped.count != 1)} in {warped.convention}"
            + "; if they are in RAS, add --ras" * warped.assumed_lps
        )
    if warped.outside:
        flags = "--inverse and --ras" if warped.assumed_lps or args.ras else "--inverse"
        warn(
            result.comm,
            f"{warped.outside} of {warped.count} points lie outside the "
            f"{'fixed' if args.inverse else 'moving'} image; "
            f"if they should not, check {flags}",
        )
