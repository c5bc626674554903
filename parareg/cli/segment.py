"""Label an image from atlases: register each to it, and fuse their labels by the local match.

DIR gets the labels, confidence.nii.gz, volumes.csv, atlases.csv, segmentation.png, and a result
for each atlas in 0000, 0001 and so on.
"""

import argparse

from parareg.cli.batches import EXIT_CODES, add_shared_arguments, ended, keywords_of
from parareg.spectral.ranks import Comm
from parareg.workflows.segment.running import segment

EXAMPLES = f"""\
examples:
  parareg segment t1.nii.gz --atlas a.nii a_labels.nii --atlas b.nii b_labels.nii -o out --ranks 2
  parareg segment t1.nii --atlas a_t1.nii a_labels.nii --also t2.nii a_t2.nii -o out

{EXIT_CODES}"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s IMAGE --atlas IMAGE LABELS [--atlas IMAGE LABELS ...] -o DIR [options]"
    parser.add_argument("image", metavar="IMAGE", help="the image to label")
    parser.add_argument(
        "--atlas", metavar=("IMAGE", "LABELS"), nargs=2, action="append", required=True,
        help="an image and its labels; may be repeated",
    )  # fmt: skip
    add_shared_arguments(parser, masked="atlas")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Label the image, and return the exit code."""
    done = segment(**keywords_of(args, comm, "atlas"))
    voted = sum(row["voted"] for row in done.rows)
    closing = f"Labelled the image from {voted} of {len(done.rows)} atlases: {done.labels}"
    return ended(done, "atlas", None if args.quiet else closing, comm)
