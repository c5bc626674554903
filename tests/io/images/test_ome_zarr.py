"""OME-Zarr: its metadata, its pyramid, and what is written."""

import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from parareg import InputError
from parareg.io.export import write_image, write_series
from parareg.io.images import ome_zarr_writer, open_image
from parareg.io.images.placing import over
from support.devices import ome_zarr, places, speckle
from support.images import LPS, oblique, once, save

pytestmark = pytest.mark.usefixtures("folder")
VOLUME = speckle((34, 64, 33))


def halved(values):
    return values.reshape(len(values) // 2, 2, values.shape[1] // 2, 2, -1, 2).mean((1, 3, 5))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_time_channels_scale_offset_and_unit_are_read_and_written_back(comm, version):
    values, scale, offset = speckle((2, 3, 4, 5, 6)), [250, 1, 2, 0.5, 0.25], [0, 0, 7, 8, 9]
    how = {"unit": "micrometer", "version": version, "names": ["DAPI", "GFP", "Cy5"]}
    ome_zarr("a.zarr", values, "tczyx", np.array(scale), np.array(offset), **how)
    image = open_image("a.zarr", comm, series=True)
    source = image.source
    np.testing.assert_allclose(places(image.geometry)[:, 1, 2, 4], [0.010, 0.009, 0.009])
    np.testing.assert_array_equal(image.frame(1).channel("Cy5").read().gather(), values[1, 2])
    frames = image.frames(colour=True)
    write_series("b.zarr", frames, 2, image.geometry, source.frame_seconds, source.legend)
    written = zarr.open_group("b.zarr", mode="r")
    np.testing.assert_array_equal(written["0"][...], values, strict=True)
    stated = written.attrs["ome"] if version == "0.5" else dict(written.attrs)
    (described,) = stated["multiscales"]
    assert (stated if version == "0.5" else described)["version"] == version
    assert [axis.get("unit") for axis in described["axes"]] == ["second", None, *["micrometer"] * 3]
    steps = described["datasets"][0]["coordinateTransformations"]
    assert steps[0]["scale"] == pytest.approx([0.25, *scale[1:]])
    assert steps[1]["translation"] == pytest.approx(offset)
    assert [each["label"] for each in stated["omero"]["channels"]] == how["names"]


def test_a_transformation_of_the_whole_image_follows_each_levels(comm):
    group = zarr.open_group(ome_zarr("a.zarr", VOLUME[0], "yx", scale=2, offset=1))
    (image,) = group.attrs["multiscales"]
    outer = [{"type": "scale", "scale": [10, 100]}, {"type": "translation", "translation": [3, 4]}]
    group.attrs["multiscales"] = [image | {"coordinateTransformations": outer}]
    np.testing.assert_allclose(places(open_image("a.zarr", comm).geometry)[:, 1, 2], [504, 33])


@pytest.mark.mpi
def test_the_coarsest_level_that_serves_is_read_and_binned_further(comm):
    fine = speckle((64, 64, 64), "f4")
    once(lambda: ome_zarr("a.zarr", [fine, halved(fine)], chunk=32))
    once(lambda: Path("a.zarr/s0/0.0.0").write_text("x"))
    image = open_image("a.zarr", comm)
    assert image.no_finer_than(1.9).geometry.shape == (64, 64, 64)
    for cell, wanted in ((2, halved(fine)), (4, halved(halved(fine))), (99, halved(halved(fine)))):
        level = image.no_finer_than(cell)
        np.testing.assert_allclose(level.read().gather(), wanted, rtol=1e-6)
        np.testing.assert_allclose(places(level.geometry).mean(axis=(1, 2, 3)), 31.5)
        assert level.geometry.finest.same_grid(image.geometry)


def test_a_box_is_read_from_its_own_chunks_alone(comm):
    ome_zarr("a.zarr", VOLUME, chunk=17)
    for chunk in Path("a.zarr/s0").glob("1.*"):
        chunk.write_text("damaged")
    image = open_image("a.zarr", comm)
    (block,) = image.source.blocks((slice(0, 17), slice(0, 64), slice(0, 33)), [0])
    np.testing.assert_array_equal(block, VOLUME[:17])
    with pytest.raises(InputError, match=r"a\.zarr is truncated, damaged"):
        image.read()


def test_images_and_levels_within_a_store_can_be_named(comm):
    zarr.open_group("plate.zarr", mode="w", zarr_format=2).create_group("A").create_group("1")
    fine = speckle((4, 6, 8), "f4")
    ome_zarr("plate.zarr/A/1/0", [fine, halved(fine)])
    np.testing.assert_array_equal(open_image("plate.zarr", comm).read().gather(), fine)
    for name in ("plate.zarr:/A/1/0/s1", "plate.zarr/A/1/0/s1"):
        assert open_image(name, comm).geometry.spacing == (2, 2, 2)
    ome_zarr("plate.zarr/A/1/1", fine + 1)
    with pytest.raises(InputError, match=r"plate.zarr:/A/1/0 \(4x6x8\), plate.zarr:/A/1/1 "):
        open_image("plate.zarr", comm)
    inner = zarr.open_group("plate.zarr")["A/1/1"]
    for given in ("plate.zarr:/A/1/1", inner):
        np.testing.assert_array_equal(open_image(given, comm).read().gather(), fine + 1)


@pytest.mark.mpi
def test_a_written_pyramid_shows_the_same_thing_at_each_level(comm, monkeypatch):
    monkeypatch.setattr(ome_zarr_writer, "_COARSEST", 16)
    monkeypatch.setitem(ome_zarr_writer.CHUNK, 3, 12)
    turned = LPS @ np.diag([-1, 1, 4, 1])[:, [1, 2, 0, 3]]
    image = open_image(save("a.nii", np.zeros((32, 8, 40), "f4"), turned), comm)
    field = image.read()
    field.values[:] = np.tensordot([1, 10, 100], places(image.geometry), 1)[field.layout.box]
    write_image("b.zarr", field, image.geometry)
    for level, shape in enumerate([(8, 32, 40), (8, 16, 20), (8, 8, 10)]):
        again = open_image(f"b.zarr:/{level}", comm)
        assert again.geometry.shape == shape
        wanted = np.tensordot([1, 10, 100], places(again.geometry), 1)
        np.testing.assert_allclose(again.read().gather(), wanted, atol=1e-3)


def test_only_a_store_of_our_own_is_replaced_and_an_oblique_grid_is_refused(comm):
    image = open_image(ome_zarr("theirs.zarr", VOLUME[:2]), comm)
    for _ in range(2):
        write_image("ours.zarr", image.read(), image.geometry)
    Path("ours.zarr/labels").mkdir()
    for name in ("ours.zarr", "theirs.zarr"):
        with pytest.raises(InputError, match="would be lost"):
            write_image(name, image.read(), image.geometry)
    image = open_image(save("a.nii", VOLUME, oblique(VOLUME.shape)), comm)
    with pytest.raises(InputError, match="cannot hold an oblique grid"):
        write_image("b.zarr", image.read(), image.geometry)


def test_without_zarr_the_message_names_the_extra(comm, monkeypatch):
    ome_zarr("a.zarr", VOLUME[:2])
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=r"parareg\[microscopy\]"):
        open_image("a.zarr", comm)


