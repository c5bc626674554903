"""Errors, warnings and notes for the user."""

import sys
from contextlib import suppress


def say(kind: str, message: object) -> None:
    """Print one message on standard error, in one piece, so that ranks cannot interleave it."""
    with suppress(OSError):
        sys.stderr.write(f"parareg: {kind}: {message}\n")
        sys.stderr.flush()
