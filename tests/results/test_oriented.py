"""Vectors and tensors turn with the anatomy, in every convention and kind of file."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.linalg import expm, logm, polar

import parareg
from parareg.io.transforms import write_affine
from support import transforms
from support.commands import command
from support.images import LPS, nifti, oblique, once, save, voxels
from support.oriented import (
    EIGENVALUES,
    degrees_between,
    frame,
    packed,
    restored,
    store,
    tensors_along,
    unpacked,
    winding_axes,
)

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::RuntimeWarning")]
SHAPE, WIDER = (7, 9, 8), (13, 12, 11)
FIXED = oblique(SHAPE, (2.2, -1.8, 2.0), centre=(0, 0, 0))
MOVING = oblique(WIDER, (3.5, 4.0, 4.5), (-20, 30, 40), centre=(1, -1, 0))  # of the other hand
SHEAR = np.array([[0.9, -0.5, 0.1], [0.3, 1.0, 0.2], [-0.2, 0.1, 1.1]])
TURN = polar(SHEAR)[0].T
AXES = winding_axes((1, 1, 1))[0, 0, 0]
VALUES = {"vectors": 2 * AXES[:, 0], "tensors": tensors_along(AXES)}
TURNED = {"vectors": TURN @ VALUES["vectors"], "tensors": tensors_along(TURN @ AXES)}


def everywhere(value, shape=WIDER):
    return np.broadcast_to(value, (*shape, *np.shape(value))).copy()


def assert_everywhere(found, value):
    np.testing.assert_allclose(found, everywhere(value, SHAPE), atol=1e-5 * np.abs(value).max())


def linear_result(comm, matrix, *grids):
    ends = [
        save(f"{side}.nii", np.zeros(shape, "f"), placement)
        for side, (shape, placement) in zip(("fixed", "moving"), grids, strict=True)
    ]
    write_affine(Path("linear.txt"), matrix, comm)
    return parareg.compose("linear.txt", fixed=ends[0], moving=ends[1], output="out")


@pytest.fixture
def sheared(comm, folder):
    matrix = np.eye(4)
    matrix[:3, :3] = SHEAR
    return linear_result(comm, matrix, (SHAPE, FIXED), (WIDER, MOVING))


@pytest.fixture
def shifted(comm, folder):
    """By a quarter of a voxel along the first axis."""
    return linear_result(comm, np.eye(4) + np.eye(4, k=3) / 4, (SHAPE, LPS), (SHAPE, LPS))


@pytest.mark.parametrize("kind", ["vectors", "tensors"])
def test_each_convention_gives_the_same_anatomy_and_is_named(sheared, kind):
    said = {"itk": "ITK's", "fsl": "FSL's", "mrtrix": "MRtrix's", "lps": "LPS", "ras": "RAS"}
    for convention, words in (said | {"voxel": "voxel axes"}).items():
        store("a.nii", everywhere(VALUES[kind]), kind, convention, MOVING)
        flags = f"--{kind}", "--convention", convention
        ended = command("apply", "out", "a.nii", "-o", "b.nii", *flags)
        assert_everywhere(restored("b.nii", kind, convention), TURNED[kind])
        assert ended.out.count(words) == 1
        assert not ended.warnings
        if convention in ("fsl", "mrtrix"):
            assert voxels("b.nii").ndim == 4
        else:  # The output's header says what it holds, so the way back needs no flag.
            command("apply", "out", "b.nii", "-o", "c.nii", "--inverse")
            back = restored("c.nii", kind, convention)[6, 5, 5]
            np.testing.assert_allclose(back, VALUES[kind], atol=1e-5 * VALUES[kind].max())


@pytest.mark.parametrize(
    ("intent", "kind", "convention"),
    [(1007, "vectors", "itk"), (1006, "vectors", "ras"), (1005, "tensors", "itk")],
)
def test_an_intent_needs_no_flag_in_a_file_or_in_nibabel(sheared, intent, kind, convention):
    store("a.nii", everywhere(VALUES[kind]), kind, convention, MOVING, intent)
    ended = command("apply", "out", "a.nii", "-o", "b.nii")
    assert_everywhere(restored("b.nii", kind, convention), TURNED[kind])
    assert ("confirm that with --convention itk" in ended.err) == (kind == "tensors")
    image = sheared.warp(nibabel.load("a.nii"), convention=convention)
    assert image.header["intent_code"] == nibabel.load("b.nii").header["intent_code"] == intent
    np.testing.assert_array_equal(image.dataobj, voxels("b.nii"))
    np.testing.assert_allclose(image.affine, FIXED, atol=1e-5)


@pytest.mark.parametrize("kind", ["vectors", "tensors"])
def test_itks_images_and_files_come_back_as_itk_reads_them(sheared, kind):
    """ITK keeps a tensor's upper triangle, and SimpleITK holds that as a vector of six."""
    own = []
    for values, shape, matrix in ((VALUES, WIDER, MOVING), (TURNED, SHAPE, FIXED)):
        axes, value = frame("itk", kind, matrix), values[kind]
        stored = value if kind == "vectors" else packed(axes.T @ value @ axes, "fsl")
        own.append(everywhere(stored, shape[::-1]))
    given, how = sitk.GetImageFromArray(own[0], isVector=True), {kind: True, "convention": "itk"}
    given.CopyInformation(sitk.ReadImage("moving.nii"))
    found = sitk.GetArrayFromImage(sheared.warp(given, **how))
    np.testing.assert_allclose(found, own[1], atol=1e-5 * own[1].max())
    for name in ("a.mha", "a.nrrd", "a.nii.gz"):
        once(lambda name=name: sitk.WriteImage(given, name))
        sheared.warp(name, output=f"{name}.nii", **how)
        assert_everywhere(restored(f"{name}.nii", kind, "itk"), TURNED[kind])