def version_six(**changed):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=3)
    group.create_array("s0", data=VOLUME[:2])
    space = [{"name": a, "type": "space", "unit": "centimeter"} for a in "yx"]
    systems = [
        {"name": "slide", "axes": [{"name": a, "type": "space"} for a in "zyx"]},
        {"name": "own", "axes": [{"name": "c", "type": changed.pop("kind", "channel")}, *space]},
    ]
    space[0]["unit"] = changed.pop("unit", "centimeter")
    steps = [
        {"type": "scale", "scale": [1, 2, 3]},
        {"type": "translation", "translation": [0, 4, 5]},
    ]
    step = {"type": "sequence", "transformations": steps, "output": {"name": "own"}}
    level = {"path": "s0", "coordinateTransformations": [step | changed.pop("step", {})]}
    version, image = (
        changed.pop("version", "0.6"),
        {"coordinateSystems": systems, "datasets": [level]},
    )
    group.attrs["ome"] = {"version": version, "multiscales": [image | changed]}
    return "a.zarr"


def test_version_six_is_read_in_the_system_that_its_levels_lead_to(comm):
    image = open_image(version_six(), comm)
    np.testing.assert_array_equal(image.channel(1).read().gather(), VOLUME[1])
    np.testing.assert_allclose(places(image.geometry)[:, 1, 2], [110, 60])
    assert not image.source.warnings
    onward = version_six(coordinateTransformations=[{"type": "rotation", "path": "r"}])
    assert "its own coordinate system" in open_image(onward, comm).source.warnings[0]


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"version": "0.7"}, "only versions up to 0.6"),
        ({"kind": "displacement"}, "vectors of a transformation"),
        ({"unit": "degree"}, "measures y in 'degree'"),
        ({"step": {"type": "affine"}}, "of the type 'affine'"),
        ({"step": {"output": "elsewhere"}}, "do not lead to one of its coordinate systems"),
    ],
)
def test_what_is_not_understood_is_refused(comm, changed, words):
    with pytest.raises(InputError, match=words):
        open_image(version_six(**changed), comm)


@pytest.mark.parametrize(("scale", "offset"), [(0.5, 7), (1, 0)])
def test_labels_with_no_unit_lie_on_their_image(comm, scale, offset):
    grid = open_image(ome_zarr("a.zarr", VOLUME[0], "yx", 0.5, 7, "micrometer"), comm).geometry
    ome_zarr("a.zarr/labels/cells", VOLUME[1], "yx", scale, offset, unit=None)
    placed, doubt = over("cells", open_image("a.zarr:/labels/cells", comm).geometry, grid)
    assert placed.same_grid(grid) and not doubt
