"""The transforms of Slicer, SPM, FSL, FreeSurfer, AFNI and BIDS, against their own libraries."""

from pathlib import Path

import h5py
import nibabel
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import flirt, fnirt, nonlinear, x5
from nibabel.affines import apply_affine

import parareg
from parareg import InputError
from parareg.io.images import open_image
from parareg.io.transforms import Context, read_transform
from parareg.results.links import link_of
from support import transforms
from support.damage import require_read_or_refused
from support.images import LPS, nifti, oblique, once, save

pytestmark = pytest.mark.usefixtures("folder")
SHAPE, FLIP = (9, 8, 7), np.array([-1, -1, 1])
CELLS = np.moveaxis(np.indices(SHAPE), 0, -1)
MATRIX = np.array([[1.1, 0.1, 0, 4], [-0.1, 0.9, 0.05, -3], [0, 0.1, 1, 2], [0, 0, 0, 1]])  # RAS
WAVES = np.sin(CELLS[..., ::-1] / 2) / 2


@pytest.fixture(params=[(1, 1), (1, -1), (-1, 1)], ids=["right", "right-left", "left-right"])
def context(request, comm, folder):
    """f.nii and m.nii, on oblique grids of each handedness."""
    fixed, moving = request.param
    save("f.nii", np.ones(SHAPE, "u1"), oblique(SHAPE, (2 * fixed, 1.5, 3)))
    save("m.nii", np.ones((5, 6, 7), "u1"), oblique((5, 6, 7), (moving, 2, 1), (-8, 12, 5)))
    return Context(None, *(open_image(name, comm).geometry for name in ("f.nii", "m.nii")))


def starts():
    """The RAS positions of the fixed voxels."""
    return apply_affine(nibabel.load("f.nii").affine, CELLS)


def moved(name, points, comm, context=None):
    """RAS points under a file's transform."""
    listed = (points * FLIP).reshape(-1, 3).T
    for part in read_transform(name, 3, comm, context):
        listed = link_of(part).forward()(listed)
    return listed.T.reshape(points.shape) * FLIP


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["field", "spline"])
def test_slicers_inverted_transform_undoes_the_one_that_it_stores(comm, kind):
    rng = np.random.default_rng(0)
    theirs, points = transforms.transform(kind, rng, 3), rng.uniform(-9, 9, (20, 3))

    def write():
        sitk.WriteTransform(theirs, "a.h5")
        with h5py.File("a.h5", "r+") as file:
            name = file["TransformGroup/0/TransformType"]
            name[0] = b"Inverse" + name[0]

    once(write)
    ends = transforms.moved(theirs, points)
    assert np.abs(ends - points).max() > 0.2
    np.testing.assert_allclose(moved("a.h5", ends * FLIP, comm), points * FLIP, atol=0.02)


@pytest.mark.parametrize(
    ("intent", "name", "description"), [(1007, "Mapping", ""), (0, "", "Inverse Deformation")]
)
def test_spms_fields_hold_ras_positions_on_their_sform(comm, context, intent, name, description):
    image = nifti((starts() + WAVES)[:, :, :, None], nibabel.load("f.nii").affine)
    image.set_qform(np.eye(4) * [*image.header.get_zooms()[:3], 1], 2)
    image.header["sform_code"] = 2
    for key, value in (("intent_code", intent), ("intent_name", name), ("descrip", description)):
        image.header[key] = value
    image.to_filename("y.nii")
    np.testing.assert_allclose(moved("y.nii", starts(), comm), starts() + WAVES, atol=1e-3)


def test_flirt_takes_an_image_with_no_orientation_as_radiological(comm):
    nibabel.Nifti1Image(np.ones(SHAPE, "u1"), None).to_filename("a.nii")
    grid = open_image("a.nii", comm).geometry
    np.savetxt("a.mat", np.eye(4) + 3 * np.eye(4, k=3))
    (matrix,) = read_transform("a.mat", 3, comm, Context("fsl", grid, grid))
    np.testing.assert_allclose(matrix, np.eye(4) - 3 * np.eye(4, k=3), atol=1e-9)


@pytest.mark.parametrize("kind", ["relative", "absolute"])
def test_fslpys_fields_are_read_as_fnirts_warps_and_as_x5(comm, context, kind):
    fixed, moving = FslImage("f.nii"), FslImage("m.nii")
    shift = np.eye(4) + 2 * np.eye(4, k=3)
    ends = apply_affine(
        moving.getAffine("fsl", "world") @ shift @ fixed.getAffine("voxel", "fsl"), CELLS + WAVES
    )
    sides = {"src": moving, "ref": fixed, "srcSpace": "world", "refSpace": "world"}
    values = ends - starts() if kind == "relative" else ends
    field = nonlinear.DeformationField(values, header=fixed.header, defType=kind, **sides)
    x5.writeNonLinearX5("a.x5", field)
    fnirt.toFnirt(field).save("warp.nii")
    for name in ("a.x5", "warp.nii"):
        np.testing.assert_allclose(moved(name, starts(), comm, context), ends, atol=1e-3)
    with pytest.raises(InputError, match="only between its two images"):
        read_transform("warp.nii", 3, comm)


