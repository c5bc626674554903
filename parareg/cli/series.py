"""Register every frame of a 2D or 3D time series to a reference.

Give one file with a time axis, or a file for each frame. DIR gets the motion-corrected series,
series.csv, series.png, and a result for each frame in 0000, 0001 and so on. Frames show one
subject, so --stiffness is 20 unless it is given.
"""

import argparse

from parareg.cli.batches import EXIT_CODES, add_shared_arguments, ended, keywords_of
from parareg.spectral.ranks import Comm
from parareg.workflows.series.running import series

EXAMPLES = f"""\
examples:
  parareg series cine.nii.gz -o out
  mpirun -n 8 parareg series frame*.tif -o out --reference 0 --chain
  parareg series bold.nii.gz -o out --reference mean.nii.gz --align rigid --linear-only

{EXIT_CODES}"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s IMAGE [IMAGE ...] -o DIR [options]"
    parser.add_argument("images", metavar="IMAGE", nargs="+", help="the series, or its frames")
    parser.add_argument(
        "--reference", metavar="N|FILE",
        help="a frame, counted from 0, or an image; by default the most typical frame",
    )  # fmt: skip
    parser.add_argument(
        "--chain", action="store_true",
        help="register neighbours and compose, for large motion or changing contrast",
    )  # fmt: skip
    add_shared_arguments(parser)


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Register the frames, and return the exit code."""
    done = series(args.images, **keywords_of(args, comm, "frame"))
    target = args.reference if done.reference is None else f"frame {done.reference}"
    closing = f"Registered {len(done.rows)} frames to {target}: {done.warped}"
    return ended(done, "frame", None if args.quiet else closing, comm)
