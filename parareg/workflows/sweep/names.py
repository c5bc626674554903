"""A sweep's names and paths are Unicode text, whatever the locale of the job that reads them."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from parareg.errors import InputError

_LONGEST_NAME = 200  # bytes; file systems allow 255


def on_disk(text: str) -> str:
    """The path that a text stands for: its UTF-8, unless the locale's spelling of it exists."""
    with suppress(UnicodeError):
        if not text.isascii() and os.path.lexists(os.fsencode(text)):
            return text
    return os.fsdecode(text.encode("utf-8", "surrogateescape"))


def as_text(path: Path) -> str:
    """The inverse of `on_disk`."""
    return os.fsencode(path).decode("utf-8", "surrogateescape")


def checked_path(value: Any, what: str, base: Path) -> str:
    """A path of the user's, relative to `base`, as text."""
    if not isinstance(value, str) or not value or not value.isprintable():
        raise InputError(
            f"{what} must be a path, not {value!r}; between double quotes, write / and not \\"
        )
    return str(Path(as_text(base), value))


def short(value: Any) -> str:
    """A value as a folder's name shows it."""
    if isinstance(value, list):
        return ",".join(map(short, value))
    return f"{value:.10g}" if isinstance(value, float) else Path(str(value)).name


def folder_name(text: str) -> str:
    """A name that is safe in a path and in a shell, and that differs where the texts differ."""
    safe = re.sub(r"[^\w.,+=-]+", "-", text).lstrip(".=+-")
    safe = safe.encode()[:_LONGEST_NAME].decode(errors="ignore")
    return safe if safe == text != "" else f"{safe or 'run'}-{digest(text)}"


def digest(text: str) -> str:
    """Eight characters that tell texts apart."""
    return f"{zlib.crc32(text.encode(errors='surrogateescape')):08x}"
