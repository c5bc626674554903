"""The ways in which users' files come. Each form writes one image, and returns its name.

The image is given as unsigned bytes, on ITK's axes with voxels of `SIDE` mm from the origin.
"""

import locale
from pathlib import Path

import h5py
import nibabel
import numpy as np
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy import ndimage

from support.images import LPS, nifti, oblique

SIDE = 2.0
CLEAN = LPS @ np.diag([SIDE, SIDE, SIDE, 1])


def _nifti(name="a.nii.gz", change=np.copy, matrix=CLEAN, kind=nibabel.Nifti1Image, **header):
    def write(values):
        image = nifti(change(values), matrix, kind)
        for field, value in header.items():
            image.header[field] = value
        kind(image.dataobj, None, image.header).to_filename(name)
        return name

    return write


def _itk_image(values, side=SIDE):
    image = sitk.GetImageFromArray(values.T)
    image.SetSpacing([side] * values.ndim)
    return image


def _itk(name):
    return lambda values: sitk.WriteImage(_itk_image(values), name) or name


def _picture(name, change=lambda picture: picture, **settings):
    return lambda values: change(Image.fromarray(values.T)).save(name, **settings) or name


def _palette(picture):
    reversed_indices = Image.fromarray(255 - np.asarray(picture)).convert("P")
    reversed_indices.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    return reversed_indices


def _turned_exif():
    exif = Image.Exif()
    exif[274] = 6
    return exif


def hdf5(values):
    with h5py.File("a.h5", "w") as file:
        file["other"], file["scans/t1"] = [1], values
    return "a.h5:/scans/t1"


def big_endian(values):
    header = nifti(values.astype("i2"), CLEAN).header.as_byteswapped(">")
    nibabel.Nifti1Image(values.astype(">i2"), None, header).to_filename("a.nii")
    return "a.nii"


def scaled(values):
    image = nifti(200 - 2 * values.astype("i2"), CLEAN)
    image.header.set_slope_inter(-0.5, 100)
    image.to_filename("a.nii")
    return "a.nii"