def test_an_nrrd_file_is_read_in_its_measurement_frame(sheared):
    """As Slicer writes one: in RAS, with a confidence before each tensor."""
    measured = transforms.turn(np.random.default_rng(0), 3, 90)
    in_lps = LPS[:3, :3] @ measured
    values = everywhere([1, *packed(in_lps.T @ VALUES["tensors"] @ in_lps, "fsl")])

    def listed(columns):
        return " ".join(f"({','.join(map(str, each))})" for each in columns.T)

    header = (
        "NRRD0005\ntype: double\ndimension: 4\nspace: right-anterior-superior\nsizes: 7 13 12 11\n"
        f"space directions: none {listed(MOVING[:3, :3])}\nspace origin: {listed(MOVING[:3, 3:])}\n"
        "kinds: 3D-masked-symmetric-matrix space space space\nendian: little\nencoding: raw\n"
        f"measurement frame: {listed(measured)}\n\n"
    )
    once(lambda: Path("a.nrrd").write_bytes(header.encode() + values.swapaxes(0, 2).tobytes()))
    assert "measurement frame" in command("apply", "out", "a.nrrd", "-o", "b.nrrd").out
    command("apply", "out", "a.nrrd", "-o", "b.nii")
    assert_everywhere(restored("b.nii", "tensors", "lps"), TURNED["tensors"])
    text, _, raw = Path("b.nrrd").read_bytes().partition(b"\n\n")
    assert b"domain 3D-symmetric-matrix" in text
    assert b"measurement frame: (1.0,0.0,0.0) (0.0,1.0,0.0) (0.0,0.0,1.0)" in text
    written = np.frombuffer(raw).reshape(6, *SHAPE[::-1]).T
    assert_everywhere(unpacked(written, "fsl"), TURNED["tensors"])