def test_fslpys_matrices_go_from_the_moving_image(comm, context):
    sides = FslImage("m.nii"), FslImage("f.nii")
    x5.writeLinearX5("a.x5", np.linalg.inv(MATRIX), *sides)
    flirt.writeFlirt(flirt.toFlirt(np.linalg.inv(MATRIX), *sides, "world", "world"), "a.mat")
    for name in ("a.x5", "a.mat"):
        ends = moved(name, starts(), comm, context._replace(convention="fsl"))
        np.testing.assert_allclose(ends, apply_affine(MATRIX, starts()), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "kind"), [("a.aff12.1D", "afni"), ("a.lta", "fs"), ("a.x5", "X5")]
)
def test_the_matrices_of_nitransforms_are_read(comm, context, name, kind):
    nitransforms.Affine(MATRIX, "f.nii").to_filename(name, kind, moving="m.nii")
    if kind == "fs":  # nitransforms swaps the two volumes' descriptions, which FreeSurfer does not.
        head, source, target = Path(name).read_text().replace("dst vol", "src vol").split("src vol")
        Path(name).write_text(f"{head}src vol{target}dst vol{source}")
    ends = moved(name, starts(), comm, context)
    np.testing.assert_allclose(ends, apply_affine(MATRIX, starts()), atol=2e-3)


def test_an_lta_may_count_voxels_and_its_grids_tell_its_direction(comm, context):
    from nitransforms.io.lta import VolumeGeometry

    moving, fixed = nibabel.load("m.nii"), nibabel.load("f.nii")
    voxels = np.linalg.inv(MATRIX @ fixed.affine) @ moving.affine
    lines = ["# a comment", "type = 0 # LINEAR_VOX_TO_VOX", "nxforms = 1", "mean = 0 0 0", "1 4 4"]
    lines += [" ".join(map(str, row)) for row in voxels.tolist()]
    for side, image in (("src", moving), ("dst", fixed)):
        lines += [f"{side} volume info", str(VolumeGeometry.from_image(image))]
    Path("a.lta").write_text("\n".join(lines))
    ends = apply_affine(MATRIX, starts())
    np.testing.assert_allclose(moved("a.lta", starts(), comm), ends, atol=1e-3)
    swapped = Context(None, context.moving, context.fixed)
    np.testing.assert_allclose(moved("a.lta", ends, comm, swapped), starts(), atol=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("are_deltas", [True, False])
def test_a_chain_in_x5_is_taken_in_its_order(comm, context, are_deltas):
    values = nifti(WAVES if are_deltas else starts() + WAVES, nibabel.load("f.nii").affine)
    field = nitransforms.DenseFieldTransform(values, is_deltas=are_deltas)
    chain = nitransforms.TransformChain([field, nitransforms.Affine(MATRIX)])
    once(lambda: chain.to_filename("a.x5"))
    points = starts().reshape(-1, 3)
    np.testing.assert_allclose(moved("a.x5", points, comm), chain.map(points), atol=1e-3)


def test_afnis_warp_is_told_by_its_extension_and_must_be_upright(comm):
    for name, matrix in (("a.nii", LPS), ("b.nii", oblique(SHAPE))):
        image = nifti(WAVES[:, :, :, None], matrix)
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(4, b"<AFNI_attributes/>"))
        image.to_filename(name)
    np.testing.assert_allclose(
        moved("a.nii", CELLS * FLIP, comm), (CELLS + WAVES) * FLIP, atol=1e-4
    )
    with pytest.raises(InputError, match="deoblique"):
        read_transform("b.nii", 3, comm)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"intent_code": 2007}, "fnirtfileutils"),
        ({"descrip": "Flow Field"}, "is a velocity"),
        ({"intent_code": 1007, "intent_name": "unheard of"}, "which way its vectors point"),
    ],
)
def test_a_field_of_another_kind_is_refused_by_name(comm, stated, words):
    image = nifti(WAVES[:, :, :, None])
    for key, value in stated.items():
        image.header[key] = value
    image.to_filename("a.nii")
    with pytest.raises(InputError, match=words):
        read_transform("a.nii", 3, comm)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.param.1D", "# 3dAllineate parameters:\n1 2 3 4 5 6 1 1 1 0 0 0", "not the parameters"),
        ("a.aff12.1D", "1 0 0 0 0 1 0 0 0 0 1 0\n" * 3, "holds 3 matrices"),
        ("a.lta", "type = 21\nnxforms = 1\n", "type 21"),
        ("a.tfm", "Transform: NewDisplacementFieldTransform_double_3_3\nParameters: 0\n"
         "FixedParameters: 0", "holds a NewDisplacement"),
    ],
)  # fmt: skip
def test_a_text_of_another_kind_is_refused_by_name(comm, name, text, words):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=words):
        read_transform(name, 3, comm)


def test_a_sound_file_in_the_wrong_place_is_not_called_damaged(comm):
    field = transforms.field(np.random.default_rng(0), 3)
    for name in ("1Warp.nii.gz", "warp.nrrd"):
        sitk.WriteImage(field, name)
        for opening in (parareg.load, parareg.info):
            with pytest.raises(InputError, match=r"^(?!.*damaged).*parareg compose"):
                opening(name)
    nitransforms.LinearTransformsMapping([MATRIX] * 2).to_filename("a.x5")
    sitk.WriteTransform(sitk.AffineTransform(3), "Composite.h5")
    for name in ("a.x5", "Composite.h5"):
        with pytest.raises(InputError, match=r"^(?!.*damaged).*parareg compose"):
            parareg.load(name)
    with pytest.raises(InputError, match="X5 transform with matrices of the shape"):
        read_transform("a.x5", 3, comm)


@pytest.mark.parametrize(
    ("name", "kind"), [("a.aff12.1D", "afni"), ("a.lta", "fs"), ("a.x5", "X5")]
)
def test_a_damaged_file_is_read_or_refused(comm, tmp_path, name, kind):
    grid = open_image(save("f.nii", np.ones(SHAPE, "u1")), comm).geometry
    nitransforms.Affine(MATRIX, "f.nii").to_filename(tmp_path / name, kind, moving="f.nii")
    context = Context(None, grid, grid)
    require_read_or_refused(tmp_path / name, lambda path: read_transform(path, 3, comm, context))
