"""Usage: damaged_images.py ROUNDS [KIND ...]

Reads each kind of file, cut short or with bytes of its header changed, under a cap on memory and on
time. Anything but an image or an `InputError` ends it with a traceback, after the case's name.
"""

import faulthandler
import os
import resource
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pydicom
import tifffile

from parareg import InputError
from parareg.io.images import open_image
from parareg.spectral.ranks import WORLD
from support import forms
from support.devices import dicom_file, dicom_series, ome_zarr, speckle

VOLUME, PLANE = speckle((5, 33, 34), "u1"), speckle((33, 34), "u1")
SPARE_BYTES, SECONDS, HEADER_BYTES = 1_500_000_000, 20, 700


def tiff(values=VOLUME, name="a.tif", **settings):
    return tifffile.imwrite(name, values, **settings) or name


KINDS = {
    **{n: lambda n=n: forms.EXACT[n](VOLUME) for n in ("nii", "nifti-2", "hdr", "mgz", "npy")},
    **{n: lambda n=n: forms.EXACT[n](VOLUME) for n in ("hdf5", "nrrd", "metaimage")},
    "png": lambda: forms.EXACT_2D["palette"](PLANE),
    "jpeg": lambda: forms.SIMILAR_2D["jpeg"](PLANE),
    "tiff": lambda: tiff(metadata=None, compression="lzw"),
    "tiles": lambda: tiff(PLANE, tile=(16, 16), compression="zlib", bigtiff=True),
    "imagej": lambda: tiff(imagej=True, metadata={"axes": "ZYX", "spacing": 2, "unit": "um"}),
    "ome-tiff": lambda: tiff(ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 2}),
    "planes": lambda: [tiff(plane, f"z{k}.tif") for k, plane in enumerate(VOLUME)] and ".",
    "dicom": lambda: dicom_series(".", VOLUME),
    "frames": lambda: dicom_file("a", VOLUME, syntax=pydicom.uid.RLELossless, SliceThickness=2),
    "dicom-j2k": lambda: dicom_file("a", PLANE, syntax=pydicom.uid.JPEG2000Lossless),
    "zarr-0.4": lambda: ome_zarr("a.zarr", VOLUME, chunk=64),
    "zarr-0.5": lambda: ome_zarr("a.zarr", VOLUME, chunk=64, version="0.5"),
}


def damaged(content, random):
    if random.random() < 0.3:
        return content[: random.integers(len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    places = random.integers(min(len(content), HEADER_BYTES), size=random.integers(1, 5))
    # Text stays text for the most part, or its parser would end every case at once.
    is_text = content[:1] == b"{" or content.startswith((b"NRRD", b"Object"))
    changed[places] = random.integers(*((45, 58) if is_text else (0, 256)), len(places))
    return changed.tobytes()


def endure(kind, rounds):
    shutil.rmtree(kind, ignore_errors=True)
    Path(kind).mkdir()
    os.chdir(kind)
    name, endings = KINDS[kind](), Counter()
    files = sorted(path for path in Path().rglob("*") if path.is_file() and path.stat().st_size)
    for seed in range(rounds):
        random = np.random.default_rng(seed)
        file = files[random.integers(len(files))]
        whole = file.read_bytes()
        file.write_bytes(damaged(whole, random))
        Path("../case").write_text(f"{kind} {seed}")
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            for _ in open_image(name, WORLD, series=True).frames(colour=True):
                pass
            endings["read"] += 1
        except InputError:
            endings["refused"] += 1
        file.write_bytes(whole)
    os.chdir("..")
    print(kind, endings["read"], endings["refused"], flush=True)


if __name__ == "__main__":
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
    for each in sys.argv[2:] or KINDS:
        endure(each, int(sys.argv[1]))
