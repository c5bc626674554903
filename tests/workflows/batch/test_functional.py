"""A series as a map for each frame, and its motion, against the poses that made it."""

import csv
import json
import shutil
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from nibabel.affines import apply_affine, from_matvec
from numpy.linalg import inv
from scipy import ndimage
from scipy.spatial.transform import Rotation

import parareg
from parareg.io.images import open_image
from parareg.spectral.ranks import SELF
from parareg.workflows.series.motion import PARAMETERS, parameters_of
from support.cohorts import FEW_STEPS, correlation, shifted
from support.commands import command
from support.images import LPS, oblique, once, save, voxels

RIGID = {"align": "rigid", "linear_only": True, "no_report": True}
SHIFTS = np.outer(range(3), [1.3, -0.8])
FRAMES = np.stack([100 * shifted(shift) for shift in SHIFTS], -1)
# Millimetres and degrees.
MOTIONS = np.array(
    [[0, 0, 0, 0, 0, 0], [0.3, -0.2, 0.1, 0.2, -0.4, 0.3], [1.5, 1.7, -2.2, -3, 2, 4]]
)
IN_DEGREES = np.repeat([1, 180 / np.pi], 3)


def flirt_matrix(motion, centre):
    """FSL's matrix of six parameters: left-handed turns about z, y and x, and then a shift."""
    turn = Rotation.from_euler("zyx", -motion[:2:-1], degrees=True).as_matrix()
    return from_matvec(turn, centre + motion[:3] - turn @ centre)


def table(folder):
    return list(csv.DictReader(Path(folder, "series.csv").read_text().splitlines()))


def moving_head(data, sides):
    """A real head in a coarse, cut-off and shaded view, with noise. Its x is FSL's own."""
    head, shape = nibabel.load(data / "heads/t1.nii.gz"), (40, 50, 28)
    fine, rng = np.array(head.header.get_zooms()), np.random.default_rng(0)
    values = ndimage.gaussian_filter(head.get_fdata(dtype="f"), 0.4 * sides / fine)
    points = np.moveaxis(np.indices(shape), 0, -1) * sides
    shading = np.exp(points[..., 1] / 300)

    def frame(matrix):
        at = (apply_affine(matrix, points) - points.mean((0, 1, 2))) / fine + np.divide(
            head.shape, 2
        )
        seen = ndimage.map_coordinates(values, np.moveaxis(at, -1, 0), order=1) * shading
        return np.abs(seen + rng.normal(0, 2, shape)).astype("f")

    first = frame(np.eye(4))
    centre = ndimage.center_of_mass(first - first.min()) * sides
    return np.stack([first, *(frame(flirt_matrix(each, centre)) for each in MOTIONS[1:])], -1)


@pytest.mark.mpi
def test_a_known_motion_is_recovered_and_stored_as_matrices(folder, data):
    sides = np.array([3.8, 4.0, 4.2])
    frames = moving_head(data, sides)
    save("bold.nii.gz", frames, oblique(frames.shape[:3], sides * [-1, 1, 1]))
    done = parareg.series("bold.nii.gz", output="out", reference=0, **RIGID)
    rows = table("out")
    found = np.array([[float(row[name]) for name in PARAMETERS] for row in rows]) * IN_DEGREES
    assert found == pytest.approx(MOTIONS, abs=0.05)  # That is half of what is promised.
    assert not found[0].any()
    arcs = np.abs(np.diff(found, axis=0)) @ np.repeat([1, np.radians(50)], 3)
    assert rows[0]["framewise_displacement"] == ""
    assert [float(row["framewise_displacement"]) for row in rows[1:]] == pytest.approx(arcs, 1e-4)

    assert sum(path.stat().st_size for path in Path("out/0002").iterdir()) < 60_000
    result, still = done.result(2), voxels(done.warped)
    assert np.array_equal(result.warped, still[..., 2])
    assert voxels(done.mean) == pytest.approx(still.mean(axis=-1), abs=1e-3)
    assert result.jacobian == pytest.approx(1, abs=1e-4)
    corner = result.moving.matrix[:, -1]
    back = result.inverse_displacement[:, 0, 0, 0]
    assert back == pytest.approx((inv(result.linear) @ corner - corner)[:3], abs=1e-4)
    assert not result.velocity.any()


