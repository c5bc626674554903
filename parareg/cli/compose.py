"""Chain results and transforms into one result, so that an image is resampled once.

A step is a result's folder, an ITK transform, a displacement field or a plain matrix. Each step's
moving space is the next one's fixed space. The folder of a series is a step too, and the chain
then has a map for each frame.
"""

import argparse

from parareg.cli.messages import say
from parareg.cli.output import show
from parareg.spectral.ranks import Comm
from parareg.workflows.compose import compose

EXAMPLES = """\
examples:
  parareg compose atlas_to_t1 t1_to_t2 -o atlas_to_t2
  parareg compose out 1Warp.nii.gz 0GenericAffine.mat --moving subject.nii.gz -o both
  parareg compose atlas_to_a atlas_to_b --invert 1 -o a_to_b
  parareg compose template_to_t1 t1_to_bold motion -o template_to_frames

exit codes:
  0 done; 2 bad input; 3 written, but the map folds; 1 any other failure
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("steps", metavar="STEP", nargs="+", help="from the fixed end to the moving one")
    add("-o", "--output", metavar="DIR", required=True, help="the folder for the result")
    add("--fixed", metavar="FILE", help="an image for the fixed grid; by default the first step's")
    add("--moving", metavar="FILE", help="an image for the moving grid; by default the last step's")
    add(
        "--invert", metavar="N", type=int, action="append", default=[],
        help="take step N, counted from 1, backwards; may be repeated",
    )  # fmt: skip
    add(
        "--transform-convention", metavar="ras|lps|fsl",
        help="what a plain matrix means: greedy's and NiftyReg's, ITK's, or FLIRT's",
    )  # fmt: skip
    add("--overwrite", action="store_true", help="replace what DIR holds")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Compose, and return the exit code."""
    keywords = {name: value for name, value in vars(args).items() if name != "command"}
    summary = compose(*keywords.pop("steps"), comm=comm, **keywords).summary
    if comm.rank == 0:
        if "frames" in summary:
            show(f"Composed a map for each of {summary['frames']} frames.")
        else:
            show("The Jacobian spans {min:.3g} to {max:.3g}.".format(**summary["jacobian"]))
        show(f"Wrote {args.output}")
        if summary["shortfall"]:
            say("error", summary["shortfall"])
    return 3 if summary["shortfall"] else 0
