"""Build the mean shape and appearance of a cohort, and register each subject to it.

The subjects need not share a grid or a position. DIR gets the template, subjects.csv, rounds.png,
and a result for each subject in 0000, 0001 and so on.
"""

import argparse

from parareg.cli.batches import EXIT_CODES, add_shared_arguments, ended, keywords_of
from parareg.settings.tuning.batches import ROUNDS
from parareg.spectral.ranks import Comm
from parareg.workflows.template.running import template

EXAMPLES = f"""\
examples:
  mpirun -n 8 parareg template subjects/*.nii.gz -o out
  parareg apply out/0003 labels_of_subject_3.nii.gz -o labels.nii.gz --labels
  parareg template sub-*_T1w.nii -o out --masks sub-*_mask.nii --also sub-*_T2w.nii

{EXIT_CODES}"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s IMAGE IMAGE [IMAGE ...] -o DIR [options]"
    parser.add_argument("images", metavar="IMAGE", nargs="+", help="the subjects")
    parser.add_argument(
        "--rounds", metavar="N",
        help=f"how often the template is improved after the linear round; by default {ROUNDS}",
    )  # fmt: skip
    add_shared_arguments(parser)


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Build the template, and return the exit code."""
    done = template(args.images, **keywords_of(args, comm, "subject"))
    kept = sum(row["in_template"] for row in done.rows)
    closing = f"Built the template from {kept} of {len(done.rows)} subjects: {done.image}"
    return ended(done, "subject", None if args.quiet else closing, comm)
