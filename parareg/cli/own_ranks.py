"""`--ranks`: a command that repeats itself on ranks of its own. This runs before MPI starts."""

import argparse
import sys
from collections.abc import Sequence

from parareg.cli.output import show
from parareg.cli.signals import stop_requested
from parareg.spectral import launching

_EXIT_CODE = "exit-code"


def add_argument(parser: argparse.ArgumentParser) -> None:
    """Declare the option, for the help and so that the ranks accept it."""
    parser.add_argument(
        "--ranks", metavar="N|auto",
        help="start that many ranks on this machine, with no mpirun; auto: one for each core",
    )  # fmt: skip


def asked_in(words: Sequence[str]) -> str | None:
    """The option's value. The command's own parser would need MPI, and judges all else later."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--ranks", nargs="?")
    value: str | None = parser.parse_known_args(words)[0].ranks
    return value


def run_on(ranks: int, library: str, words: Sequence[str]) -> int:
    """Run the command on so many new ranks, and return its exit code."""
    launcher = launching.launcher_words(library, ranks)
    # A launcher ends its ranks when its output closes, so only a terminal is left to it.
    relay = None if sys.stdout and sys.stdout.isatty() else show
    with launching.new_mailbox() as mailbox:
        code = launching.Launch(launcher, mailbox, stop_requested, relay).run("parareg", *words)
        told = mailbox / _EXIT_CODE
        return int(told.read_text()) if told.exists() else code or 1


def hand_over(code: int, rank: int) -> int:
    """The code for a rank to exit with. A launcher would answer any but 0 with a page of text."""
    if (mailbox := launching.own_mailbox()) is None:
        return code
    if rank == 0:
        (mailbox / _EXIT_CODE).write_text(str(code))
    return 0
