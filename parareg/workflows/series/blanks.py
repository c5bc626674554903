"""Frames that show nothing, as when a shutter was closed. Everything here is collective."""

from parareg.results.folder import claimed
from parareg.results.result import load
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.contents import member_folder
from parareg.workflows.batch.groups import Group
from parareg.workflows.batch.solving import job_result_of
from parareg.workflows.compose import compose
from parareg.workflows.series.frames import Frames


def fill_blanks(frames: Frames, batch: Batch) -> dict[int, JobResult]:
    """Give each blank frame the map of the nearest other frame on the reference's side."""

    def borrow(index: int, group: Group) -> JobResult:
        inward, comm = frames.inward(index), group.comm
        theirs = load(member_folder(batch.folder.path, inward), comm=comm)
        result = compose(theirs, moving=frames.members[index].open(comm), comm=comm, quiet=True)
        result.summary["composed_of"][0]["step"] = f"{inward:04}"
        result.summary["options"] |= {key: batch.request[key] for key in ("no_export", "outputs")}
        result.summary |= {
            "match": dict.fromkeys(("before", "linear", "after"), 0.0),
            "doubts": [f"It is blank, so it was not registered, and has frame {inward}'s map."],
        }
        with claimed(member_folder(batch.folder.path, index), comm) as folder:
            result.write(folder)
        return job_result_of(result)

    return batch.each("blank frames", sorted(frames.blank), borrow, cost=0)
