"""When DICOM frames were taken: their order, and the time between them."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from parareg.io.images.dicom.tags import Tags, listed, number
from parareg.io.units import even_step

_SHORTEST_CYCLE = 50  # Trigger times that span fewer milliseconds than this only jitter.
_CLOCK_DRIFT = 0.02  # The clock may differ by this share from the repetition time that it follows.


class Moment(NamedTuple):
    """All that may order a frame in time, with 0 for what is not stated. Times are milliseconds."""

    position: float
    cardiac_phase: float
    trigger: float
    elapsed: float
    acquisition: float
    clock: float
    instance: float
    frame: int

    @classmethod
    def of(cls, tags: Tags, frame: int) -> "Moment":
        """The moment that a frame's tags state."""
        position = tags.number("TemporalPositionIndex") or tags.number("TemporalPositionIdentifier")
        return cls(
            position or 0,
            tags.number("NominalCardiacTriggerDelayTime") or 0,
            tags.number("TriggerTime") or 0,
            tags.number("FrameReferenceTime") or 0,
            tags.number("AcquisitionNumber") or 0,
            _clock(tags),
            tags.number("InstanceNumber") or 0,
            frame,
        )

    @property
    def in_series(self) -> tuple[float, ...]:
        """The part that tells frames apart. The rest differs among one volume's slices too."""
        return self.position, self.cardiac_phase, self.trigger, self.elapsed


def in_order(moments: Collection[Moment]) -> list[Moment]:
    """The frames at one position, from the first.

    The trigger time orders the phases of a cine. With one frame per heartbeat it only jitters.
    """
    if _is_cine(moments):
        return sorted(moments)
    return sorted(moments, key=lambda each: (each._replace(trigger=0), each.trigger))


def frame_seconds(moments: Sequence[Moment], tags: Tags) -> float | None:
    """The time between ordered frames; None if it is uneven, or if nothing states it."""
    stated = tags.number("TemporalResolution")
    # A single-shot echo-planar scan takes one volume per repetition, unless it waits for a pulse.
    is_planar = "EP" in listed(tags.get("ScanningSequence"))
    is_planar |= tags.get("EchoPlanarPulseSequence") == "YES"
    repetition = tags.number("RepetitionTime")
    if is_planar and tags.get("MRAcquisitionType") != "3D":
        stated = repetition or stated
    for clock in ("cardiac_phase", "trigger", "elapsed", "clock"):
        times = [getattr(each, clock) for each in moments]
        if len(set(times)) == 1 or (clock == "trigger" and not _is_cine(moments)):
            continue
        mean = (times[-1] - times[0]) / (len(times) - 1)
        agreeing = (each for each in (stated, repetition) if each)
        step = next((each for each in agreeing if abs(mean - each) < _CLOCK_DRIFT * each), None)
        step = step or even_step(times)
        return round(step / 1e3, 9) if step else None
    return stated / 1e3 if stated and stated > 0 and len(moments) > 1 else None


def film_times(header: Any, count: int) -> list[float] | None:
    """The milliseconds at each frame of a film, all 0 if they are unknown; None for a stack."""
    steps = [number(each) or 0 for each in listed(header.get("FrameTimeVector"))]
    rate = number(header.get("CineRate"))
    step = number(header.get("FrameTime"))
    if not step and len(steps) == count and any(steps):
        return list(np.cumsum(steps))
    step = step or max(steps, default=0) or (rate and 1e3 / rate)
    if step or "TimeSliceVector" in header or header.get("Modality") in ("US", "XA", "RF"):
        return [frame * (step or 0) for frame in range(count)]
    return None


def _is_cine(moments: Collection[Moment]) -> bool:
    gaps = np.diff(sorted(each.trigger for each in moments))
    return bool(gaps.sum() >= _SHORTEST_CYCLE and gaps.min() > gaps.mean() / 4)


def _clock(tags: Tags) -> float:
    """The date and the time of day, so that a scan may run past midnight."""
    stamp = str(tags.get("FrameAcquisitionDateTime") or tags.get("AcquisitionDateTime") or "")
    day, time = stamp[:8], stamp[8:]
    if not time:
        day, time = str(tags.get("AcquisitionDate")), str(tags.get("AcquisitionTime"))
    if not (found := re.match(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?", time)):
        return 0
    hours, minutes, seconds = map(float, found.groups("0"))
    with suppress(ValueError):
        hours += 24 * (date.fromisoformat(day) - date(2000, 1, 1)).days
    return 1e3 * (3600 * hours + 60 * minutes) + 1e3 * seconds