@pytest.mark.parametrize("sense", [1, -1])
def test_the_parameters_are_those_of_fsls_matrix_on_any_grid(folder, sense):
    from nitransforms.io.fsl import FSLLinearTransform

    shape, sides, motion = (6, 7, 8), np.array([2.0, 3.0, 4.0]), np.array([3, -5, 7, 10, -20, 30])
    save("grid.nii", np.zeros(shape, "f"), oblique(shape, sides * [sense, 1, 1]))
    image, centre = nibabel.load("grid.nii"), np.array([1.0, 4.0, 2.5])
    pivot = sides * [4.0 if sense > 0 else 1.0, *centre[1:]]
    stored = FSLLinearTransform(flirt_matrix(motion, pivot))
    rigid = LPS @ stored.to_ras(moving=image, reference=image) @ LPS
    found = parameters_of(rigid, open_image("grid.nii", SELF).geometry, centre)
    assert found * IN_DEGREES == pytest.approx(motion, abs=1e-3)


@pytest.mark.parametrize("how", [RIGID | {"chain": True}, FEW_STEPS], ids=["chain", "deformable"])
def test_any_series_has_the_parameters_and_a_blank_frame_its_neighbours(folder, how):
    frames = [*np.moveaxis(FRAMES, -1, 0), 0 * FRAMES[..., 0]]
    done = parareg.series(frames, output="out", reference=0, **how)
    found = np.array([[row[name] for name in PARAMETERS] for row in done.rows])
    assert found[:, :2] == pytest.approx(-SHIFTS[[0, 1, 2, 2]], abs=0.1)
    assert found[:, 2:] * IN_DEGREES[2:] == pytest.approx(0, abs=0.5 if how is FEW_STEPS else 0.1)
    assert [done.result(k).holds_only_a_matrix for k in range(4)] == [how is not FEW_STEPS] * 4
    assert voxels(done.mean).squeeze() == pytest.approx(
        voxels(done.warped)[..., :3].mean(-1).squeeze()
    )


@cache
def bent():
    rows, columns = np.indices(FRAMES.shape[:2], float)
    places = [rows + np.sin(columns / 6) + 1, columns + np.cos(rows / 6)]
    return ndimage.map_coordinates(FRAMES[..., 0], places, order=3).clip(0)


@pytest.fixture
def study(folder):
    """`motion`, `normal` from a template to its first frame, and the two as `both`."""
    save("bold.nii", FRAMES[:, :, None])
    parareg.series("bold.nii", output="motion", reference=0, **RIGID)
    images = save("template.nii", bent()), "motion/warped_mean.nii.gz"
    parareg.register(*images, output="normal", **FEW_STEPS)
    assert "each of 3 frames" in command("compose", "normal", "motion", "-o", "both").out


@pytest.mark.mpi
def test_each_frame_is_resampled_once_by_its_own_chain(study, comm):
    command("apply", "motion", "bold.nii", "-o", "still.nii")
    assert voxels("still.nii") == pytest.approx(voxels("motion/warped.nii.gz"), abs=1e-3)
    indices = np.indices(FRAMES.shape[:2]) + parareg.load("normal").displacement
    linears = [parareg.load(f"motion/{k:04}").linear for k in range(3)]
    once(lambda: [shutil.rmtree(name) for name in ("motion", "normal")])

    command("apply", "both", "bold.nii", "-o", "w.nii")
    save("coarse.nii", bent()[::2, ::2], LPS @ np.diag([2, 2, 1, 1]))
    command("apply", "both", "bold.nii", "-o", "c.nii", "--reference", "coarse.nii")
    for k, linear in enumerate(linears):
        at = np.moveaxis(apply_affine(linear, np.moveaxis(indices, 0, -1)), -1, 0)
        wanted = ndimage.map_coordinates(FRAMES[..., k], at, order=1)
        assert voxels("w.nii").squeeze()[..., k] == pytest.approx(wanted, abs=0.01)
        assert voxels("c.nii").squeeze()[..., k] == pytest.approx(wanted[::2, ::2], abs=0.01)
        assert correlation(wanted, bent()) > 0.99

    totals = parareg.load_series("both").warp("bold.nii", conserve=True).sum(axis=(0, 1))
    assert totals.ravel() == pytest.approx(FRAMES.sum(axis=(0, 1)), rel=0.005)

    command("apply", "both", "template.nii", "-o", "back.nii", "--inverse")
    turned = parareg.compose("both", invert=1)
    back = voxels("back.nii").squeeze()
    assert min(correlation(back[..., k], FRAMES[..., k]) for k in range(3)) > 0.99
    repeated = np.repeat(bent()[..., None, None], 3, -1)
    assert turned.warp(repeated).squeeze() == pytest.approx(back, abs=1e-3)
    undone = parareg.compose(turned, "both").warp("bold.nii")
    assert undone.squeeze() == pytest.approx(FRAMES, abs=1.5)


