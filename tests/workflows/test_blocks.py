"""Levels that do not fit in memory are solved in blocks, and nothing is then held whole."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from mpi4py import MPI
from scipy import ndimage

import parareg
from parareg.analysis.jacobian import count_folded, least_corners
from parareg.io import boxes
from parareg.io.geometry import Geometry
from parareg.io.tiles import Tiles
from parareg.settings.tuning import blocks as tuning
from parareg.solve.blocks import folds
from parareg.solve.blocks.maps import LazyMapping
from parareg.solve.memory import START_UP_BYTES
from parareg.spectral.machine import GB
from support.commands import command
from support.images import oblique, once, save, voxels

pytestmark = pytest.mark.usefixtures("folder", "small_pieces")
SHAPES = {2: (150, 171), 3: (44, 50, 47)}
ROOM = {2: 2.8e6, 3: 1.8e7}


@pytest.fixture
def small_pieces(monkeypatch):
    """Blocks, tiles and slabs are so small that these images have many."""
    for ndim, side, coarse, margin, tile in ((2, 64, 48, 12, 40), (3, 32, 26, 6, 20)):
        monkeypatch.setitem(tuning.SIDES, ndim, (side,))
        monkeypatch.setitem(tuning.COARSE_CELLS, ndim, coarse)
        monkeypatch.setitem(tuning.MARGIN, ndim, margin)
        monkeypatch.setitem(boxes.TILE, ndim, tile)
    monkeypatch.setattr("parareg.solve.blocks.plan.PIECE_BYTES", 0)
    monkeypatch.setattr("parareg.io.images.handler._SLAB_CELLS", 5000)
    monkeypatch.setattr("parareg.io.images.coarser._SLAB_CELLS", 8000)


@cache
def rippled(ndim):
    """Specks that ripples move: the fixed image, the moving one, and the map in voxels."""
    noise = np.random.default_rng(0).standard_normal(SHAPES[ndim])
    specks = ndimage.gaussian_filter(noise, 1.5) + 4 * ndimage.gaussian_filter(noise, 5)
    cells = np.indices(specks.shape)
    steps = 1.2 * np.sin(np.roll(cells, 1, 0) * 2 * np.pi / 40)
    fixed = ndimage.map_coordinates(specks, cells + steps, mode="mirror")
    return *((128 + 30 * each / specks.std()).astype("f") for each in (fixed, specks)), steps


def in_blocks(*images, ndim=2, **options):
    usual = {"output": "out", "resolution": 1, "align": "none", "no_report": True, "quiet": True}
    usual["memory"] = (START_UP_BYTES + ROOM[ndim]) / GB
    return parareg.register(*(images or rippled(ndim)[:2]), **usual | options)


def inner(values, ndim=2):
    return values[(..., *[slice(6, -6)] * ndim)]


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_known_map_is_found_with_no_seam_and_the_files_hold_it(ndim):
    fixed, moving, steps = rippled(ndim)
    matrix = oblique(fixed.shape, (1.1, -1.1, 1.1))
    paths = save("f.nii.gz", fixed, matrix), save("m.nii", moving, matrix)
    result = in_blocks(*paths, ndim=ndim, no_report=False)
    summary, displacement = result.summary, result.displacement
    assert summary["blocks"]["levels"][-1]["blocks"] >= 16
    assert summary["solve_shape"] == list(fixed.shape)
    assert "solved in blocks" in summary["warnings"][0]
    found = np.tensordot(np.linalg.inv(result.fixed.matrix)[:-1, :-1], displacement, 1)
    errors = np.linalg.norm(inner(found - steps, ndim), axis=0)
    assert errors.mean() < 0.12
    slopes = np.array([np.gradient(each) for each in steps])
    true = np.linalg.det(np.moveaxis(slopes, (0, 1), (-2, -1)) + np.eye(ndim))
    assert np.abs(inner(result.jacobian - true, ndim)).max() < 0.15

    there, back = (
        sitk.DisplacementFieldTransform(
            sitk.ReadImage(f"out/{name}.nii.gz", sitk.sitkVectorFloat64)
        )
        for name in ("displacement", "inverse_displacement")
    )
    image = sitk.ReadImage("m.nii")
    warped = sitk.GetArrayFromImage(sitk.Resample(image, there)).T
    np.testing.assert_allclose(
        inner(voxels("out/warped.nii.gz"), ndim), inner(warped, ndim), atol=0.01
    )
    for cell in np.random.default_rng(1).integers(6, 38, (20, ndim)).tolist():
        point = image.TransformIndexToPhysicalPoint(cell)
        np.testing.assert_allclose(
            there.TransformPoint(back.TransformPoint(point)), point, atol=0.01
        )
    np.testing.assert_array_equal(voxels("out/jacobian.nii.gz"), result.jacobian)
    extremes = [summary["jacobian"][name] for name in ("min", "mean", "max")]
    expected = [each(result.jacobian) for each in (np.min, np.mean, np.max)]
    assert extremes == pytest.approx(expected, rel=1e-5)
    assert {"report.png", "result.h5"} <= {path.name for path in Path("out").iterdir()}
    assert not Path("out/unfinished_blocks").exists()


@pytest.mark.mpi
def test_a_stopped_run_goes_on_with_other_ranks_and_another_budget_to_the_same_map(comm):
    rows = []

    def alone():
        whole = in_blocks(output="whole", comm=MPI.COMM_SELF, precision="double").displacement
        with pytest.raises(parareg.StoppedError, match="after 3 of 20 blocks"):
            in_blocks(
                comm=MPI.COMM_SELF,
                precision="double",
                callback=rows.append,
                stop=lambda: rows[-1].shape == SHAPES[2] and rows[-1].done == 3,
            )
        assert rows[-1].seconds_left > 0
        return whole

    expected = once(alone)
    with pytest.raises(parareg.InputError, match="holds an unfinished run"):
        in_blocks()
    with pytest.raises(parareg.InputError, match="the moving image differs"):
        in_blocks(rippled(2)[0], rippled(2)[1][::-1], resume=True)
    rows.clear()
    result = parareg.register(
        *rippled(2)[:2], output="out", resume=True, quiet=True, callback=rows.append
    )
    assert rows[0].done == 3 + comm.size
    np.testing.assert_allclose(result.displacement, expected, atol=1e-4)
    np.testing.assert_array_equal(voxels("out/warped.nii.gz"), result.warped)


@pytest.mark.mpi
def test_colour_slides_are_registered_warped_and_reviewed_in_pieces():
    def write():
        for name, image, width in zip("fm", rippled(2)[:2], (2, 2.5), strict=True):
            colours = np.clip(np.multiply.outer(image, (1, 0.8, 0.6)), 0, 255).astype("u1")
            sized = {"imagej": True, "resolution": (2, width), "metadata": {"unit": "um"}}
            tifffile.imwrite(f"{name}.tif", colours, tile=(32, 32), compression="zlib", **sized)

    once(write)
    result = in_blocks("f.tif", "m.tif", align="affine", outputs="warped,displacement")
    exported = voxels("out/displacement.nii.gz").squeeze().T
    assert np.linalg.norm(inner(exported[::-1] - rippled(2)[2]), axis=0).mean() < 0.15
    np.testing.assert_array_equal(tifffile.imread("out/warped.tif"), result.warped)
    for name, inverse in (("m.tif", False), ("f.tif", True)):
        result.warp(name, output="pieces.tif", inverse=inverse)
        whole = result.warp(tifffile.imread(name)[..., 1], inverse=inverse)
        np.testing.assert_allclose(
            inner(tifffile.imread("pieces.tif")[..., 1]), inner(whole), atol=1
        )
    points = np.array([[30.0, 30], [140, 35], [35, 120], [130, 115]])
    guides = {"fixed_points": points, "moving_points": result.warp_points(points, inverse=True)}
    guided = in_blocks("f.tif", "m.tif", align="affine", output="guided", **guides)
    assert np.abs(inner(guided.displacement - result.displacement)).mean() < 0.1
    parareg.review("out", output="page.html")
    assert "data:image/jpeg" in Path("page.html").read_text()

    again = in_blocks(
        "f.tif", "m.tif", align="affine", resume=True, outputs="jacobian", memory=None
    )
    assert again.reused
    np.testing.assert_array_equal(voxels("out/jacobian.nii.gz").T, result.jacobian)


def test_empty_blocks_are_skipped_and_what_a_mask_hides_does_not_pull():
    fixed, moving, steps = (each.copy() for each in rippled(2))
    fixed[:, 100:] = moving[:, 100:] = 128
    moving[60:90, 30:60] = np.roll(moving, 3, 0)[60:90, 30:60]
    mask = np.ones(fixed.shape, "u1")
    mask[56:94, 26:64] = 0
    masked, plain = in_blocks(fixed, moving, moving_mask=mask), in_blocks(fixed, moving, output="b")
    level = masked.summary["blocks"]["levels"][-1]
    assert 0 < level["solved"] < level["blocks"]
    errors = [(each.displacement - steps)[0, 68:82, 38:52].mean() for each in (masked, plain)]
    assert abs(errors[0]) < 1 < 2 < errors[1]


@pytest.mark.parametrize("options", [{"symmetric": True}, {"metric": "mi"}, {"output": None}])
def test_a_refusal_names_what_rules_blocks_out_and_a_budget_that_suffices(options):
    with pytest.raises(parareg.InputError, match="blocks") as refused:
        in_blocks(**options)
    assert str(refused.value).count(next(iter(options))) == 1
    enough = float(str(refused.value).split("at least ")[1].split()[0])
    assert "blocks" not in in_blocks(**options, memory=enough, max_iterations=1).summary


def test_too_small_a_disk_and_a_users_folder_are_refused_before_any_block(monkeypatch):
    Path("out/unfinished_blocks").mkdir(parents=True)
    Path("out/unfinished_blocks/mine.txt").write_text("mine")
    with pytest.raises(parareg.InputError, match="unfinished_blocks"):
        in_blocks(overwrite=True)
    assert Path("out/unfinished_blocks/mine.txt").exists()
    full = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(parareg.InputError, match="GB of disk"):
        in_blocks(output="other")


def test_a_vast_store_with_no_pyramid_is_refused_at_once():
    zarr = pytest.importorskip("zarr")
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
    stated = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
    group = zarr.open_group("vast.zarr", mode="w", zarr_format=2, attributes=stated)
    group.create_array("0", shape=(4000,) * 3, chunks=(128,) * 3, dtype="u1")
    ended = command("register", "vast.zarr", "vast.zarr", "-o", "out", expect=2)
    assert "store it with a pyramid, or use 8 ranks" in ended.err


@pytest.mark.mpi
def test_a_crease_across_tiles_is_counted_and_mended(comm):
    grid, values = Geometry((90, 100), np.eye(3)), np.zeros((2, 90, 100), "f")
    values[:, 39, 40], values[0, 70, 10] = 0.7, 1.3
    tiles = Tiles(Path("tiles"), grid, (2,))
    once(lambda: [tiles.write(tile, values[:, *tile]) for tile in tiles.missing()])
    mapping = LazyMapping(tiles.lazy, np.eye(3))
    before = count_folded(least_corners(mapping.window(boxes.whole(grid.shape))))
    comm.barrier()
    assert folds.mended(comm, tiles, np.eye(3)) == (0, before)
    assert before == 3
    assert count_folded(least_corners(mapping.window(boxes.whole(grid.shape)))) == 0
