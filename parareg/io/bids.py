"""The names that fMRIPrep gives the transforms between a subject's T1w image and a template."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from parareg.errors import InputError
from parareg.version import __version__

DESCRIPTION = "dataset_description.json"
_LABEL = "[A-Za-z0-9+]+"


class Names(NamedTuple):
    """The files of a map and of its inverse, within the derivatives' folder."""

    forward: Path
    inverse: Path
    warnings: list[str]


def names_for(fixed: str, moving: str, given: dict[str, str | None]) -> Names:
    """`given` has the subject, the session and the space, where the images' names lack them."""
    for key, label in given.items():
        if label is not None and not (isinstance(label, str) and _bare(label)):
            raise InputError(
                f"--{key} must be letters and digits, as BIDS labels are, not {label!r}"
            )
    fixed, moving = Path(fixed).name, Path(moving).name
    # The template is usually the fixed image, but its name may show that it is not.
    is_swapped = bool(_entity(fixed, "sub") or _entity(moving, "tpl")) and not (
        _entity(moving, "sub") or _entity(fixed, "tpl")
    )
    scan, template = (fixed, moving) if is_swapped else (moving, fixed)
    labels = {
        "subject": _entity(scan, "sub"),
        "session": _entity(scan, "ses"),
        "space": _entity(template, "tpl") or _entity(template, "space"),
    } | {key: _bare(label) for key, label in given.items() if label}
    warnings = []
    for key, name in (("subject", scan), ("space", template)):
        if not labels[key]:
            labels[key] = "".join(re.findall(_LABEL, name.partition(".")[0])) or "unknown"
            warnings.append(
                f"the images' names give no {key}, so it is called {labels[key]}; "
                f"to name it, give --{key}"
            )
    owner = [f"sub-{labels['subject']}", *[f"ses-{labels['session']}"] * bool(labels["session"])]
    # In the mode "image", a file from A to B warps A's images to B, so it moves B's points to A.
    to_template, to_scan = (
        Path(*owner, "anat", f"{'_'.join(owner)}_from-{start}_to-{end}_mode-image_xfm.h5")
        for start, end in (("T1w", labels["space"]), (labels["space"], "T1w"))
    )
    if to_template == to_scan:
        raise InputError("the template's space cannot be called T1w; name it with --space")
    return (
        Names(to_scan, to_template, warnings)
        if is_swapped
        else Names(to_template, to_scan, warnings)
    )


def description() -> bytes:
    """The file that marks a folder as BIDS derivatives."""
    stated = {
        "Name": "Spatial normalisation by parareg",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "parareg", "Version": __version__}],
    }
    return (json.dumps(stated, indent=2) + "\n").encode()


def _entity(name: str, key: str) -> str | None:
    found = re.search(rf"(?:^|_){key}-({_LABEL})", name)
    return found[1] if found else None


def _bare(label: str) -> str | None:
    """A label without the key that users often type before it; None if it is no label."""
    found = re.fullmatch(rf"(?:sub-|ses-|tpl-|space-)?({_LABEL})", label)
    return found[1] if found else None
