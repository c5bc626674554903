"""`review`: one page on which to check every run of a study by eye."""

import os
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.atomic import check_writable
from parareg.results.contents import RESULT, is_unfinished
from parareg.results.guard import output_path, refuse_replacing
from parareg.results.review_page import is_review
from parareg.settings.rules import checked_flag
from parareg.spectral.ranks import Comm, checked_comm, ending_all_ranks, on_root
from parareg.workflows.batch.members import listed
from parareg.workflows.batch.reviewing import Listed, listed_members, listed_run, write_review
from parareg.workflows.entry import entry_point
from parareg.workflows.sweep.reviewing import listed_runs
from parareg.workflows.sweep.study import MANIFEST, Study

_KINDS = "results, sweeps, series, templates or segmentations"


@entry_point
def review(
    *folders: str | os.PathLike[str],
    output: str | os.PathLike[str],
    overwrite: bool = False,
    ranks: int | str | None = None,
    comm: Comm | None = None,
) -> Path:
    """Write one HTML file that shows every run, the least confident first. Collective.

    Args:
        *folders: Those of results, sweeps, series, templates and segmentations; or one list.
        output: The page, whose name ends in .html. It is also what is returned.
        overwrite: Replace a file that is no review page.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default the world.
    """
    comm, overwrite = checked_comm(comm), checked_flag("overwrite", overwrite)
    path = output_path(output)
    given: list[Any] = listed(folders)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the review is a web page, so {path} must end in .html")
    if not given or not all(isinstance(each, str | os.PathLike) for each in given):
        raise InputError(f"give the folders of {_KINDS}")

    def checked() -> list[Listed]:
        own = [path] * (overwrite or is_review(path))
        refuse_replacing([path], given, own, "choose another name with -o, or add --overwrite")
        return [run for name in dict.fromkeys(map(os.fspath, given)) for run in runs_in(name)]

    with ending_all_ranks(comm):
        runs = on_root(comm, checked)
        check_writable(path, comm)
        write_review(runs, path, comm, None)
    return path


def runs_in(name: str) -> list[Listed]:
    """The runs in the folder of a result or of a batch. Not collective."""
    folder, prefix = Path(name), f"{name.rstrip('/')}/"
    if (folder / RESULT).exists() or is_unfinished(folder):
        return [listed_run(name, folder)]
    if (folder / MANIFEST).exists():
        return listed_runs(Study.of_folder(folder), prefix)
    if not folder.is_dir():
        raise InputError(f"{name} is no folder; give those of {_KINDS}")
    if not (members := listed_members(folder, prefix)):
        raise InputError(f"{name} holds no result, sweep, series, template or segmentation")
    return members
