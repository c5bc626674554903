"""The one place that decodes users' text files."""

import codecs
from pathlib import Path

from parareg.errors import InputError
from parareg.io.source import reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(path: Path, *, keep_unknown: bool = False) -> str:
    """A file's text, with Unix line ends.

    Bytes of a legacy code page are refused, since nothing tells which it is. With `keep_unknown`
    they are kept as surrogates instead, and can be written back as they were.
    """
    with reading(path):
        raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:  # UTF-16 with no mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, "surrogateescape" if keep_unknown else "strict")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: this is not Unicode text; save it as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def sniffed(start: bytes) -> str:
    """The ASCII letters at a file's start, in lower case, whichever encoding it has."""
    return start.replace(b"\0", b"").decode("ascii", "ignore").lstrip().lower()
