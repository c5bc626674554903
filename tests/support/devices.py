"""Files as scanners and microscopes write them, made with their formats' own libraries."""

from pathlib import Path

import numpy as np
import pydicom
import zarr
from pydicom.uid import generate_uid

from parareg.analysis.points import transform

AXIAL = (1, 0, 0, 0, 1, 0)


def dicom_file(path, pixels, shown="MONOCHROME2", bits=None, syntax=None, **tags):
    """One file. `pixels` are ([frames,] rows, columns[, colours]); a tag of None is left out."""
    made = pydicom.Dataset()
    stated = {
        "SOPClassUID": pydicom.uid.CTImageStorage,
        "SOPInstanceUID": generate_uid(),
        "SeriesInstanceUID": "1.2.3",
        "Modality": "CT",
        "PixelSpacing": [1, 1],
        "ImageOrientationPatient": list(AXIAL),
    }
    for name, value in (stated | tags).items():
        if value is not None:
            setattr(made, name, value)
    made.set_pixel_data(pixels, shown, bits or 8 * pixels.itemsize, generate_instance_uid=False)
    if syntax:
        made.compress(syntax, generate_instance_uid=False)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    made.save_as(path, enforce_file_format=True)
    return str(path)


def decimals(numbers):
    return [f"{number:.6f}" for number in np.ravel(numbers)]


def dicom_series(folder, slices, corners=None, name="{}.dcm", **tags):
    """A file per slice, named in no order. A tag may be a function of the slice's index."""
    for k, pixels in enumerate(slices):
        own = {key: value(k) if callable(value) else value for key, value in tags.items()}
        corner = decimals((0, 0, k) if corners is None else corners[k])
        own = {"ImagePositionPatient": corner, "InstanceNumber": k + 1} | own
        dicom_file(Path(folder, name.format(k * 37 % 101)), pixels, **own)
    return str(folder)


def functional_groups(**groups):
    """One item of an enhanced file's groups, from each sequence's tags."""
    item = pydicom.Dataset()
    for sequence, tags in groups.items():
        inner = pydicom.Dataset()
        for name, value in tags.items():
            setattr(inner, name, value)
        setattr(item, sequence, [inner])
    return item


def ome_zarr(
    path, levels, axes="zyx", scale=1, offset=0, unit="millimeter", version="0.4", names=(), chunk=8
):
    """`levels` are arrays from the finest, or just one. `scale` and `offset` are the finest's."""
    levels = levels if isinstance(levels, list) else [levels]
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    kinds = {"t": {"type": "time", "unit": "millisecond"}, "c": {"type": "channel"}}
    space = {"type": "space"} | ({"unit": unit} if unit else {})
    datasets = []
    for index, values in enumerate(levels):
        group.create_array(f"s{index}", data=values, chunks=(chunk,) * values.ndim)
        ratio = np.divide(levels[0].shape, values.shape)
        steps = [
            {"type": "scale", "scale": (ratio * scale).tolist()},
            {"type": "translation", "translation": (offset + (ratio - 1) / 2 * scale).tolist()},
        ]
        datasets.append({"path": f"s{index}", "coordinateTransformations": steps})
    image = {"axes": [{"name": a} | kinds.get(a, space) for a in axes], "datasets": datasets}
    stated = {"multiscales": [image], "omero": {"channels": [{"label": n} for n in names]}}
    image |= {} if version == "0.5" else {"version": version}
    group.attrs.update({"ome": {"version": version} | stated} if version == "0.5" else stated)
    return str(path)


def places(geometry):
    """The (d, ...) world points of a grid's cells."""
    return transform(geometry.matrix, np.indices(geometry.shape, float))


def speckle(shape, dtype="u2", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)
