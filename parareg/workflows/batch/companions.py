"""The masks and the further images that come with the images of a series or a template.

`--masks` and each `--also` list their files as the command lists its own images.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from parareg.errors import InputError
from parareg.io.images import ImageLike
from parareg.settings import rules
from parareg.settings.further import PAIRS
from parareg.workflows.batch.members import Further, Member, listed

# From the file that holds a whole series, and the flag that named it, to its frames.
Splitter: TypeAlias = Callable[[ImageLike, str], Sequence[ImageLike]]


class Contrast(NamedTuple):
    """One `--also`: another contrast, or labels, of all the images."""

    images: list[ImageLike]
    weight: float
    metric: str


@dataclass(frozen=True)
class Companions:
    """What `--masks` and `--also` gave."""

    masks: list[ImageLike]
    contrasts: list[Contrast]

    @classmethod
    def of(cls, masks: Any, also: Any, options: dict[str, Any]) -> "Companions":
        """Refuse what is wrong with their form. Not collective."""
        if masks is not None and options.get("moving_mask") is not None:
            raise InputError("--masks and --moving-mask both mask each image; give only one")
        given = [] if masks is None else list(map(rules.IMAGE.read, listed([masks])))
        if masks is not None and (not given or any(each is None for each in given)):
            raise InputError(f"--masks must be a path or an array for each image, not {masks!r}")
        if not isinstance(also, list | tuple | None):
            raise _malformed(also)
        return cls(given, [_contrast(entry) for entry in also or ()])

    @property
    def inputs(self) -> list[ImageLike]:
        """All that will be read."""
        return [*self.masks, *(image for each in self.contrasts for image in each.images)]

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of the weights and the metrics. The images have theirs once they are read."""
        return {
            f"weight or metric of further pair {number}": f"{each.weight} {each.metric}"
            for number, each in enumerate(self.contrasts, 1)
        }

    def attached(
        self, members: list[Member], split: Splitter | None = None, *, has_reference: bool = False
    ) -> list[Member]:
        """The members, each with its mask and its further images. Collective.

        If one file held all members, then one file holds their companions, and `split` opens it.
        If the command `has_reference`, each `--also` may begin with an image for that.
        """
        count = 1 if split else len(members)

        def one_each(images: list[ImageLike], flag: str, spare: bool) -> Sequence[ImageLike]:
            if len(images) not in (count, count + spare):
                wanted = "one file with all frames" if split else f"{count}, in the images' order"
                raise InputError(
                    f"{flag} names {len(images)} image{'s' * (len(images) > 1)}; give {wanted}"
                    + ", after any for the reference" * spare
                )
            return split(images[-1], flag) if split else images[-count:]

        masks = one_each(self.masks, "--masks", False) if self.masks else [None] * len(members)
        columns = [(one_each(c.images, "--also", has_reference), c) for c in self.contrasts]
        return [
            replace(
                member,
                mask=masks[index],
                further=tuple(Further(own[index], c.weight, c.metric) for own, c in columns),
            )
            for index, member in enumerate(members)
        ]

    def on_reference(self, reference: Member, count: int) -> Member:
        """The reference with its further images: those before the `count` files, else its own."""
        further = []
        for index, each in enumerate(self.contrasts):
            if len(each.images) > count:
                further.append(Further(each.images[0], each.weight, each.metric))
            elif reference.further:
                further.append(reference.further[index])
            else:
                raise InputError(
                    f"--also names no image for {reference.name}; "
                    "give one that lies on that reference, before those of the frames"
                )
        return replace(reference, further=tuple(further))


def _contrast(entry: Any) -> Contrast:
    """The images of one `--also` end where its weight begins."""
    words = listed(entry) if isinstance(entry, list | tuple) else []
    end = next((place for place, word in enumerate(words) if _is_number(word)), len(words))
    pairs = PAIRS.read([[image, image, *words[end:]] for image in words[:end]])
    if not pairs:
        raise _malformed(entry)
    return Contrast([each.moving for each in pairs], pairs[0].weight, pairs[0].metric)


def _is_number(word: Any) -> bool:
    if isinstance(word, os.PathLike) or not isinstance(word, str | Real):
        return False
    try:
        float(word)
    except ValueError:
        return False
    return True


def _malformed(value: Any) -> InputError:
    expected = PAIRS.expected.replace("FIXED MOVING", "IMAGE [IMAGE ...]")
    return InputError(f"--also must be {expected}, not {value!r:.200}")
