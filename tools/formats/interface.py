"""The public names of whichever parareg is imported. It uses nothing that a release lacks."""

import inspect
import io
import json
import re
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import h5py

import parareg
from parareg.cli.main import COMMANDS, main


def command(*words: str) -> str:
    """What a command prints. It must succeed."""
    with redirect_stdout(io.StringIO()) as printed:
        if code := main(list(words)):
            raise RuntimeError(f"parareg {' '.join(words)} ended with {code}")
    return printed.getvalue()


def names() -> dict[str, Any]:
    """Flags by command, arguments by public member, and the module of each public name."""
    public = {name: getattr(parareg, name) for name in parareg.__all__}
    members = public | {
        f"{kind.__name__}.{name}": getattr(kind, name)
        for kind in (parareg.Result, parareg.Options)
        for name in dir(kind)
        if name[0] != "_"
    }
    job = Path(parareg.__file__).parents[1] / "jobs/scaling.py"
    return {
        "flags": {
            name: sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", _options_of(name))))
            for name in COMMANDS
        },
        "members": {name: _arguments(member) for name, member in members.items()},
        "imports": [f"from {each.__module__} import {name}" for name, each in public.items()]
        + re.findall(r"^from parareg.*$", job.read_text(), re.MULTILINE),
    }


def outputs(fixed: str, moving: str, labels: str, folder: Path) -> dict[str, list[str]]:
    """The files, datasets, attributes and keys that a run with no options gives."""
    result = parareg.register(fixed, moving, output=folder)
    with h5py.File(folder / "result.h5", locking=False) as stored:
        datasets = [
            f"{name}: {each.ndim} axes"
            for name, each in stored.items()
            if isinstance(each, h5py.Dataset) and name != "stages"
        ]
    return {
        "files": sorted(path.name for path in folder.iterdir()),
        "datasets": datasets,
        "attributes": sorted(name for name in vars(result) if name[0] != "_"),
        "summary": _keys(json.loads((folder / "summary.json").read_text())),
        "history": _keys(result.history[0]),
        "evaluation": _keys(result.evaluate(labels, labels)),
    }


def _options_of(name: str) -> str:
    """The flags' own lines in a command's help, without the text that explains them."""
    return " ".join(re.findall(r"^  (-\S.*?)(?:  |$)", command(name, "--help"), re.MULTILINE))


def _arguments(member: Any) -> dict[str, list[str]]:
    if not (inspect.isfunction(member) or inspect.ismethod(member)):
        return {}
    taken = inspect.signature(member).parameters.values()
    return {
        "positional": [each.name for each in taken if each.kind < each.VAR_POSITIONAL],
        "keywords": [each.name for each in taken if each.kind == each.KEYWORD_ONLY],
    }


def _keys(nested: dict[str, Any]) -> list[str]:
    return [
        path
        for key, value in nested.items()
        for path in [
            key,
            *(f"{key}.{k}" for k in (_keys(value) if isinstance(value, dict) else ())),
        ]
    ]