def test_a_deformation_turns_by_its_own_gradient(folder):
    field = transforms.field(np.random.default_rng(1), 3, size=5)
    once(lambda: sitk.WriteImage(field, "field.nii"))
    grid = nibabel.load("field.nii")
    save("fixed.nii", np.zeros(grid.shape[:3], "f"), grid.affine)
    large = oblique(WIDER, (12, 12, 12), (-20, 30, 40), centre=(0, 0, 0))
    store("v.nii", everywhere(VALUES["vectors"]), "vectors", "lps", large)
    store("t.nii", everywhere(VALUES["tensors"]), "tensors", "lps", large)
    result = parareg.compose("field.nii", fixed="fixed.nii", moving="fixed.nii")
    u = grid.get_fdata()[:, :, :, 0]
    to_index = np.linalg.inv(LPS @ grid.affine)[:3, :3]
    inverse = np.linalg.inv(np.eye(3) + np.stack(np.gradient(u, axis=(0, 1, 2)), -1) @ to_index)
    left, _, right = np.linalg.svd(inverse)
    wanted = {"rotation": left @ right @ AXES, "ppd": inverse @ AXES}
    assert degrees_between(*(each[..., 0] for each in wanted.values())).max() > 10
    for rule, axes in wanted.items():
        how = {"convention": "lps", "reorient": rule}
        vectors = result.warp("v.nii", vectors=True, **how)
        sizes, found = np.linalg.eigh(unpacked(result.warp("t.nii", tensors=True, **how), "lps"))
        assert degrees_between(vectors, axes[..., 0]).max() < 0.01
        assert degrees_between(found[..., 2], axes[..., 0]).max() < 0.01
        assert degrees_between(found[..., 0], np.cross(axes[..., 0], axes[..., 1])).max() < 0.01
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=-1), 2, rtol=1e-5)
        np.testing.assert_allclose(sizes / EIGENVALUES[::-1], 1, rtol=1e-4)


def test_tensors_are_blended_by_their_logarithms_and_not_with_the_background(shifted):
    first, second = VALUES["tensors"], np.diag(EIGENVALUES[::-1])
    tensors = everywhere(first, SHAPE)
    tensors[2:], tensors[4:], tensors[6] = second, 0, np.nan
    store("a.nii", tensors, "tensors", "itk", LPS, 1005)
    assert not command("apply", "out", "a.nii", "-o", "b.nii").warnings
    between = expm(0.75 * logm(first) + 0.25 * logm(second))
    wanted = [first, between, second, second, 0 * first, 0 * first, np.nan * first]
    np.testing.assert_allclose(restored("b.nii", "tensors", "itk")[:, 4, 4], wanted, atol=1e-8)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_noisy_tensors_come_out_positive_definite(sheared, kind):
    noise = np.random.default_rng(0).normal(0, 1e-4, (*WIDER, 3, 3))
    store("a.nii", VALUES["tensors"] + noise + noise.mT, "tensors", "fsl", MOVING)
    flags = "--tensors", "--convention=fsl", f"--interpolation={kind}"
    ended = command("apply", "out", "a.nii", "-o", "b.nii", *flags)
    assert "% of the tensors in a.nii are not positive definite" in ended.err
    assert np.linalg.eigvalsh(restored("b.nii", "tensors", "fsl")).min() > 0


def test_fibre_directions_of_either_sign_do_not_cancel(sheared):
    signs = np.random.default_rng(0).choice([-1, 1], (*WIDER, 1))
    for length, flags in ((1, []), (0.4, ["--directions"])):
        store("a.nii", length * signs * AXES[:, 0], "vectors", "itk", MOVING, 1007)
        assert "no sign" in command("apply", "out", "a.nii", "-o", "b.nii", *flags).out
        assert_everywhere(abs(restored("b.nii", "vectors", "itk") @ TURN @ AXES[:, 0]), length)
    assert "add --directions" in command("apply", "out", "a.nii", "-o", "b.nii").err


