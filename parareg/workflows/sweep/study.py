"""A sweep file, and the runs that it stands for. Nothing here communicates."""

import json
import re
import tomllib
import zlib
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.text import read_text
from parareg.results.evaluation import Selection
from parareg.settings import presets, rules
from parareg.settings.catalogue import RULES
from parareg.settings.presets import Defaults
from parareg.settings.request import Request

MANIFEST = "sweep.json"
_FORMAT_VERSION = 1
_MOST_RUNS = 100_000
_LONGEST_NAME = 200  # bytes; file systems allow 255
_PAIR_OPTIONS = ("fixed_mask", "moving_mask", "initial_transform", "initial_velocity")
_PAIR_FILES = ("fixed", "moving", "fixed_labels", "moving_labels")
_PAIR_KEYS = ("name", *_PAIR_FILES, "only", "spacing", *_PAIR_OPTIONS)


@dataclass(frozen=True)
class Run:
    """One registration. Its folder is `name`; `pair` and `options` hold absolute paths."""

    index: int
    name: str
    pair: dict[str, Any]
    options: dict[str, Any]


@dataclass(frozen=True)
class Study:
    """The runs of a sweep, the folder that holds theirs, and the defaults that all take."""

    folder: Path
    runs: list[Run]
    defaults: Defaults

    @classmethod
    def read(cls, path: Path) -> "Study":
        """Read a TOML file, and refuse whatever could be known to fail before any run."""
        text = read_text(path)
        try:
            return _study(tomllib.loads(text), path.absolute())
        except (tomllib.TOMLDecodeError, InputError) as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def of_folder(cls, folder: Path) -> "Study":
        """The study that last ran in a folder."""
        path = folder / MANIFEST
        if not path.exists():
            raise InputError(f"{folder} holds no {MANIFEST}; give a sweep's folder, or its file")
        text = read_text(path)
        try:
            stored = json.loads(text)
            newer = stored["format_version"] > _FORMAT_VERSION
            runs = [] if newer else [Run(**run) for run in stored["runs"]]
            defaults = Defaults.from_json(None if newer else stored.get("defaults"))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is damaged; remove it, and give the sweep's TOML file"
            ) from None
        if newer:
            raise InputError(f"{path} is of a newer format; upgrade parareg")
        return cls(folder, runs, defaults)

    def as_begun(self) -> "Study":
        """The same, under the defaults of the runs that its folder has already."""
        begun = (self.folder / MANIFEST).exists()
        return replace(self, defaults=self.of_folder(self.folder).defaults) if begun else self

    def manifest(self) -> bytes:
        """What `of_folder` reads."""
        stored = {"format_version": _FORMAT_VERSION, "runs": list(map(asdict, self.runs))}
        return json.dumps(stored | {"defaults": self.defaults.to_json()}, indent=1).encode()


def _study(content: dict[str, Any], path: Path) -> Study:
    content = _known(content, ("output", "pairs", "options"), "at the top")
    listed = content.get("pairs")
    if not isinstance(listed, list) or not listed:
        raise InputError("it lists no pairs; add a [[pairs]] table with fixed and moving")
    pairs = [_pair(entry, number, path.parent) for number, entry in enumerate(listed, 1)]
    given = _known(content.get("options", {}), RULES, "under [options]")
    choices = {name: _choices(name, value, path.parent) for name, value in given.items()}
    if (count := len(pairs) * prod(map(len, choices.values()))) > _MOST_RUNS:
        raise InputError(f"it asks for {count:,} runs, beyond the limit of {_MOST_RUNS:,}")

    runs: dict[str, Run] = {}
    for pair, *values in product(pairs, *choices.values()):
        options = dict(zip(choices, values, strict=True))
        varied = (f"{key}={_short(options[key])}" for key in choices if len(choices[key]) > 1)
        name = _folder_name("_".join([pair["name"], *varied]))
        if name.casefold() in runs:
            raise InputError(f"the run {name} comes twice; name each pair, and list values once")
        options |= {key: pair[key] for key in _PAIR_OPTIONS if key in pair}
        try:
            Request.of(options)
        except InputError as error:
            raise InputError(f"in the run {name}, {error}") from None
        runs[name.casefold()] = Run(len(runs), name, pair, options)
    folder = _path(content.get("output", path.stem), "output", path.parent)
    return Study(Path(folder), list(runs.values()), presets.CURRENT)


def _pair(entry: Any, number: int, base: Path) -> dict[str, Any]:
    pair = _known(entry, _PAIR_KEYS, f"in pair {number}")
    labelled = any(key.endswith("_labels") or key == "only" for key in pair)
    for key in _PAIR_FILES[: 4 if labelled else 2]:
        if key not in pair:
            raise InputError(f"pair {number} lacks the key {key}")
    for key in pair.keys() & {*_PAIR_FILES, *_PAIR_OPTIONS}:
        pair[key] = _path(pair[key], f"{key} of pair {number}", base)
    if "only" in pair:
        pair["only"] = _short(pair["only"])
        Selection.of(pair["only"])
    sides = pair.get("spacing", [])
    if not isinstance(sides, list) or not all(map(rules.positive().read, sides)):
        raise InputError(f"spacing of pair {number} must be a list of numbers above 0")
    stems = (Path(pair[side]).name.split(".")[0] for side in ("moving", "fixed"))
    return pair | {"name": str(pair.get("name", "-to-".join(stems)))}


def _known(table: Any, keys: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys spelt as in Python, if it has no others than `keys`."""
    if not isinstance(table, dict):
        raise InputError(f"there must be a table of keys and values {where}, not {table!r}")
    known = {key.replace("-", "_"): value for key, value in table.items()}
    if len(known) < len(table):
        raise InputError(f"a key comes twice {where}, with - and with _")
    for key in known:
        if key not in keys:
            hint = rules.suggestion(key, keys)
            if key in RULES:
                hint = "; move it under [options]"
            elif key in _PAIR_KEYS:
                hint = "; move it under [[pairs]]"
            raise InputError(f"there is no key {key!r} {where}{hint}")
    return known


def _choices(name: str, given: Any, base: Path) -> list[Any]:
    """An option's values. A list varies it, unless a single value is a list itself."""
    rule = RULES[name]
    single = not isinstance(given, list) or (
        rule is rules.BOUNDS and not any(isinstance(each, list) for each in given)
    )
    if given == []:
        raise InputError(f"{name} has an empty list of values")
    values = []
    for each in [given] if single else given:
        if (value := rule.read(each)) is None:
            raise InputError(f"{name} must be {rule.expected}, not {each!r}")
        if name in _PAIR_OPTIONS:
            value = _path(value, name, base)
        values.append(list(value) if isinstance(value, tuple) else value)
    return values


def _path(value: Any, what: str, base: Path) -> str:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise InputError(
            f"{what} must be a path, not {value!r}; between double quotes, write / and not \\"
        )
    return str(base / value)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_short, value))
    return f"{value:.10g}" if isinstance(value, float) else Path(str(value)).name


def _folder_name(text: str) -> str:
    """A name that is safe in a path and in a shell, and that differs where the texts differ."""
    safe = re.sub(r"[^\w.,+=-]+", "-", text).lstrip(".=+-")
    safe = safe.encode()[:_LONGEST_NAME].decode(errors="ignore")
    return safe if safe == text != "" else f"{safe or 'run'}-{zlib.crc32(text.encode()):08x}"
