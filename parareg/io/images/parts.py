"""One frame or one channel of a source, and the brightness of its samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from parareg.errors import InputError
from parareg.io.source import ALPHA, PREMULTIPLIED, RGB, Legend, Source, numbered
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_LUMINANCE = (0.299, 0.587, 0.114)


def one_frame(source: Source, frame: int) -> Source:
    """A time series at one moment."""
    count = len(source.legend.channels) or 1

    def select(level: Source) -> Source:
        def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
            return level.blocks(box, [frame * count + volume for volume in volumes])

        return replace(level, blocks=blocks, frames=1)

    return _at_each_level(source, select)


def one_channel(name: str, source: Source, channel: str) -> Source:
    """A grey image of one channel, which is given by its index or its name."""
    names, is_apart = source.legend.names, bool(source.legend.channels)
    index = _index(name, names or ("0",), channel)

    def select(level: Source) -> Source:
        def blocks(box: Box, frames: Sequence[int]) -> Iterator[Array]:
            if is_apart:
                return level.blocks(box, [frame * len(names) + index for frame in frames])
            return (block[index] for block in level.blocks(box, frames))

        return replace(level, blocks=blocks, legend=replace(level.legend, channels=(), samples=()))

    return _at_each_level(source, select) if names else source


def as_samples(source: Source) -> Source:
    """A source's frames or channels as the samples of one volume."""
    if source.legend.samples:
        return source
    count = source.frames * (len(source.legend.channels) or 1)

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        return (np.stack(list(source.blocks(box, range(count)))) for _ in volumes)

    return replace(source, blocks=blocks, frames=1, legend=Legend(samples=numbered(count)))


def described(names: Sequence[str]) -> str:
    """Channels for a message: each index, with its name if it has one."""
    shown = [own if own == str(i) else f"{i} ({own})" for i, own in enumerate(names)]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:10], "...", shown[-1]])


def is_averaged(samples: Sequence[str]) -> bool:
    """Whether the samples are stains, which have no luminance."""
    shown = [name for name in samples if name not in (ALPHA, PREMULTIPLIED)]
    return tuple(shown[:3]) != RGB and len(shown) not in (0, 1, 3)


def brightness(block: Array, samples: Sequence[str]) -> Array:
    """The luminance of colours or the mean of stains, seen over black, in the block's type."""
    shown = [index for index, name in enumerate(samples) if name not in (ALPHA, PREMULTIPLIED)]
    if is_averaged(samples):
        grey = block[shown].mean(axis=0)
    else:
        colours = block[: min(len(shown), 3)]
        grey = colours[0] if (colours == colours[0]).all() else np.tensordot(_LUMINANCE, colours, 1)
    is_real = block.dtype.kind == "f"
    if ALPHA in samples:
        grey = grey * (
            block[samples.index(ALPHA)] / (1.0 if is_real else np.iinfo(block.dtype).max)
        )
    return np.asarray(grey if is_real else np.rint(grey), block.dtype)


def _index(name: str, names: Sequence[str], channel: str) -> int:
    if channel.isdecimal() and len(channel) < 9 and int(channel) < len(names):
        return int(channel)
    found = [i for i, own in enumerate(names) if own == channel] or [
        i for i, own in enumerate(names) if own.casefold() == channel.casefold()
    ]
    if len(found) != 1:
        problem = "several channels named" if found else "no channel"
        raise InputError(
            f"{name} has {problem} {channel!r}; give --channel one of {described(names)}"
        )
    return found[0]


def _at_each_level(source: Source, select: Callable[[Source], Source]) -> Source:
    levels = None if source.pyramid is None else tuple(map(select, source.pyramid))
    return replace(select(source), pyramid=levels)
