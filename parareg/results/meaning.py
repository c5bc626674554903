"""What the user says of the values that are to be warped, checked before any image is opened."""

from dataclasses import dataclass
from math import isnan
from numbers import Real
from typing import Any, cast

from parareg.analysis.label_sampler import Resampling
from parareg.errors import InputError
from parareg.io.oriented import CONVENTIONS, Kind
from parareg.settings.rules import checked_flag

_INTERPOLATIONS = ("linear", "cubic", "nearest", "smooth")
_FLAGS = ("labels", "conserve", "vectors", "directions", "tensors")
_REORIENTATIONS = ("rotation", "ppd")


@dataclass(frozen=True)
class Meaning:
    """The keywords of `Result.warp` that say what the values are. Nothing here communicates."""

    interpolation: Resampling
    fill: float | None
    convention: str | None
    reorient: str | None
    means_to_blend: bool  # by naming an interpolation, or by asking for a density
    labels: bool
    conserve: bool
    vectors: bool
    directions: bool
    tensors: bool

    @classmethod
    def of(
        cls, *, interpolation: Any, fill: Any, convention: Any, reorient: Any, **given: Any
    ) -> "Meaning":
        """Refuse what is unknown, or cannot hold together. `given` are the flags."""
        flags = {name: checked_flag(name, value) for name, value in given.items()}
        for name, value, known in (
            ("interpolation", interpolation, _INTERPOLATIONS),
            ("convention", convention, tuple(CONVENTIONS)),
            ("reorient", reorient, _REORIENTATIONS),
        ):
            if value not in (None, *known):
                choices = f"{', '.join(known[:-1])} or {known[-1]}"
                raise InputError(f"--{name} must be {choices}, not {value!r}")
        if fill is not None and not isinstance(fill, Real):
            raise InputError(f"--fill must be a number, not {fill!r}")
        if flags["labels"] and interpolation in ("linear", "cubic"):
            raise InputError(
                f"--interpolation {interpolation} would blend labels into new values; "
                "leave it out, or give smooth"
            )
        if interpolation == "smooth" and not flags["labels"]:
            raise InputError("--interpolation smooth is for labels; add --labels, or give cubic")
        flags["vectors"] &= not flags["directions"]  # Directions are vectors too.
        if len(chosen := [name for name, is_set in flags.items() if is_set]) > 1:
            raise InputError(f"--{chosen[0]} and --{chosen[1]} exclude each other; give one")
        usual: Resampling = "nearest" if flags["labels"] else "linear"
        blends = bool(interpolation) or flags["conserve"]
        return cls(
            interpolation or usual, cast(float | None, fill), convention, reorient, blends, **flags
        )

    def kind_of(self, name: str, stated: Kind | None) -> Kind | None:
        """Whether an image holds vectors or tensors, by the flags and what its header states."""
        asked: Kind | None = "tensors" if self.tensors else None
        asked = "vectors" if self.vectors or self.directions else asked
        if stated and asked != stated and (asked or self.labels or self.conserve):
            flag = next(each for each in _FLAGS if getattr(self, each))
            raise InputError(f"{name} holds {stated}, as its header says; leave out --{flag}")
        kind = asked or stated
        if (self.convention or self.reorient) and not kind:
            flag = "convention" if self.convention else "reorient"
            raise InputError(
                f"--{flag} needs to know what {name} holds; add --vectors or --tensors"
            )
        if (kind or self.conserve) and self.fill and not isnan(self.fill):
            what = kind or "--conserve"
            raise InputError(f"with {what}, --fill must be 0 or nan, not {self.fill:g}")
        return kind
