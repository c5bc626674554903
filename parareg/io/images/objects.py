"""Images that other Python libraries hold: opened with their geometry, and made to match.

A library is told by its objects' module, so none is imported for another's sake.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS, Geometry
from parareg.io.images.arrays import channel_axis_of, open_array
from parareg.io.images.nifti import oriented_by, with_further_axes
from parareg.io.nifti_header import file_axes, geometry_at, geometry_of, header_for
from parareg.io.oriented import IN_ITK
from parareg.io.source import Legend, Source, Wanted, colour_names, numbered
from parareg.io.units import frame_interval
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_SCALAR = Wanted(ndim=32)  # an array with no axis of channels


def open_object(name: str, given: Any, wanted: Wanted) -> Source:
    """An image of nibabel, SimpleITK, ANTsPy or Pillow, an OME-Zarr group, or any array."""
    match library_of(given):
        case "nibabel" if hasattr(given, "affine"):
            return _of_nibabel(name, given, wanted)
        case "SimpleITK" if hasattr(given, "GetDirection"):
            values = sys.modules["SimpleITK"].GetArrayViewFromImage(given).T
            placement = itk_placement(given.GetDirection(), given.GetSpacing(), given.GetOrigin())
            samples = given.GetNumberOfComponentsPerPixel()
            source = _placed(name, values, 0 if samples > 1 else None, placement, owner=given)
            return replace(source, frame_seconds=itk_frame_seconds(given.GetSpacing()))
        case "ants" if hasattr(given, "direction"):
            placement = itk_placement(given.direction, given.spacing, given.origin)
            source = _placed(name, given.numpy(), -1 if given.components > 1 else None, placement)
            return replace(source, frame_seconds=itk_frame_seconds(given.spacing))
        case "PIL":
            from parareg.io.images.pictures import of_pillow

            return of_pillow(name, given, wanted)
        case "zarr" if not hasattr(given, "shape"):
            from parareg.io.images.ome_zarr import of_node

            return of_node(name, given, wanted)
    if (array := _as_array(given)) is None:
        raise InputError(
            f"{name} must be a path, an array, or an image of nibabel, SimpleITK or ANTsPy, "
            f"not {type(given).__name__}"
        )
    return open_array(name, array, wanted)


def is_array(given: Any) -> bool:
    """Whether an input is a bare array, lazy or not."""
    return library_of(given) not in _LIBRARIES and (
        hasattr(given, "__array__") or hasattr(given, "shape") or isinstance(given, list | tuple)
    )


def keeps_channels(given: Any) -> bool:
    """Whether `like` gives an input's channels back."""
    return is_array(given) or library_of(given) in ("SimpleITK", "ants")


def like(
    given: Any, frames: list[Array], geometry: Geometry, wanted: Wanted, seconds: float | None
) -> Any:
    """Whole frames, each with any channels first, as the kind of object that was given."""
    library, has_channels = library_of(given), frames[0].ndim > geometry.ndim
    if library not in _LIBRARIES:
        values = frames[0] if len(frames) == 1 else np.stack(frames, axis=-1)
        axis = channel_axis_of("", _as_array(given), wanted) if is_array(given) else None
        return np.moveaxis(values, 0, -1 if axis is None else axis) if has_channels else values
    geometry = geometry.as_exported
    shape, placement = file_axes(geometry)
    if len(frames) > 1:
        shape = (*shape, 1)[:3]
    # On ITK's axes, then the frames, then the channels.
    last = [np.moveaxis(frame, 0, -1) if has_channels else frame[..., None] for frame in frames]
    last = [each.swapaxes(0, -2) if geometry.x_is_last else each for each in last]
    values = np.stack([each.reshape(*shape, -1) for each in last], axis=-2)
    values = values if len(frames) > 1 else values[..., 0, :]
    values = values if has_channels else values[..., 0]
    if library == "nibabel":
        return _as_nibabel(given, values, geometry, len(frames), seconds)
    size, kept = values.ndim - has_channels, len(shape)
    axes, origin = np.diag([1.0, 1.0, 1.0, seconds or 1.0][:size]), np.zeros(size)
    axes[:kept, :kept], origin[:kept] = placement[:kept, :kept], placement[:kept, 3]
    spacing = np.linalg.norm(axes, axis=0)
    if library == "ants":
        return sys.modules["ants"].from_numpy(
            values, tuple(origin), tuple(spacing), axes / spacing, has_components=has_channels
        )
    reversed_axes = np.moveaxis(values.T, 0, -1) if has_channels else values.T
    image = sys.modules["SimpleITK"].GetImageFromArray(reversed_axes, isVector=has_channels)
    image.SetOrigin(origin.tolist())
    image.SetSpacing(spacing.tolist())
    image.SetDirection((axes / spacing).ravel().tolist())
    return image


