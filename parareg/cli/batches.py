"""What `series`, `template` and `segment` share: arguments, progress and exit codes."""

import argparse
from typing import Any

from parareg.cli.messages import say
from parareg.cli.output import show
from parareg.cli.register import add_options
from parareg.cli.signals import stop_requested
from parareg.spectral.ranks import Comm
from parareg.workflows.batch.command import OF_ONE_PAIR, Progress
from parareg.workflows.batch.solving import Registered

EXIT_CODES = """\
exit codes:
  0 done; 2 bad input; 3 written, but a map folds or misses its bounds;
  75 stopped by USR1 or TERM, and --resume goes on; 1 any other failure
"""
_MOST_DOUBTS = 10


def add_shared_arguments(parser: argparse.ArgumentParser, masked: str = "IMAGE") -> None:
    """Declare the groups' size, the masks, and the options of a registration."""
    parser.add_argument(
        "--ranks-per-pair", metavar="N",
        help="the size of the groups that take the images; by default chosen from size and memory",
    )  # fmt: skip
    parser.add_argument(
        "--masks", metavar="FILE", nargs="+", help=f"a mask for each {masked}, in the same order"
    )
    further = "a further image for each IMAGE, in the same order; then any WEIGHT and METRIC"
    add_options(parser, hidden=OF_ONE_PAIR, also={"metavar": "FILE", "help": further})


def keywords_of(args: argparse.Namespace, comm: Comm, noun: str) -> dict[str, Any]:
    """The arguments as Python takes them, with a line for each `noun` that ends."""

    def tell(news: Progress) -> None:
        stage = "" if news.stage == noun else f"{news.stage}, "
        doubts = ", with doubts" * bool(news.doubts)
        show(f"[{news.tally}] {stage}{noun} {news.image}: match {news.match:.3f}{doubts}")

    given = {k: v for k, v in vars(args).items() if k not in ("command", "images", "quiet")}
    return given | {"comm": comm, "stop": stop_requested, "callback": None if args.quiet else tell}


def ended(done: Registered, noun: str, closing: str | None, comm: Comm) -> int:
    """Print the closing line and the troubles, and return the exit code."""
    doubted, short = ([row for row in done.rows if row[key]] for key in ("doubts", "message"))
    if comm.rank == 0:
        if closing and done.reused:
            show("This run was already finished, so nothing was solved. It went as follows.")
        if closing:
            show(closing)
        for kind, key, found in (("doubt", "doubts", doubted), ("error", "message", short)):
            for row in found[:_MOST_DOUBTS]:
                say(kind, f"{noun} {row[noun]} ({row['image']}): {row[key]}")
            if found[_MOST_DOUBTS:]:
                say(kind, f"the table names {len(found) - _MOST_DOUBTS} more")
    return 3 if short else 0
