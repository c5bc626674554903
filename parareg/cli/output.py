"""Standard output, which may know only ASCII, and whose reader may leave before the run ends."""

import errno
import os
import sys
from contextlib import suppress


def show(*lines: str) -> None:
    """Print lines at once. A character that the locale lacks is escaped.

    After a pipe or a terminal has closed, the rest is dropped, so that the run keeps its result.
    """
    if sys.stdout is None:
        return
    text, encoding = "\n".join(lines) + "\n", sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EIO):
            raise
        # Python flushes the stream again as it exits, and would report the same error then.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