def with_intent(image: Any, geometry: Geometry, legend: Legend) -> Any:
    """nibabel's NIfTI series of components, as the vectors or tensors that `legend` describes."""
    nibabel, values = sys.modules["nibabel"], np.asarray(image.dataobj)[:, :, :, None]
    stated = header_for(geometry.as_exported, values.dtype, values.shape[-1], legend=legend)
    header = nibabel.Nifti1Header(stated[:-4])
    return type(image).from_image(nibabel.Nifti1Image(values, header.get_best_affine(), header))


def itk_placement(direction: Any, spacing: Any, origin: Any) -> Array:
    """The 4x4 LPS matrix of an image of two to four axes, from ITK's three descriptions."""
    size, kept = len(spacing), min(len(spacing), 3)
    axes = np.reshape(direction, (size, size)) * spacing
    placement = np.eye(4)
    placement[:kept, :kept], placement[:kept, 3] = axes[:kept, :kept], origin[:kept]
    return placement


def itk_frame_seconds(spacing: Sequence[float]) -> float | None:
    """The time between frames, which ITK keeps as the spacing of a fourth axis."""
    return frame_interval(spacing[3]) if len(spacing) > 3 else None


_LIBRARIES = ("nibabel", "SimpleITK", "ants")


def library_of(given: Any) -> str:
    """The package of an object's class, or of a base of it that we know."""
    packages = [kind.__module__.partition(".")[0] for kind in type(given).__mro__]
    found = next((each for each in packages if each in (*_LIBRARIES, "PIL", "zarr")), "")
    return "" if found == "nibabel" and not hasattr(given, "affine") else found  # an array proxy


def _as_array(given: Any) -> Any:
    """A lazy array as it is, so that it is never read whole."""
    if isinstance(getattr(given, "dtype", None), np.dtype) and hasattr(given, "__getitem__"):
        return given
    return np.asarray(given) if is_array(given) else None


class _Scaled:
    """nibabel's proxy of a file, which states the stored type but gives scaled values."""

    def __init__(self, proxy: Any) -> None:
        self._proxy, self.shape = proxy, proxy.shape
        self.dtype = self[(slice(0, 1),) * len(self.shape)].dtype

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(self._proxy[index])


def _of_nibabel(name: str, given: Any, wanted: Wanted) -> Source:
    header, is_bound = given.header, wanted.oriented and len(given.shape) == 5
    oriented = oriented_by(header) if is_bound and "intent_code" in header else None
    axes = Wanted(channel_axis=4) if oriented else _SCALAR
    source = open_array(name, _Scaled(given.dataobj), axes)
    stored = header.get_best_affine()
    affine, is_nifti = stored if given.affine is None else given.affine, "srow_x" in header
    if is_nifti and np.allclose(affine, stored, atol=1e-5):  # as its file would be read
        source.geometry = geometry_of(name, header, given.shape[:3], source.warnings)
    else:
        source.geometry = geometry_at(given.shape[:3], RAS_TO_LPS @ affine)
    if oriented:
        source.legend = replace(source.legend, oriented=oriented)
    elif "pixdim" in header:
        source = with_further_axes(name, source, header, source.frames, 1, wanted)
    elif "tr" in header:
        source.frame_seconds = frame_interval(header["tr"], "ms")
    return replace(source, format="nibabel image", sized_by="its header")


def _as_nibabel(
    given: Any, values: Array, geometry: Geometry, frames: int, seconds: float | None
) -> Any:
    nibabel = sys.modules["nibabel"]
    header = nibabel.Nifti1Header(header_for(geometry, values.dtype, frames, seconds)[:-4])
    if isinstance(given, nibabel.Nifti1Pair):
        if frames > 1:
            header["pixdim"][4] = given.header["pixdim"][4]
            header["xyzt_units"] = header["xyzt_units"] & 7 | given.header["xyzt_units"] & 56
        return type(given).from_image(nibabel.Nifti1Image(values, header.get_best_affine(), header))
    made = type(given)(values, RAS_TO_LPS @ file_axes(geometry)[1])
    if frames > 1 and len(steps := given.header.get_zooms()) > 3:
        made.header.set_zooms((*made.header.get_zooms()[:3], steps[3]))
    return made


def _placed(
    name: str, values: Array, channel_axis: int | None, placement: Array, owner: Any = None
) -> Source:
    """An array on ITK's axes. It may be a view of `owner`'s memory."""
    wanted = _SCALAR if channel_axis is None else Wanted(channel_axis=channel_axis)
    plain, shape = open_array(name, values, wanted), list(values.shape)
    count = 1 if channel_axis is None else shape.pop(channel_axis)

    def blocks(box: Box, frames: Sequence[int], _: Any = owner) -> Iterator[Array]:
        return plain.blocks(box, frames)

    is_colour = count == 3 or (count == 4 and values.dtype == np.uint8)
    samples = colour_names(count) if is_colour else numbered(count)
    legend = Legend(samples=samples, oriented=IN_ITK if samples else None)
    geometry = geometry_at(tuple(shape[:3]), placement)
    return replace(plain, geometry=geometry, blocks=blocks, legend=legend, sized_by="its header")
