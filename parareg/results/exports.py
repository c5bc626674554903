"""A result in the forms that other tools take: files, and images in memory. All collective."""

from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.export import write_displacement, write_image, write_warped
from parareg.io.images.objects import library_of, like
from parareg.io.nifti_header import header_for
from parareg.io.source import Wanted
from parareg.io.transforms import write_affine
from parareg.results.contents import DISPLACEMENT, INVERSE, JACOBIAN, LINEAR, LOGARITHMS
from parareg.results.large import LARGE, write_large_exports
from parareg.results.pair_map import PairMap
from parareg.results.pixels import as_exported
from parareg.settings.rules import LOG_JACOBIANS

_IMAGES = (
    "warped",
    "jacobian",
    *LOG_JACOBIANS,
    "foreground",
    "displacement",
    "inverse_displacement",
)
_KINDS = ("nibabel", "SimpleITK", "ants", "array")


def write_exports(pair_map: PairMap, folder: Path, outputs: Collection[str]) -> None:
    """Write those of the `outputs` that the map alone gives, which is all but the report."""
    exported = as_exported(pair_map)
    if pair_map.lazy:
        write_large_exports(pair_map, pair_map.lazy, folder, outputs)
        outputs = [name for name in outputs if name not in LARGE]
    if "warped" in outputs:
        write_warped(folder, *pair_map.placed("warped"))
    for name, file in (("displacement", DISPLACEMENT), ("inverse_displacement", INVERSE)):
        if name in outputs:
            write_displacement(folder / file, *exported.placed(name))
    for name, file in (("jacobian", JACOBIAN), *zip(LOG_JACOBIANS, LOGARITHMS, strict=True)):
        if name in outputs:
            write_image(folder / file, *pair_map.placed(name))
    if "linear_transform" in outputs:
        write_affine(folder / LINEAR, exported.linear, pair_map.comm)


def as_image(pair_map: PairMap, name: str, kind: str | None, given: Any) -> Any:
    """A whole field as one `kind` of image, which by default is that of the `given` input."""
    if name not in _IMAGES:
        raise InputError(f"the image's name must be one of {', '.join(_IMAGES)}, not {name!r}")
    if kind not in (None, *_KINDS):
        raise InputError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
    usual = "nibabel" if pair_map.fixed.kind == "medical" else "array"
    kind = kind or (library_of(given) if library_of(given) in _KINDS else usual)
    field, grid = as_exported(pair_map).placed(name)
    values = field.gather()
    if kind == "array":
        return values
    try:
        library = import_module(kind)
    except ImportError:
        raise InputError(f"kind={kind!r} needs that package; install it") from None
    if kind == "nibabel" and field.components:  # as in displacement.nii.gz
        header = library.Nifti1Header(header_for(grid, values.dtype, vectors=True)[:-4])
        vectors = values.T if grid.x_is_last else np.moveaxis(values, 0, -1)
        return library.Nifti1Image(
            vectors.reshape(header.get_data_shape()), header.get_best_affine(), header
        )
    if kind == "SimpleITK" and field.components:  # Its transforms take no other type.
        values = values.astype(float)
    model = given if library_of(given) == kind else _model(kind, library)
    return like(model, [values], grid, Wanted(), None)


def _model(kind: str, library: Any) -> Any:
    """Any image of a library, since `like` looks only at its class."""
    values = np.zeros((2, 2), np.float32)
    if kind == "nibabel":
        return library.Nifti1Image(values, np.eye(4))
    return (library.from_numpy if kind == "ants" else library.GetImageFromArray)(values)
