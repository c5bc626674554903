"""The files of a series, a template or a segmentation, and their guard. Nothing communicates."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.atomic import remove_path, writing
from parareg.results.contents import planned_files
from parareg.results.folder import Folder, run_files
from parareg.results.guard import refuse_replacing
from parareg.results.review_page import REVIEW, is_review
from parareg.spectral.ranks import SELF

WORK, ROUNDS, VOLUMES = ".work", "rounds", "volumes.csv"
TABLES = {"series": "series.csv", "template": "subjects.csv", "segment": "atlases.csv"}
PICTURES = {"series": "series.png", "template": "rounds.png", "segment": "segmentation.png"}
_ENDING = r"(_also[0-9]+)?\.(nii\.gz|png|tif|ome\.zarr)"
_IMAGES = {
    "series": f"warped(_mean)?{_ENDING}",
    "template": f"template{_ENDING}",
    "segment": rf"labels{_ENDING}|confidence\.nii\.gz",
}
_MEMBER = re.compile(r"[0-9]{4,}")


def member_folder(folder: Path, index: int) -> Path:
    """Where an image's result is kept."""
    return folder / f"{index:04}"


def member_folders(folder: Path) -> list[Path]:
    """The numbered folders that are there, in order."""
    return [p for p in sorted(folder.iterdir()) if _MEMBER.fullmatch(p.name) and run_files(p)]


def stored_rows(folder: Path) -> list[dict[str, Any]]:
    """The table of the finished batch in a folder, if there is one."""
    outcomes = ((_manifest(folder / f"{name}.json") or {}).get("outcome") for name in TABLES)
    return next((list(outcome["rows"]) for outcome in outcomes if outcome), [])


def require_unused(folder: Path) -> None:
    """Refuse a folder that holds a run of any kind."""
    remedy = "choose another folder, or add --overwrite"
    Folder(folder, SELF).require_unused(remedy)
    found = _own_files(folder)
    if folder / WORK in found:
        raise InputError(f"{folder} holds an unfinished run; go on with --resume, or {remedy}")
    if found:
        raise InputError(f"{folder} already holds {found[-1].relative_to(folder)}; {remedy}")


def make_room(folder: Path, command: str, count: int, inputs: Iterable[Any]) -> None:
    """Remove any earlier run, unless that or the new one would cost an input or a user's file."""
    own = _own_files(folder)
    planned = [folder / f"{command}.json", folder / WORK, *_named_as_outputs(folder, command)]
    names = planned_files(None)
    for member in (member_folder(folder, index) for index in range(count)):
        planned += [member / name for name in names] if member.is_dir() else [member]
    remedy = "no run in that folder wrote it, so move it, or choose another folder"
    refuse_replacing([*own, *planned], inputs, set(own), remedy)
    with writing(folder):
        for path in own:
            remove_path(path)
    for emptied in {path.parent for path in own} - {folder}:
        with suppress(OSError):  # It stays if the user has put something in it.
            emptied.rmdir()


def _own_files(folder: Path) -> list[Path]:
    """What earlier runs have left, in an order in which it is safe to remove.

    The manifest comes last, since it is what shows that the other files are ours.
    """
    own = run_files(folder)
    for command in TABLES:
        if (manifest := _manifest(folder / f"{command}.json")) is None:
            continue
        outputs = _named_as_outputs(folder, command)
        if isinstance(outcome := manifest.get("outcome"), dict):
            images = outcome.get("image"), *outcome.get("also", ())
            outputs = [
                path
                for path in outputs
                if path.name in images or not re.fullmatch(_IMAGES[command], path.name)
            ]
        own += [folder / WORK] * (folder / WORK).exists()
        own += [file for member in member_folders(folder) for file in run_files(member)]
        own += [folder / REVIEW] * is_review(folder / REVIEW)
        own += [*outputs, folder / f"{command}.json"]
    return own


def _named_as_outputs(folder: Path, command: str) -> list[Path]:
    """The files that have a name which the command writes, whoever wrote them."""
    found = [
        path
        for path in sorted(folder.iterdir())
        if path.name in (TABLES[command], PICTURES[command])
        or re.fullmatch(_IMAGES[command], path.name)
        or (command, path.name) == ("segment", VOLUMES)
    ]
    rounds = (folder / ROUNDS).glob("*") if command == "template" else ()
    return found + [path for path in rounds if re.fullmatch(f"[0-9]+{_ENDING}", path.name)]


def _manifest(path: Path) -> dict[str, Any] | None:
    """None if there is none, or if it is another program's, such as the sidecar of an image.

    A damaged file counts as ours, since --overwrite is the remedy that we offer for it.
    """
    try:
        stored = json.loads(path.read_bytes())
    except OSError:
        return None
    except ValueError:
        return {}
    return stored if isinstance(stored, dict) and "fingerprints" in stored else None
