"""Find the smooth, invertible map that warps MOVING onto FIXED.

Images may be NIfTI, DICOM, TIFF, OME-Zarr, MGZ, NRRD, MetaImage, PNG, JPEG, .npy or
file.h5:/dataset; 'parareg info' shows how one is read. They need not share a grid, nor be aligned.
"""

import argparse
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from parareg.cli.messages import say
from parareg.cli.output import show
from parareg.cli.progress import ProgressTable, closing_lines
from parareg.cli.signals import stop_requested
from parareg.cli.small_pairs import are_small, on_first_rank
from parareg.io.images import ImageLike
from parareg.settings.catalogue import Catalogue, flag
from parareg.spectral.ranks import Comm
from parareg.workflows.pair import register

EXAMPLES = """\
examples:
  parareg register fixed.nii.gz moving.nii.gz -o out
  mpirun -n 4 parareg register t1.nii.gz t2.nii.gz -o out --metric mi
  parareg register fixed.nii.gz moving.nii.gz -o out --jacobian-bounds 0.5 2
  parareg register fixed.png moving.png -o out --preset paper --regularizer shear --nu 3

exit codes:
  0 done; 2 bad input; 3 written, but the map folds or misses its bounds;
  75 stopped by USR1 or TERM, with a checkpoint; 1 any other failure
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments. Values stay text: their rules read and check them."""
    parser.usage = "%(prog)s FIXED MOVING -o DIR [options]"
    parser.add_argument("fixed", metavar="FIXED", help="the image that stays")
    parser.add_argument("moving", metavar="MOVING", help="the image that is warped onto it")
    add_options(parser)


def add_options(
    parser: argparse.ArgumentParser,
    hidden: Collection[str] = (),
    also: dict[str, str] | None = None,
) -> None:
    """Declare the folder and the options of a registration. The help leaves out `hidden` ones.

    A command that reads --also in its own way gives that option's metavar and help in `also`.
    """
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder for the result"
    )
    parser.add_argument(
        "--spacing", nargs="+", type=float, metavar="MM",
        help="the voxel size per array axis, for files that have none",
    )  # fmt: skip
    parser.add_argument("--resume", action="store_true", help="go on from DIR's checkpoint, if any")
    parser.add_argument("--overwrite", action="store_true", help="replace what DIR holds")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    titles = dict.fromkeys(option.metadata["group"] for option in fields(Catalogue))
    groups = {title: parser.add_argument_group(title) for title in titles}
    for option in fields(Catalogue):
        metavar = option.metadata["rule"].metavar
        shape: dict[str, Any] = {
            "metavar": metavar,
            "nargs": 2 if isinstance(metavar, tuple) else None,
        }
        shape = shape if metavar else {"action": "store_true"}
        shape["help"] = argparse.SUPPRESS if option.name in hidden else option.metadata["help"]
        if option.name == "also":
            shape |= {"nargs": "+", "action": "append"} | (also or {})
        groups[option.metadata["group"]].add_argument(flag(option.name), default=None, **shape)


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Register, and return the exit code."""
    keywords = {name: value for name, value in vars(args).items() if name != "command"}
    if are_small(comm, args.fixed, args.moving, keywords):
        return on_first_rank(comm, lambda alone: register_and_report(comm=alone, **keywords))
    return register_and_report(comm=comm, **keywords)


def register_and_report(
    fixed: ImageLike,
    moving: ImageLike,
    output: str | Path,
    comm: Comm,
    *,
    quiet: bool = False,
    **keywords: Any,
) -> int:
    """Register with progress on rank 0. Return 0, or 3 for a map that falls short. Collective."""
    speaks = comm.rank == 0 and not quiet
    with ProgressTable(enabled=speaks) as table:
        result = register(
            fixed,
            moving,
            output=output,
            comm=comm,
            callback=table.add,
            stop=stop_requested,
            **keywords,
        )
    if speaks:
        show(*closing_lines(result.summary, Path(output), reused=result.reused))
    if comm.rank == 0:
        for doubt in result.summary.get("doubts", []):
            say("doubt", doubt)
    if shortfall := result.summary["shortfall"]:
        if comm.rank == 0:
            say("error", shortfall)
        return 3
    return 0