@pytest.mark.mpi
def test_what_does_not_fit_a_series_is_refused_and_its_files_are_safe(study):
    save("short.nii", FRAMES[:, :, None, :2])
    parareg.series("short.nii", output="short", **RIGID)
    with pytest.raises(parareg.StoppedError):
        parareg.series("short.nii", output="cut", stop=Path("cut/series.json").exists, **RIGID)
    once(lambda: Path("points.csv").write_text("x,y\n20,20\n"))
    for words, said in (
        ("apply both short.nii -o x.nii", "has 3 frames but short.nii has 2"),
        ("apply motion template.nii -o x.nii", "has 3 frames but template.nii has 1"),
        ("apply motion points.csv -o x.csv", "one frame's numbered folder"),
        ("apply motion bold.nii -o x.nii --vectors --convention fsl", "bold.nii has no frames"),
        ("apply cut short.nii -o x.nii", "unfinished series"),
        ("apply motion bold.nii -o motion/warped.nii.gz --overwrite", "would replace"),
        ("apply both motion/warped.nii.gz -o bold.nii --overwrite", "would replace"),
        ("compose motion short -o x", "2 frames and another 3"),
        ("compose normal motion -o both", "already holds"),
        ("compose normal motion -o motion --overwrite", "holds a series"),
        ("compose both -o both --overwrite", "would replace"),
        ("evaluate both", "a map for each frame"),
        ("review both -o x.html", "holds no result"),
        ("export motion --to ants -o x", "a map for each frame"),
    ):
        assert said in command(*words.split(), expect=2).err, words
    assert not list(Path().glob("x*"))
    assert "should come first" in command("compose", "motion", "normal", "-o", "swapped").err
    command("compose", "normal", "-o", "both", "--overwrite")
    assert not Path("both/frame_maps").exists()


def test_a_series_of_an_earlier_release_is_applied_and_gains_the_parameters(folder):
    words = "series", save("bold.nii", FRAMES[:, :, None]), "-o", "out", "--reference=0"
    command(*words, "--align=rigid", "--linear-only", "--no-report", "--outputs=displacement")
    manifest, wanted = json.loads(Path("out/series.json").read_text()), table("out")
    del manifest["begun_by"], manifest["outcome"]["also"], manifest["outcome"]["inputs"]
    for row in manifest["outcome"]["rows"]:
        for name in (*PARAMETERS, "framewise_displacement"):
            del row[name]
    Path("out/series.json").write_text(json.dumps(manifest))
    Path("out/series.csv").unlink()
    Path("out/warped_mean.nii.gz").write_text("the user's own")
    command("apply", "out", "bold.nii", "-o", "w.nii")
    assert voxels("w.nii") == pytest.approx(voxels("out/warped.nii.gz"), abs=1e-3)
    command(*words, "--resume")
    assert table("out") == wanted
    assert Path("out/0001/inverse_displacement.nii.gz").exists()
    assert Path("out/warped_mean.nii.gz").read_text() == "the user's own"
    assert "no result" not in Path("out/review.html").read_text()


def test_a_series_that_is_warped_in_pieces_has_each_frames_own_map(folder, monkeypatch):
    frames = np.moveaxis(FRAMES, -1, 0)
    tifffile.imwrite("s.tif", frames, imagej=True, metadata={"axes": "TYX"})
    done = parareg.series("s.tif", output="out", reference=0, **RIGID)
    monkeypatch.setattr("parareg.settings.limits.MOST_VOXELS_AT_ONCE", 100)
    parareg.load_series(done).warp("s.tif", output="w.ome.zarr")
    warped = open_image("w.ome.zarr", SELF, series=True).frames()
    for frame, whole in zip(warped, tifffile.imread(done.warped), strict=True):
        assert frame.values == pytest.approx(whole, abs=0.01)
        assert correlation(whole, frames[0]) > 0.999
