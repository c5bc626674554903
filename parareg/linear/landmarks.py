"""Guiding landmarks: read, checked against the images and each other, and fitted."""

import hashlib
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.errors import InputError
from parareg.io.images import Image
from parareg.linear.motions import taking
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.settings.request import Request
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array

_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Matching (d, n) LPS world points, whole on every rank."""

    fixed: Array
    moving: Array

    @classmethod
    def read(cls, pair: Pair, request: Request, notes: Notes) -> "Landmarks | None":
        """The pairs that were asked for, less any that contradict the rest. Collective."""
        sources = {side: request[f"{side}_points"] for side in ("fixed", "moving")}
        missing = [side for side, source in sources.items() if source is None]
        if len(missing) == 2:
            return None
        if missing:
            raise InputError(f"guiding landmarks come in pairs; give --{missing[0]}-points too")
        names = [_name(side, source) for side, source in sources.items()]
        fixed, moving = (
            _checked(sources, getattr(pair, side), side, name)
            for side, name in zip(sources, names, strict=True)
        )
        if fixed.shape != moving.shape:
            raise InputError(
                f"{names[0]} has {fixed.shape[1]} points but {names[1]} has {moving.shape[1]}; "
                "give the same landmarks, in the same order"
            )
        given = cls(fixed, moving)
        wrong = given._contradicting(tuning.LEAST_CONTRADICTION * _longest_side(pair.moving))
        if wrong:
            notes.warn(
                f"{_numbers('pair', wrong)} of {names[0]} and {names[1]} "
                f"{'contradict' if wrong[1:] else 'contradicts'} the other landmarks, and will be "
                "left out; check the points' places and their order"
            )
        return given._without(wrong)

    @property
    def fingerprint(self) -> str:
        """A digest of the points."""
        return hashlib.sha256(np.array([self.fixed, self.moving]).tobytes()).hexdigest()[:16]

    def errors(self, affine: Array) -> Array:
        """How far a transform leaves each fixed point from its partner."""
        return np.asarray(np.linalg.norm(transform(affine, self.fixed) - self.moving, axis=0))

    def error(self, affine: Array) -> float:
        """The root mean square of `errors`."""
        return float(np.sqrt(np.mean(self.errors(affine) ** 2)))

    def affine(self, model: str, *, reflecting: bool = False) -> Array:
        """The least-squares transform of one handedness; with no shear for few or flat points."""
        centres = self.fixed.mean(axis=1), self.moving.mean(axis=1)
        source, target = self.fixed - centres[0][:, None], self.moving - centres[1][:, None]
        ndim, count = source.shape
        spreads = np.linalg.svd(source, compute_uv=False)
        if (
            model == "affine"
            and count > 2 * ndim + 1
            and spreads[-1] > tuning.FLAT_POINTS * spreads[0]
        ):
            part = target @ np.linalg.pinv(source)
            stretches = np.linalg.svd(part, compute_uv=False)
            flattens = stretches[-1] < tuning.FLAT_POINTS * stretches[0]
            if (np.linalg.det(part) < 0) == reflecting and not flattens:
                return taking(part, *centres)
        left, _, right = np.linalg.svd(target @ source.T)
        left[:, -1] *= 1 if (np.linalg.det(left @ right) < 0) == reflecting else -1
        size = 1 if model == "rigid" else np.sqrt(np.sum(target**2) / np.sum(source**2))
        return taking(size * left @ right, *centres)

    def are_mirrored(self, model: str) -> bool:
        """Whether a reflection fits them far better than any rotation. Flat points cannot tell."""
        spreads = np.linalg.svd(self.fixed.T - self.fixed.mean(axis=1), compute_uv=False)
        own, mirrored = (self.error(self.affine(model, reflecting=each)) for each in (False, True))
        return bool(spreads[-1] > tuning.FLAT_POINTS * spreads[0] and 2 * mirrored < own)

    def _without(self, pairs: list[int]) -> "Landmarks":
        return Landmarks(np.delete(self.fixed, pairs, 1), np.delete(self.moving, pairs, 1))

    def _free_affine(self) -> Array:
        return self.affine("affine", reflecting=self.are_mirrored("affine"))

    def _contradicting(self, least: float) -> list[int]:
        """Set the worst pairs aside one by one, and see which of them the rest disown."""
        ndim, count = self.fixed.shape
        aside: list[int] = []

        def error_without(pair: int) -> float:
            rest = self._without([*aside, pair])
            return (
                rest.error(rest._free_affine())
                if _fix_a_transform(rest.fixed, rest.moving)
                else np.inf
            )

        for _ in range(min(count // 4 or 1, count - ndim - 1, 2 * tuning.SUSPECTS)):
            errors = self.errors(self._without(aside)._free_affine())
            suspects = [int(i) for i in np.argsort(-errors) if i not in aside][: tuning.SUSPECTS]
            aside.append(min(suspects, key=error_without))
        rest = self._without(aside)
        affine = rest._free_affine()
        limit = max(tuning.CONTRADICTION * rest.error(affine), least)
        return sorted(i for i in aside if self.errors(affine)[i] > limit)


def _checked(sources: dict[str, Any], image: Image, side: str, name: str) -> Array:
    from parareg.io.points import world_points  # few runs need its many formats

    geometry = image.geometry
    (partner,) = (source for other, source in sources.items() if other != side)
    listed, convention = world_points(
        sources[side], geometry, image.comm, partner=partner, role=f"{side} points"
    )
    points = np.ascontiguousarray(listed.T)
    if len(listed) <= geometry.ndim:
        raise InputError(
            f"{name} has too few points to guide a {geometry.ndim}D map: {len(listed)}; "
            f"give at least {geometry.ndim + 1}"
        )
    indices = transform(inv(geometry.matrix), points)
    beyond = indices - np.clip(indices, -0.5, np.c_[list(geometry.shape)] - 0.5)
    distances = np.linalg.norm(geometry.matrix[:-1, :-1] @ beyond, axis=0)
    if far := np.flatnonzero(~(distances <= tuning.FAR_OUTSIDE * _longest_side(image))).tolist():
        raise InputError(
            f"{_numbers('point', far)} of {name} {'lie' if far[1:] else 'lies'} far outside "
            f"{image.name}, read as {convention}; check that they belong to that image, "
            "and their units and axes"
        )
    if not _fix_a_transform(points):
        where = "at one place" if geometry.ndim == 2 else "on one line"
        raise InputError(f"the points of {name} all lie {where}; spread them over the image")
    return points


def _fix_a_transform(*sets: Array) -> bool:
    return all(np.linalg.matrix_rank(p - p[:, :1], rtol=1e-4) >= len(p) - 1 for p in sets)


def _longest_side(image: Image) -> float:
    return float(max(np.multiply(image.geometry.shape, image.geometry.spacing)))


def _name(side: str, source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else f"the array of {side} points"


def _numbers(noun: str, indices: list[int]) -> str:
    """Such as "points 2, 5 (counted from 1)"."""
    named = ", ".join(str(i + 1) for i in indices[:_MOST_NAMED])
    more = f" and {len(indices) - _MOST_NAMED} more" * (len(indices) > _MOST_NAMED)
    return f"{noun}{'s' * (len(indices) > 1)} {named}{more} (counted from 1)"
