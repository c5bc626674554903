"""The image and the atlases of a segmentation, read and checked. Everything here is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parareg.analysis.mapping import resampled
from parareg.errors import InputError
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.images.placing import over
from parareg.prepare.labels import Regions
from parareg.prepare.notes import Notes
from parareg.prepare.reading import fingerprint
from parareg.results.warping import label_map
from parareg.settings import rules
from parareg.settings.limits import MOST_LABELS
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, anywhere
from parareg.workflows.batch.command import Batch
from parareg.workflows.batch.companions import Companions
from parareg.workflows.batch.members import Member, headers_of, read_further, read_side


@dataclass(frozen=True)
class Atlases:
    """Atlases that have all been read once, and the image that they are to label."""

    image: Member
    members: list[Member]
    labels: list[Member]
    names: Array  # 0, and then every other label of any atlas in ascending order
    fingerprints: dict[str, str]

    @classmethod
    def checked(
        cls,
        image: ImageLike,
        pairs: list[tuple[ImageLike, ImageLike]],
        companions: Companions,
        spacing: Any,
        batch: Batch,
    ) -> "Atlases":
        """Refuse whatever is wrong with the image or with any atlas."""
        given = {"image": image} | {f"atlas {i}": pair[0] for i, pair in enumerate(pairs)}
        everyone = [Member(each, role, spacing, batch.request) for role, each in given.items()]
        # Each --also begins with the image's own, but the image's mask is --fixed-mask.
        fixed, *members = replace(companions, masks=[]).attached(everyone)
        masked = replace(companions, contrasts=[]).attached(members)
        members = [replace(one, mask=own.mask) for one, own in zip(members, masked, strict=True)]
        labels = [
            Member(pair[1], f"label image of atlas {i}", spacing, batch.request)
            for i, pair in enumerate(pairs)
        ]
        batch.expect_images([each.geometry.shape for each in headers_of(everyone, batch.comm)])

        def look(index: int, notes: Notes, comm: Comm) -> tuple[dict[str, str], set[int]]:
            is_atlas, pair = index < len(members), (fixed, members[index % len(members)])
            found = read_side("moving" if is_atlas else "fixed", pair, notes, comm)
            digests = {pair[is_atlas].role: " ".join(found.fingerprints.values())}
            for _, further in read_further(pair[is_atlas], found, notes):
                digests |= further.fingerprints
            if not is_atlas:
                return digests, set()
            raw = read_labels(labels[index], found.image, notes)
            digests[labels[index].role] = fingerprint(raw, found.image.geometry)
            return digests, _names_in(raw, labels[index].name, found.image, notes)

        seen = batch.survey(len(everyone), look)
        fingerprints = {role: digest for digests, _ in seen for role, digest in digests.items()}
        names = _all_names([own for _, own in seen[:-1]], labels, batch)
        return cls(fixed, members, labels, names, fingerprints | companions.fingerprints)

    def numbered(self, index: int, main: Image, notes: Notes) -> Field:
        """An atlas's labels on the grid of its `main` image, as places in `names`."""
        raw, order = read_labels(self.labels[index], main, notes), np.argsort(self.names)
        places = np.searchsorted(self.names, raw.values.astype(self.names.dtype), sorter=order)
        return Field(raw.layout, order.astype(np.uint16)[places])


def checked_pairs(atlas: Any) -> list[tuple[ImageLike, ImageLike]]:
    """Each atlas's image and labels. Not collective."""
    if not isinstance(atlas, list | tuple) or not atlas:
        raise InputError("there is no atlas; give --atlas IMAGE LABELS, or a list of such pairs")
    for each in atlas:
        is_pair = isinstance(each, list | tuple) and len(each) == 2
        if not is_pair or any(rules.IMAGE.read(part) is None for part in each):
            raise InputError(f"each --atlas must be an image and its labels, not {each!r:.200}")
    return [(image, labels) for image, labels in atlas]


def read_labels(labels: Member, main: Image, notes: Notes) -> Field:
    """A label image on the grid of the image that it labels. Missing values are background."""
    grid, how = main.geometry, {"spacing": labels.spacing, "role": labels.role}
    image = open_image(labels.given, main.comm, labels=True, ndim=grid.ndim, **how)
    if image.geometry.ndim != grid.ndim:
        raise InputError(
            f"{image.name} is {image.geometry.ndim}D but {main.name} is {grid.ndim}D; "
            "give each atlas's image, and then the labels that lie on it"
        )
    image = image.no_finer_than(min(grid.spacing), labels=True)
    placed, doubt = over(image.name, image.geometry, grid)
    for message in filter(None, (*image.source.warnings, doubt)):
        notes.warn(message)
    raw = label_map(image.name, image.read(colour=not image.source.legend.channels))
    raw = Field(raw.layout, np.where(np.isnan(raw.values), 0, raw.values))
    return raw if placed.same_grid(grid) else resampled(raw, placed, grid, "nearest")


def _names_in(raw: Field, name: str, main: Image, notes: Notes) -> set[int]:
    if not anywhere(main.comm, raw.values.any()):
        raise InputError(f"{name} labels no voxel of {main.name}; check that they belong together")
    regions = Regions.of(raw)
    if regions and regions.look_like_labels:
        return set(regions.sizes)
    if (other := Regions.of(main.read())) and other.look_like_labels:
        raise InputError(
            f"{main.name} looks like labels, and {name} like an image; give --atlas the image first"
        )
    if regions is None:
        raise InputError(
            f"{name} holds no labels; give whole numbers, and no more than {MOST_LABELS} of them"
        )
    notes.warn(f"{name} looks more like an image than like labels; check that it is the right file")
    return set(regions.sizes)


def _all_names(own: list[set[int]], labels: list[Member], batch: Batch) -> Array:
    """In the narrowest type that holds them."""
    names = sorted(set().union(*own))
    if len(names) > MOST_LABELS:
        raise InputError(
            f"the atlases have {len(names)} different labels in all; give each region "
            "the same number in every atlas"
        )
    for index, member in enumerate(labels if len(own) > 1 else ()):
        if all(own[index].isdisjoint(other) for other in (*own[:index], *own[index + 1 :])):
            batch.warn(f"{member.name} shares no label with another atlas; check their numbering")
    widest = min(names[0], -names[-1] - 1) if names[0] < 0 else names[-1]
    if (dtype := np.min_scalar_type(widest)).kind not in "iu":
        raise InputError(f"the labels run from {names[0]} to {names[-1]}; give smaller numbers")
    return np.array([0, *names], dtype)
