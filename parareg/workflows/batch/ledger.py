"""The record in the output folder that says which run it holds, and whether that has ended."""

import json
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.atomic import write_bytes, writing
from parareg.io.images import split_dataset
from parareg.results.folder import CHECKPOINT, RESULT, SUMMARY, Folder
from parareg.settings.catalogue import INPUTS, RUNNING, flag
from parareg.settings.presets import Defaults
from parareg.settings.request import Request
from parareg.spectral.ranks import SELF

WORK, ROUNDS = ".work", "rounds"
TABLES = {"series": "series.csv", "template": "subjects.csv"}
_IMAGE = r"(warped|template)\.(nii\.gz|png|tif|ome\.zarr)"
_OURS = re.compile(rf"{_IMAGE}|(series|template)\.json|(series|subjects)\.csv|(series|rounds)\.png")
_ROUND = re.compile(r"[0-9]+\.(nii\.gz|png|tif|ome\.zarr)")
_MEMBER = re.compile(r"[0-9]{4,}")


@dataclass(frozen=True)
class Ledger:
    """`arguments` are the command's own and the options that were given, files aside."""

    command: str
    arguments: dict[str, Any]
    defaults: dict[str, Any]
    fingerprints: dict[str, str]
    outcome: dict[str, Any] | None = None

    @classmethod
    def of(cls, command: str, own: dict[str, Any], request: Request) -> "Ledger":
        """That of a new run, whose images are still to be read."""
        given = {k: v for k, v in request.given.items() if k not in RUNNING | INPUTS}
        given |= {name: value for name, value in own.items() if value is not None}
        return cls(command, json.loads(json.dumps(given)), request.defaults.to_json(), {})

    @classmethod
    def read(cls, folder: Path, command: str) -> "Ledger | None":
        """The folder's, if it has one. Not collective."""
        path = folder / f"{command}.json"
        try:
            stored = cls(**json.loads(path.read_bytes()))
            Defaults.from_json(stored.defaults)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"{path} is damaged, or parareg did not write it ({error}); "
                "restore a copy, or start afresh with --overwrite"
            ) from None
        return stored

    def write(self, folder: Folder) -> None:
        """In one step. Collective."""
        content = json.dumps(vars(self), indent=1).encode()
        write_bytes(folder.path / f"{self.command}.json", content, folder.comm)

    def other_arguments(self, new: "Ledger") -> list[str]:
        """Those of a command that this run cannot go on with. One left out is as it was."""
        return [
            f"{flag(name)} was {self.arguments.get(name, 'not given')} and is now {value}"
            for name, value in new.arguments.items()
            if value != self.arguments.get(name)
        ]

    def other_images(self, fingerprints: dict[str, str]) -> list[str]:
        """The first few that are not this run's."""
        roles = self.fingerprints | fingerprints
        other = [role for role in roles if self.fingerprints.get(role) != fingerprints.get(role)]
        return [f"{role} differs" for role in other[:3]] + ["and more"] * (len(other) > 3)

    def ended(self, outcome: dict[str, Any]) -> "Ledger":
        """With what the finished run returns."""
        return replace(self, outcome=outcome)


def member_folder(folder: Path, index: int) -> Path:
    """Where an image's result is kept."""
    return folder / f"{index:04}"


def outputs_in(folder: Path) -> list[Path]:
    """What an earlier series or template has left in a folder, its ledger first. Not collective."""
    found = [
        path
        for path in sorted(folder.iterdir(), key=lambda path: (path.suffix != ".json", path))
        if _OURS.fullmatch(path.name)
        or path.name == WORK
        or (_MEMBER.fullmatch(path.name) and _holds_a_run(path))
    ]
    return found + [path for path in (folder / ROUNDS).glob("*") if _ROUND.fullmatch(path.name)]


def require_unused(folder: Path) -> None:
    """Refuse a folder in which something would be replaced. Not collective."""
    remedy = "choose another folder, or add --overwrite"
    Folder(folder, SELF).require_unused(remedy)
    if found := outputs_in(folder):
        is_broken = (folder / WORK).exists()
        what = "an unfinished run; go on with --resume, or" if is_broken else f"{found[0].name};"
        raise InputError(f"{folder} already holds {what} {remedy}")


def refuse_replacing(folder: Path, inputs: Sequence[str]) -> None:
    """Refuse inputs that are among the folder's outputs. Not collective."""
    outputs = {path.resolve() for path in outputs_in(folder)}
    for name in inputs:
        path = split_dataset(name)[0].resolve()
        if outputs & {path, *path.parents}:
            raise InputError(f"writing to {folder} would replace {name}; choose another with -o")


def clear(folder: Path) -> None:
    """Remove an earlier run, and nothing that a user has put beside it. Not collective."""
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
