"""A sweep file, and the runs that it stands for. Nothing here communicates."""

import json
import tomllib
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.text import read_text
from parareg.prepare.pair import Sources
from parareg.results.guard import option_inputs
from parareg.settings import presets, rules
from parareg.settings.catalogue import RULES
from parareg.settings.presets import Defaults
from parareg.settings.request import Request
from parareg.spectral.ranks import Comm
from parareg.version import __version__
from parareg.workflows.sweep import further
from parareg.workflows.sweep.names import as_text, checked_path, folder_name, on_disk, short
from parareg.workflows.sweep.pairs import PAIR_OPTIONS, PATHS, known, option_value, read_pairs

MANIFEST = "sweep.json"
_FORMAT_VERSION = 1
_MOST_RUNS = 100_000


@dataclass(frozen=True)
class Run:
    """One registration. Its folder is `name`; `pair` and `options` hold absolute paths."""

    index: int
    name: str
    pair: dict[str, Any]
    options: dict[str, Any]

    @property
    def title(self) -> str:
        """How messages name it."""
        return f"run {self.index} ({self.name})"

    @property
    def fixed_side(self) -> str:
        """A text that is the same for runs with the same fixed image and fixed mask."""
        options = [self.options.get(name) for name in ("fixed_mask", "channel", "channel_axis")]
        return json.dumps([self.pair["fixed"], self.pair.get("spacing"), *options])

    @property
    def inputs(self) -> list[str]:
        """The paths of all that its registration reads."""
        named = [self.pair["fixed"], self.pair["moving"], *option_inputs(self.options)]
        return [on_disk(each) for each in named if each]

    @property
    def labels(self) -> list[str]:
        """The paths of its fixed and its moving labels, if it has any."""
        return [
            on_disk(self.pair[key]) for key in ("fixed_labels", "moving_labels") if key in self.pair
        ]

    def sources(self, comm: Comm) -> Sources:
        """Its two images."""
        fixed, moving = (on_disk(self.pair[side]) for side in ("fixed", "moving"))
        return Sources(comm, fixed, moving, self.pair.get("spacing") or None)

    def request(self, defaults: Defaults) -> Request:
        """Its options."""
        paths = {
            name: further.with_paths(value, on_disk) if name == "also" else on_disk(value)
            for name, value in self.options.items()
            if name in PATHS
        }
        return Request.of(self.options | paths, defaults)


@dataclass(frozen=True)
class Study:
    """The runs of a sweep, the folder that holds theirs, and the defaults that all take.

    `begun_by` is the release that began it. The earliest ones did not store that. Nor did their
    results say which options were given, so `given_before` keeps those of each of their runs.
    """

    folder: Path
    runs: list[Run]
    defaults: Defaults
    begun_by: str | None = __version__
    given_before: dict[str, list[str]] = field(default_factory=dict)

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
        given = stored.get("given_before", {run.name: list(run.options) for run in runs})
        return cls(folder, runs, defaults, stored.get("begun_by"), given)

    @classmethod
    def at(cls, path: Path) -> "Study":
        """From a sweep's file or its folder."""
        return cls.read(path).as_begun() if path.is_file() else cls.of_folder(path)

    def as_begun(self) -> "Study":
        """The same, under the defaults of the runs that its folder has already."""
        if not (self.folder / MANIFEST).exists():
            return self
        begun = self.of_folder(self.folder)
        return replace(
            self, defaults=begun.defaults, begun_by=begun.begun_by, given_before=begun.given_before
        )

    def folder_of(self, run: Run) -> Path:
        """Where a run is kept."""
        return Path(on_disk(f"{as_text(self.folder)}/{run.name}"))

    def manifest(self) -> bytes:
        """What `of_folder` reads."""
        stored = {"format_version": _FORMAT_VERSION, "runs": list(map(asdict, self.runs))}
        stored |= {"defaults": self.defaults.to_json(), "begun_by": self.begun_by}
        return json.dumps(stored | {"given_before": self.given_before}, indent=1).encode()


def _study(content: dict[str, Any], path: Path) -> Study:
    content = known(content, ("output", "pairs", "options"), "at the top")
    pairs = read_pairs(content.get("pairs"), path.parent)
    given = known(content.get("options", {}), RULES, "under [options]")
    choices = {name: _choices(name, value, path.parent) for name, value in given.items()}
    if (count := len(pairs) * prod(map(len, choices.values()))) > _MOST_RUNS:
        raise InputError(f"it asks for {count:,} runs, beyond the limit of {_MOST_RUNS:,}")

    runs: dict[str, Run] = {}
    for pair, *values in product(pairs, *choices.values()):
        options = dict(zip(choices, values, strict=True))
        varied = (f"{key}={short(options[key])}" for key in choices if len(choices[key]) > 1)
        name = folder_name("_".join([pair["name"], *varied]))
        if name.casefold() in runs:
            raise InputError(f"the run {name} comes twice; name each pair, and list values once")
        options |= {key: pair[key] for key in PAIR_OPTIONS if key in pair}
        try:
            Request.of(options)
        except InputError as error:
            raise InputError(f"in the run {name}, {error}") from None
        runs[name.casefold()] = Run(len(runs), name, pair, options)
    folder = path.with_name(path.stem)
    if "output" in content:
        folder = Path(on_disk(checked_path(content["output"], "output", path.parent)))
    return Study(folder, list(runs.values()), presets.CURRENT)


def _choices(name: str, given: Any, base: Path) -> list[Any]:
    """An option's values. A list varies it, unless a single value is a list itself."""
    single = not isinstance(given, list) or (
        RULES[name] is rules.BOUNDS and not any(isinstance(each, list) for each in given)
    )
    single |= name == "outputs"
    single |= name == "also" and not further.is_varied(given)
    if given == []:
        raise InputError(f"{name} has an empty list of values")
    return [option_value(name, each, base, name) for each in ([given] if single else given)]
