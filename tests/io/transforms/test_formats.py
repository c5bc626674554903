"""Every kind of transform in every container, against SimpleITK and nibabel."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

from parareg import InputError
from parareg.analysis.composition import Link, backwards
from parareg.io.images import open_image
from parareg.io.transforms import Context, read_affine, read_transform
from support import transforms
from support.damage import require_read_or_refused
from support.images import LPS, nifti, oblique, once, save

KINDS = ["affine", "euler", "similarity", "shift", "field", "spline"]
SEEDS = st.integers(0, 2**32)


def through(links, points):
    points = points.T
    for link in links:
        points = link.forward()(points)
    return points.T


def links_in(path, ndim, comm, convention=None):
    return [Link.of(part) for part in read_transform(path, ndim, comm, Context(convention))]


@pytest.mark.mpi
@given(SEEDS, st.sampled_from([2, 3]), st.lists(st.sampled_from(KINDS), min_size=1, max_size=3))
def test_a_composite_moves_points_as_in_itk_and_back(comm, folder, seed, ndim, kinds):
    rng = np.random.default_rng(seed)
    theirs = sitk.CompositeTransform([transforms.transform(kind, rng, ndim) for kind in kinds])
    name = f"a{rng.choice(['.h5', '.tfm'])}"
    once(lambda: sitk.WriteTransform(theirs, name))
    points, links = rng.uniform(-9, 9, (20, ndim)), links_in(name, ndim, comm)
    ours = through(links, points)
    np.testing.assert_allclose(ours, transforms.moved(theirs, points), atol=5e-3)
    np.testing.assert_allclose(through(backwards(links), ours), points, atol=0.02)
    comm.Barrier()


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".mha"])
def test_a_field_moves_points_as_in_itk_also_beyond_its_grid(comm, folder, suffix, ndim):
    rng = np.random.default_rng(ndim)
    field = transforms.field(rng, ndim)
    once(lambda: sitk.WriteImage(field, f"a{suffix}"))
    points = rng.uniform(-40, 40, (50, ndim))
    expected = transforms.moved(sitk.DisplacementFieldTransform(field), points)
    np.testing.assert_allclose(
        through(links_in(f"a{suffix}", ndim, comm), points), expected, atol=1e-4
    )


@pytest.mark.parametrize(
    ("intent", "axes", "convention", "ras"),
    [
        (("vector", (), ""), (1, 3), "ras", False),  # the file's own word counts
        (("displacement vector", (), ""), (1, 3), None, True),
        (("vector", (), "NREG_TRANS"), (1, 3), None, True),
        (("none", (), ""), (3,), "ras", True),
        (("none", (), ""), (3,), "lps", False),
    ],
)
def test_a_nifti_fields_vectors_mean_what_its_maker_means(
    comm, folder, intent, axes, convention, ras
):
    shape, matrix = (5, 6, 7), oblique((5, 6, 7))
    values = np.broadcast_to([1.0, 2, 3], (*shape, 3))
    if intent[2]:  # NiftyReg's deformation fields hold positions
        values = values + nibabel.affines.apply_affine(
            matrix, np.moveaxis(np.indices(shape), 0, -1)
        )
    image = nifti(values.reshape(*shape, *axes).copy(), matrix)
    image.header.set_intent(*intent)
    image.to_filename("a.nii")
    ((field, _),) = read_transform("a.nii", 3, comm, Context(convention))
    np.testing.assert_allclose(field.values.T - ([-1, -2, 3] if ras else [1, 2, 3]), 0, atol=1e-4)
    if len(axes) == 1:
        with pytest.raises(InputError, match="--transform-convention"):
            read_transform("a.nii", 3, comm)


@given(SEEDS, st.sampled_from([" ", "\t", ",", ", ", ";"]), st.sampled_from([3, 4]))
def test_a_plain_matrix_obeys_each_convention(comm, folder, seed, delimiter, rows):
    rng = np.random.default_rng(seed)
    matrix = np.eye(4)
    matrix[:3] += rng.uniform(-0.3, 0.3, (3, 4)) * [1, 1, 1, 50]
    np.savetxt("a.mat", matrix[:rows], delimiter=delimiter, header="from another tool")
    np.testing.assert_allclose(read_affine("a.mat", 3, comm, Context("lps")), matrix)
    np.testing.assert_allclose(read_affine("a.mat", 3, comm, Context("ras")), LPS @ matrix @ LPS)


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_flirts_matrix_takes_scaled_moving_voxels_to_fixed_ones(comm, folder, signs):
    shapes, sides = ((5, 6, 7), (9, 4, 8)), ((2, 1, 3), (1, 1.5, 2))
    grids = [
        open_image(
            save(f"{k}.nii", np.ones(shape, "u1"), oblique(shape, np.multiply(side, (sign, 1, 1)))),
            comm,
        ).geometry
        for k, (shape, side, sign) in enumerate(zip(shapes, sides, signs, strict=True))
    ]
    np.savetxt("a.mat", [[1, 0, 0, 4], [0, 2, 0, -5], [0, 0, 1, 4], [0, 0, 0, 1]])
    matrix = read_affine("a.mat", 3, comm, Context("fsl", *grids))
    # Moving voxel (2, 3, 1) is at (2, 4.5, 2), and goes to (6, 4, 6): fixed voxel (3, 4, 2).
    fixed = [3 if signs[0] < 0 else 4 - 3, 4, 2, 1]
    moving = [2 if signs[1] < 0 else 8 - 2, 3, 1, 1]
    np.testing.assert_allclose(
        matrix @ grids[0].matrix @ fixed, grids[1].matrix @ moving, atol=1e-4
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0 0\n0 1\n0 0 1", r"rows of \[3, 2, 3\]"),
        ("1 0 0\n0 1 0\n4 5 1", "transpose it"),
        ("1 0 0\n0 1 x\n0 0 1", "line 2: 'x' is not a number"),
        ("1 1 0\n1 1 0\n0 0 1", "cannot be inverted"),
        ('(Transform "EulerTransform")', "no transform that parareg reads"),
        (
            "Transform: Euler2DTransform_double_2_2\nParameters: 1\nFixedParameters: 0 0",
            "wrong number",
        ),
        (
            "Transform: TranslationTransform_double_2_2\nParameters: 1 2\nFixedParameters:\n" * 2,
            "order",
        ),
    ],
)
def test_a_near_miss_is_refused_with_its_cause(comm, tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_affine(tmp_path / "a.txt", 2, comm, Context("lps"))


@pytest.mark.parametrize(
    "suffix", [".tfm", ".mat", ".h5", ".txt", ".nii", ".nii.gz", ".nrrd", ".mha"]
)
def test_a_damaged_file_is_read_or_refused(comm, tmp_path, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"a{suffix}"
    parts = [transforms.transform(kind, rng, 2) for kind in ("euler", "affine", "spline", "field")]
    if suffix == ".txt":
        np.savetxt(path, np.eye(3), "%g")
    elif suffix in (".tfm", ".mat", ".h5"):
        sitk.WriteTransform(parts[1] if suffix == ".mat" else sitk.CompositeTransform(parts), path)
    else:
        sitk.WriteImage(transforms.field(rng, 2), path)
    require_read_or_refused(path, lambda name: links_in(name, 2, comm, "lps"))
