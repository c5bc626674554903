"""From the folders of many runs to their review page. Collective, unless it says otherwise."""

import json
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

from parareg.errors import InputError, PararegError
from parareg.io.atomic import write_bytes
from parareg.io.images import Image
from parareg.prepare.notes import Notes
from parareg.results.contents import RESULT, is_unfinished, stored_summary
from parareg.results.large import shown
from parareg.results.reporting import reopened
from parareg.results.result import Result, load
from parareg.results.review_page import REVIEW, Shown, is_review, page_of
from parareg.settings import limits
from parareg.spectral.field import Field
from parareg.spectral.ranks import SELF, Comm, agreed, on_root, unbounded
from parareg.workflows.batch.contents import member_folders, stored_rows


class Listed(NamedTuple):
    """A run that is to be reviewed."""

    shown: Shown  # with no pictures yet
    folder: Path | None  # None if it has no result to draw
    voxels: int = 0
    like_fixed: Path | None = None  # a result whose warped image is this one's fixed image


def listed_run(name: str, folder: Path, status: str = "", message: str = "") -> Listed:
    """A run's entry. A sweep knows its `status` better than its folder does. Not collective."""
    summary = stored_summary(folder)
    if not status and is_unfinished(folder):
        status = "unfinished"
    if status in ("failed", "unfinished", "missing") or "fingerprints" not in summary:
        troubles = [message] * bool(message)
        return Listed(Shown(name, status or "unfinished", troubles, lack="no result"), None)
    status = status or ("irregular" if summary.get("shortfall") else "done")
    said = dict.fromkeys([message, summary.get("shortfall"), *summary.get("doubts", ())])
    stamp = json.dumps([summary["fingerprints"], summary.get("jacobian")])
    match, confidence = summary.get("match", {}).get("after"), summary.get("confidence")
    shown = Shown(name, status, list(filter(None, said)), match, confidence, stamp)
    return Listed(shown, folder, prod(summary["shape"]))


def listed_members(folder: Path, prefix: str = "") -> list[Listed]:
    """The entries of a series, a template or the like, by their numbers. Not collective."""
    rows, found = dict(enumerate(stored_rows(folder))), []
    members = {int(member.name): member for member in member_folders(folder)}
    reference = next((members.get(i) for i, row in rows.items() if row.get("is_reference")), None)
    for index, member in members.items():
        image = f" ({rows[index]['image']})" if index in rows else ""
        entry = listed_run(f"{prefix}{member.name}{image}", member)
        found.append(entry._replace(like_fixed=reference))
    return found


def write_review(runs: Sequence[Listed], path: Path, comm: Comm, most_drawn: int | None) -> None:
    """Write the page, the least confident run first, with pictures of `most_drawn` at most."""
    runs = sorted(runs, key=lambda run: _trust(run.shown))
    drawn = [index for index, run in enumerate(runs) if run.folder][:most_drawn]
    room = max(limits.REVIEW_BYTES // max(len(drawn), 1), limits.FEWEST_PREVIEW_BYTES)
    large = [index for index in drawn if runs[index].voxels > limits.MOST_VOXELS_ALONE]
    small = sorted(set(drawn) - set(large))
    with agreed(comm):
        own = {index: _pictured(runs[index], room, SELF) for index in small[comm.rank :: comm.size]}
    together = {index: _pictured(runs[index], room, comm) for index in large}
    gathered: list[dict[int, Shown]] = unbounded(comm).gather(own) or []
    page = b""
    with agreed(comm):
        if comm.rank == 0:
            pictured = {
                index: each for part in (*gathered, together) for index, each in part.items()
            }
            lack = "'parareg review' draws the runs that are left out here"
            plain = [replace(run.shown, lack=run.shown.lack or lack) for run in runs]
            page = page_of([pictured.get(index, each) for index, each in enumerate(plain)])
    write_bytes(path, page, comm)


def write_own_review(runs: Sequence[Listed], folder: Path, notes: Notes, comm: Comm) -> None:
    """The page that a batch leaves in its folder, unless a file of the user's has its name."""
    path = folder / REVIEW
    if on_root(comm, lambda: path.exists() and not is_review(path)):
        notes.warn(f"{path} is not parareg's, so it stays, and no review page was written")
    else:
        write_review(runs, path, comm, limits.MOST_REVIEWED)


def _trust(run: Shown) -> tuple[int, float]:
    """Results from before there was a confidence go by their doubts, and then by their match."""
    rank = {"failed": 0, "irregular": 1, "outdated": 2, "done": 3}.get(run.status, 4)
    if run.confidence is not None:
        # A segmentation may doubt an atlas's labels although its map is sure.
        return rank, run.confidence - bool(run.troubles)
    return rank, (run.match or 0.0) - bool(run.troubles)


def _pictured(run: Listed, room: int, comm: Comm) -> Shown:
    """The run with its pictures on `comm`'s first rank, or with the reason why it has none."""
    from parareg.analysis.preview import preview_of
    from parareg.results.slices import slices_of

    assert run.folder
    try:
        with warnings.catch_warnings(action="ignore"):  # The run has issued its own.
            result = load(run.folder / RESULT, comm=comm)
            pair_map, binned = shown(result.pair_map, result.summary)
            images = _fixed(run, result, binned), pair_map.placed("warped").field
            slices = slices_of(pair_map, images, result.summary, limits.PREVIEW_SLICES)
    except PararegError as error:
        return replace(run.shown, lack=str(error))
    with agreed(comm):
        return replace(run.shown, pictures=preview_of(slices, room)) if slices else run.shown


def _fixed(run: Listed, result: Result, binned: Callable[[Image], Image]) -> Field | None:
    with suppress(InputError):
        return binned(reopened(result.pair_map, result.summary, "fixed", None)).read()
    with suppress(InputError):
        if run.like_fixed:
            return load(run.like_fixed / RESULT, comm=result.comm).placed("warped").field
    return None
