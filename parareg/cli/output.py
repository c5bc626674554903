"""Users' names on standard output, which under a batch job's locale may know only ASCII."""

import sys


def show(*lines: str) -> None:
    """Print lines at once. A character that the locale lacks is escaped."""
    text, encoding = "\n".join(lines) + "\n", sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()
