"""Whether a run's folder holds the run that the sweep's file now gives."""

import os
from typing import Any

from parareg.errors import PararegError
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.results.checkpoint import Checkpoint
from parareg.results.contents import CHECKPOINT, SUMMARY, stored_summary
from parareg.results.guard import input_paths, summary_inputs
from parareg.results.identity import Identity
from parareg.spectral.ranks import SELF
from parareg.workflows.pair import read_inputs
from parareg.workflows.sweep.stamps import Stamps, last_change
from parareg.workflows.sweep.study import Run, Study


def other_options(run: Run, study: Study) -> list[str]:
    """How the options of the folder's checkpoint, or else its result, differ. Not collective."""
    folder = study.folder_of(run)
    summary = stored_summary(folder)
    if is_stopped := (folder / CHECKPOINT).exists():
        identity = Checkpoint.read(folder / CHECKPOINT, SELF).identity
    elif "fingerprints" in summary:
        identity = Identity.from_json(summary)
    else:
        return []
    listed = () if "given" in summary else study.given_before.get(run.name, ())
    differences = identity.differences(None, run.options, may_rise=is_stopped)
    return differences + identity.left_out(run.options, listed)


def other_inputs(run: Run, study: Study, summary: dict[str, Any], now: Stamps) -> list[str]:
    """How the files of a finished run differ. They are read only if they may. Not collective."""
    folder = study.folder_of(run)
    stored = Stamps.read(folder, summary)
    if stored and stored.inputs == now.inputs:
        return []
    paths = list(input_paths(run.inputs))
    is_named_alike = paths == list(input_paths(summary_inputs(summary)))
    is_named_alike &= summary["inputs"]["spacing"] == run.pair.get("spacing")
    if is_named_alike and not stored and last_change(run) < (folder / SUMMARY).stat().st_mtime_ns:
        return []
    identity, notes = Identity.from_json(summary), Notes(SELF, quiet=True)
    try:
        request = identity.continued_by(run.request(study.defaults))
        pair = Pair.open(run.sources(SELF), request, notes)
        return identity.differences(read_inputs(pair, request, notes).fingerprints, {})
    except PararegError as error:
        # A study's results may be collected where its images are not.
        is_elsewhere = is_named_alike and not all(map(os.path.exists, paths))
        return [] if is_elsewhere else [f"its images cannot be compared: {error}"]