def dicom(values, folder="series"):
    Path(folder).mkdir()
    planes = values.reshape(*values.shape[:2], -1).astype("i2")
    writer, before = sitk.ImageFileWriter(), locale.setlocale(locale.LC_ALL)
    writer.KeepOriginalImageUIDOn()
    for k in range(planes.shape[2]):
        plane = _itk_image(planes[..., k])
        tags = {
            "0008|0060": "MR",
            "0020|000d": "1.2.3",
            "0020|000e": "1.2.3.4",
            "0020|0032": f"0\\0\\{SIDE * k}",
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        for tag, text in tags.items():
            plane.SetMetaData(tag, text)
        writer.SetFileName(f"{folder}/{k * 7 % 101}.dcm")  # names are in no order
        writer.Execute(plane)
    locale.setlocale(locale.LC_ALL, before)  # the writer leaves it at ASCII
    return folder


def nrrd_in_microns(values):
    sitk.WriteImage(_itk_image(values, 1000 * SIDE), "a.nrrd")
    with open("a.nrrd", "r+b") as file:
        units = b"space units:" + b' "microns"' * values.ndim + b"\nencoding:"
        content = file.read().replace(b"encoding:", units, 1)
        file.seek(0)
        file.write(content)
    return "a.nrrd"


def reordered(values):
    """The first two axes swapped, and one of them flipped."""
    index = np.eye(4)[[1, 0, 2, 3]] @ np.diag([-1.0, 1, 1, 1])
    index[1, 3] = values.shape[1] - 1
    return _nifti(change=lambda v: v.swapaxes(0, 1)[::-1], matrix=CLEAN @ index)(values)


def _regridded(shape, matrix_for):
    def write(values):
        matrix = matrix_for(shape, (CLEAN @ [*(np.array(values.shape) - 1) / 2, 0, 1])[:3])
        index = (np.linalg.inv(CLEAN) @ matrix)[np.ix_([0, 1, 3], [0, 1, 3])]
        moved = ndimage.affine_transform(values.astype("f"), index, output_shape=shape)
        return _nifti(matrix=matrix)(np.maximum(moved, 0))

    return write


def _spoilt(values):
    values = values.astype("f")
    values[tuple(np.argwhere(values > 50)[::1500].T)] = 1e5
    return values


_SHEAR = np.eye(4) + 1e-3 * np.eye(4, k=1)
_SHIFTED_ROW = (CLEAN[0] + [0, 0, 0, 30]).tolist()

# These hold the very same values at the very same places, in 2D and in 3D.
EXACT = {
    "nii": _nifti("a.nii"),
    "nifti-2": _nifti(kind=nibabel.Nifti2Image),
    "hdr": _nifti("a.hdr", kind=nibabel.Nifti1Pair),
    "img": _nifti("a.img", kind=nibabel.Nifti1Pair),
    "mgz": lambda v: nibabel.MGHImage(np.atleast_3d(v), CLEAN).to_filename("a.mgz") or "a.mgz",
    "tiff-16": lambda v: tifffile.imwrite("a.tif", v.T.astype("u2")) or "a.tif",
    "npy": lambda v: np.save("a.npy", v) or "a.npy",
    "hdf5": hdf5,
    "nrrd": _itk("a.nrrd"),
    "metaimage": _itk("a.mha"),
    "dicom": dicom,
    "big-endian": big_endian,
    "float64": _nifti(change=np.float64),
    "int64": _nifti(change=np.int64),
    "scl-slope": scaled,
    "trailing-axes": _nifti(change=lambda v: v.reshape([*v.shape, 1, 1, 1][:5])),
    "odd-name": _nifti("Café scan 1.NII.GZ"),
    "reordered": reordered,
    "microns": _nifti(matrix=np.diag([1e3, 1e3, 1e3, 1]) @ CLEAN, xyzt_units=3),
    "metres": _nifti(matrix=np.diag([1e-3, 1e-3, 1e-3, 1]) @ CLEAN, xyzt_units=1),
    "nrrd-microns": nrrd_in_microns,
    "qform-wins": _nifti(sform_code=2, srow_x=_SHIFTED_ROW),
    "sform-wins": _nifti(qoffset_x=30),
    "no-orientation": _nifti(qform_code=0, sform_code=0),
}
EXACT_2D = {
    "png": _picture("a.PNG"),
    "png-16": _picture("a.png", lambda picture: Image.fromarray(np.asarray(picture, "u2"))),
    "tiff-lzw": _picture("a.tiff", compression="tiff_lzw"),
    "rgb": _picture("a.png", lambda picture: picture.convert("RGB")),
    "alpha": _picture("a.png", lambda picture: picture.convert("RGBA")),
    "palette": _picture("a.png", _palette),
    "exif": _picture("a.png", lambda picture: picture.rotate(90, expand=True), exif=_turned_exif()),
    "one-slice-volume": _nifti(change=np.atleast_3d),
}
# These show the same 2D anatomy in other values, or on another grid.
SIMILAR_2D = {
    "jpeg": _picture("a.jpg", quality=95),
    "sheared-sform": _nifti(matrix=CLEAN @ _SHEAR, qform_code=0),
    "wider-view": _regridded((200, 240), lambda s, c: oblique(s, (2, 2, 2), (0, 0, 0), c)),
    "finer-oblique": _regridded((230, 200), lambda s, c: oblique(s, (1.5, -1.7, 2), centre=c)),
    "ct-offset": _nifti(change=lambda v: v.astype("i2") - 1024),
    "tiny-values": _nifti(change=lambda v: v * np.float32(1e-12)),
    "hot-voxels": _nifti(change=_spoilt),
    "nan-background": _nifti(change=lambda v: np.where(v > 0, v, np.float32("nan"))),
    "bright-background": _nifti(change=lambda v: np.where(v > 0, v, np.uint8(255))),
}
