"""Seeded transforms of SimpleITK's, over a patch of the world about the origin."""

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation


def turn(rng, ndim, degrees=20):
    axis = rng.normal(size=3) if ndim == 3 else np.array([0, 0, 1.0])
    angle = np.radians(rng.uniform(-degrees, degrees))
    return Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()[:ndim, :ndim]


def grid(rng, ndim, values=None):
    """An oblique, flipped image of unequal voxels, about 60 mm wide."""
    shape = np.array([15, 12, 13][:ndim])
    image = sitk.Image(shape.tolist(), sitk.sitkUInt8) if values is None else values(shape[::-1])
    axes = turn(rng, ndim, 40) * [1, -1, 1][:ndim]
    image.SetSpacing((60 / shape).tolist())
    image.SetDirection(axes.ravel().tolist())
    image.SetOrigin((-axes @ (60 / shape * (shape - 1) / 2)).tolist())
    return image


def field(rng, ndim, size=2.0):
    """A smooth displacement of up to `size` mm that is zero on the rim, as ANTs' are."""

    def values(shape):
        x = np.stack(np.meshgrid(*(np.linspace(0, np.pi, n) for n in shape), indexing="ij"), -1)
        waves = np.cos(x @ rng.normal(size=(ndim, ndim)) + rng.uniform(0, 6, ndim))
        return sitk.GetImageFromArray(size * waves * np.sin(x).prod(-1)[..., None], isVector=True)

    return grid(rng, ndim, values)


def transform(kind, rng, ndim):
    shift, centre = rng.uniform(-3, 3, (2, ndim)).tolist()
    if kind == "field":
        return sitk.DisplacementFieldTransform(field(rng, ndim))
    if kind == "spline":
        spline = sitk.BSplineTransformInitializer(grid(rng, ndim), [3, 2, 1][:ndim])
        spline.SetParameters(rng.uniform(-2, 2, spline.GetNumberOfParameters()).tolist())
        return spline
    if kind == "shift":
        return sitk.TranslationTransform(ndim, shift)
    if kind == "affine":
        matrix = turn(rng, ndim) + rng.uniform(-0.1, 0.1, (ndim, ndim))
        return sitk.AffineTransform(matrix.ravel().tolist(), shift, centre)
    made = getattr(sitk, f"{kind.title()}{ndim}DTransform")()  # euler or similarity
    made.SetCenter(centre)
    made.SetParameters(
        (made.GetParameters() + rng.uniform(-0.1, 0.1, made.GetNumberOfParameters())).tolist()
    )
    return made


def moved(itk_transform, points):
    """(n, d) points under a transform."""
    return np.array([itk_transform.TransformPoint(point) for point in np.asarray(points).tolist()])
