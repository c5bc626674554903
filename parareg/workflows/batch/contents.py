"""The files that a series or a template leaves in its folder. Nothing here communicates."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from parareg.errors import InputError
from parareg.io.atomic import writing
from parareg.io.images import split_dataset
from parareg.results.folder import CHECKPOINT, RESULT, SUMMARY, Folder
from parareg.spectral.ranks import SELF

WORK, ROUNDS = ".work", "rounds"
TABLES = {"series": "series.csv", "template": "subjects.csv"}
_IMAGE = r"(warped|template(_also[0-9]+)?)\.(nii\.gz|png|tif|ome\.zarr)"
_OURS = re.compile(rf"{_IMAGE}|(series|template)\.json|(series|subjects)\.csv|(series|rounds)\.png")
_ROUND = re.compile(r"[0-9]+(_also[0-9]+)?\.(nii\.gz|png|tif|ome\.zarr)")
_MEMBER = re.compile(r"[0-9]{4,}")


def member_folder(folder: Path, index: int) -> Path:
    """Where an image's result is kept."""
    return folder / f"{index:04}"


def outputs_in(folder: Path) -> list[Path]:
    """What an earlier series or template has left in a folder, its manifest first."""
    found = [
        path
        for path in sorted(folder.iterdir(), key=lambda path: (path.suffix != ".json", path))
        if _OURS.fullmatch(path.name)
        or path.name == WORK
        or (_MEMBER.fullmatch(path.name) and _holds_a_run(path))
    ]
    return found + [path for path in (folder / ROUNDS).glob("*") if _ROUND.fullmatch(path.name)]


def require_unused(folder: Path) -> None:
    """Refuse a folder in which something would be replaced."""
    remedy = "choose another folder, or add --overwrite"
    Folder(folder, SELF).require_unused(remedy)
    if found := outputs_in(folder):
        is_broken = (folder / WORK).exists()
        what = "an unfinished run; go on with --resume, or" if is_broken else f"{found[0].name};"
        raise InputError(f"{folder} already holds {what} {remedy}")


def refuse_replacing(folder: Path, inputs: Sequence[str]) -> None:
    """Refuse inputs that are among the folder's outputs."""
    outputs = {path.resolve() for path in outputs_in(folder)}
    for name in inputs:
        path = split_dataset(name)[0].resolve()
        if outputs & {path, *path.parents}:
            raise InputError(f"writing to {folder} would replace {name}; choose another with -o")


def clear(folder: Path) -> None:
    """Remove an earlier run, and nothing that a user has put beside it."""
    with writing(folder):
        Folder(folder, SELF).clear_result()
        Folder(folder, SELF).remove(RESULT, CHECKPOINT)
        for path in outputs_in(folder):
            if _MEMBER.fullmatch(path.name):
                clear(path)
                with suppress(OSError):
                    path.rmdir()
            elif path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()


def _holds_a_run(path: Path) -> bool:
    return any((path / name).exists() for name in (SUMMARY, RESULT, CHECKPOINT))
