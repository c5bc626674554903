"""What a reader of maps must know of a series' folder. Nothing here communicates."""

import json
from pathlib import Path
from typing import Any

from parareg.results.contents import FRAME_MAPS, RESULT

SERIES, MEAN = "series.json", "warped_mean"


def holds_series(folder: Path) -> bool:
    """Whether a folder has a map for each frame: one of `series`, or one composed with such."""
    if (folder / RESULT).exists():
        return False
    return (folder / FRAME_MAPS).is_dir() or "fingerprints" in _manifest(folder)


def series_outcome(folder: Path) -> dict[str, Any] | None:
    """The `rows` and the corrected `image` of a series, if it has finished."""
    outcome = _manifest(folder).get("outcome")
    return outcome if isinstance(outcome, dict) and {"rows", "image"} <= outcome.keys() else None


def corrected_frame(result_file: Path) -> tuple[Path, int] | None:
    """The corrected series and the frame's number, if a result is that of a series' frame."""
    number, folder = result_file.parent.name, result_file.parent.parent
    outcome = series_outcome(folder) if number.isdecimal() else None
    return (folder / outcome["image"], int(number)) if outcome else None


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / SERIES).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