@pytest.mark.parametrize("size", [2, 3])
def test_a_slice_turns_vectors_within_its_plane(comm, folder, size):
    matrix, turn = np.eye(3), np.eye(3)
    matrix[:2, :2], turn[:2, :2] = SHEAR[:2, :2], polar(SHEAR[:2, :2])[0].T
    fixed, moving = (
        oblique((6, 7), centre=(0, 0, 0)),
        oblique((30, 31), (1, 1, 1), centre=(0, 0, 0)),
    )
    linear_result(comm, matrix, ((6, 7), fixed), ((30, 31), moving))
    image = nifti(everywhere(np.float32([3, 1, 2][:size]), (30, 31, 1, 1)), moving)
    image.header.set_intent("vector")
    once(lambda: image.to_filename("a.nii"))
    command("apply", "out", "a.nii", "-o", "b.nii")
    wanted = everywhere((turn @ [3, 1, 2])[:size], (6, 7, 1, 1))
    np.testing.assert_allclose(voxels("b.nii"), wanted, atol=1e-5)


def test_two_samples_that_itk_calls_a_vector_are_turned_only_on_request(comm, folder):
    matrix = np.array([[0.0, -1, 6], [1, 0, 0], [0, 0, 1]])
    result = linear_result(comm, matrix, ((7, 7), LPS), ((7, 7), LPS))
    stains = sitk.GetImageFromArray(everywhere([3.0, 1.0], (7, 7)), isVector=True)
    once(lambda: sitk.WriteImage(stains, "a.nrrd"))
    result.warp("a.nrrd", output="b.npy")
    np.testing.assert_allclose(np.load("b.npy"), 3)  # It passes for a grey with its opacity.
    result.warp("a.nrrd", output="c.nrrd", vectors=True)
    result.warp("c.nrrd", output="d.nii")  # Its measurement frame now says what it is.
    np.testing.assert_allclose(voxels("d.nii").reshape(-1, 2), [[-3, -1]] * 49, atol=1e-6)


@pytest.mark.parametrize("kind", ["vectors", "tensors"])
def test_a_plain_series_that_looks_oriented_is_not_warped_in_silence(sheared, kind):
    axes = winding_axes(WIDER)
    store("a.nii", axes[..., 0] if kind == "vectors" else tensors_along(axes), kind, "fsl", MOVING)
    assert f"add --{kind} and --convention" in command("apply", "out", "a.nii", "-o", "b.nii").err
    save("noise.nii", np.random.default_rng(0).normal(size=voxels("a.nii").shape), MOVING)
    assert not command("apply", "out", "noise.nii", "-o", "b.nii").warnings


def test_what_is_ambiguous_or_contradictory_is_refused(sheared):
    tensors = tensors_along(winding_axes(WIDER))
    store("fsl.nii", tensors, "tensors", "fsl", MOVING)
    store("stated.nii", tensors, "tensors", "itk", MOVING, 1005)
    colours = sitk.Cast(sitk.Compose([sitk.ReadImage("moving.nii")] * 3), sitk.sitkVectorUInt8)
    once(lambda: sitk.WriteImage(colours, "colours.nii"))
    for words, message in {
        "fsl.nii --tensors": "does not say which axes .* add --convention",
        "fsl.nii --tensors --convention mrtrix": "100% are as xx, xy, xz, yy, yz, zz",
        "fsl.nii --vectors --convention fsl": "6 values in each voxel, but vectors in 3D have 3",
        "fsl.nii --convention fsl": "add --vectors or --tensors",
        "fsl.nii --reorient ppd": "add --vectors or --tensors",
        "fsl.nii --tensors --convention afni": "--convention must be itk, fsl",
        "fsl.nii --tensors --conserve": "exclude each other",
        "moving.nii --vectors --convention lps": "1 value in each voxel",
        "stated.nii --vectors": "holds tensors, as its header says",
        "stated.nii --labels": "holds tensors, as its header says",
        "stated.nii --fill 1": "--fill must be 0 or nan",
        "colours.nii": "unsigned integers",
    }.items():
        (error,) = command("apply", "out", *words.split(), "-o", "b.nii", expect=2).errors
        assert re.search(message, error), words
    assert not Path("b.nii").exists()
