"""What result.h5 and checkpoint.h5 share: the format version, and fields placed in the world."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.hdf5 import StoredFile, write_file
from parareg.io.lazy import Lazy
from parareg.io.placed import Placed
from parareg.spectral.ranks import Array, Comm
from parareg.version import __version__

FORMAT_VERSION = 3


def file_attributes(fields: Mapping[str, Placed | Lazy]) -> dict[str, dict[str, Any]]:
    """The attributes of the file, and of each field in it."""
    placements = {name: {"voxel_to_world": each.geometry.matrix} for name, each in fields.items()}
    return {"/": {"format_version": FORMAT_VERSION, "version": __version__}, **placements}


def write_store(
    path: Path,
    fields: Mapping[str, Placed | Lazy],
    linear: Array,
    texts: Mapping[str, Any],
    comm: Comm,
) -> None:
    """Write result.h5, with the `texts` as JSON. Collective."""
    write_file(
        path,
        comm,
        {name: each.field if isinstance(each, Placed) else each for name, each in fields.items()},
        attributes=file_attributes(fields),
        arrays={"linear_transform": linear},
        texts={name: json.dumps(content) for name, content in texts.items()},
    )


def require_format(stored: StoredFile, path: Path) -> None:
    """Refuse a file that this version cannot be sure to read rightly."""
    version = stored.attributes().get("format_version")
    if version is None:
        raise InputError(
            f"{path} has no format version, so parareg did not write it; if it is another "
            "tool's transform, make a result of it with parareg compose"
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
            f"parareg {__version__} reads; upgrade parareg"
        )
