"""The write guard: no command replaces one of its inputs, or a file that parareg did not write.

Every output passes `refuse_replacing`. Its callers differ only in how they know which of the
existing files are parareg's own. Nothing here communicates.
"""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.images import Image, split_dataset
from parareg.prepare.further import file_and_channel
from parareg.results.contents import RESULT
from parareg.settings.catalogue import INPUTS
from parareg.settings.rules import Held

_PLANE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def output_path(name: Any) -> Path:
    """The path of an output. An empty name would otherwise stand for the working directory."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"the output must be a path, not {name!r}")
    if not os.fspath(name):
        raise InputError("the output's name is empty; give one with -o, or . for this folder")
    return Path(name)


def option_inputs(options: Mapping[str, Any]) -> list[Any]:
    """The masks, landmarks, further pairs and initial maps that some options name."""
    named = [options.get(name) for name in sorted(INPUTS - {"also"})]
    return named + [image for pair in options.get("also") or () for image in pair[:2]]


def summary_inputs(summary: Mapping[str, Any]) -> list[Any]:
    """Everything that a result was made from."""
    images = [summary["inputs"][side] for side in ("fixed", "moving")]
    return images + option_inputs(summary["options"])


def input_paths(inputs: Iterable[Any]) -> Iterator[Path]:
    """The file or folder behind each input that has one, without any part or channel."""
    for given in inputs:
        each = given.value if isinstance(given, Held) else given
        if isinstance(each, Image):
            each = each.path
        elif not isinstance(each, str | os.PathLike):
            # Results, memory maps and the images of nibabel and Pillow read their files late.
            lazy = getattr(each, "get_filename", None)
            each = lazy() if lazy else getattr(each, "filename", None)
        if isinstance(each, str | os.PathLike) and os.fspath(each):
            yield split_dataset(file_and_channel(os.fspath(each))[0])[0]


def refuse_replacing(
    outputs: Iterable[Path], inputs: Iterable[Any], own: Collection[Path], remedy: str
) -> None:
    """Refuse to write or remove `outputs` if that would lose an input, or a file not in `own`."""
    existing = [path for path in outputs if os.path.lexists(path)]
    replaced = {_inode(path): path for path in existing if path.exists()}
    for source in input_paths(inputs) if replaced else ():
        for part in filter(os.path.exists, _parts(source, existing)):
            if output := replaced.get(_inode(part)):
                raise InputError(
                    f"writing {output} would replace an input, {source}; choose another with -o"
                )
    for output in existing:
        if output not in own:
            raise InputError(f"{output} exists, and would be lost; {remedy}")


def _parts(source: Path, outputs: list[Path]) -> Iterator[Path]:
    """What must stay for an input to stay: itself, the folders that hold it, and its own files."""
    if not os.path.exists(source):
        return
    yield from (source, *source.resolve().parents)
    if (source / RESULT).exists():
        yield source / RESULT
    elif source.is_dir():  # Any picture in it is one of its planes.
        yield from (source / o.name for o in outputs if o.suffix.lower() in _PLANE_SUFFIXES)


def _inode(path: Path) -> tuple[int, int]:
    """The same for all names of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino
