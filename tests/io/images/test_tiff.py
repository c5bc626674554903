"""TIFF files from microscopes, folders of planes, and pictures with deep colours."""

import logging
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image, ImageOps

from parareg import InputError
from parareg.io.export import write_series
from parareg.io.images import open_image
from support.devices import speckle
from support.images import once

pytestmark = pytest.mark.usefixtures("folder")
STACK = speckle((5, 40, 36))
GREY = {"photometric": "minisblack"}


def saved(values, name="a.tif", **settings):
    once(lambda: tifffile.imwrite(name, values, **settings))
    return name


def values_of(name, comm, **how):
    return open_image(name, comm, **how).read(colour=True).gather()


@pytest.mark.mpi
@pytest.mark.parametrize("values", [STACK, STACK[0]], ids=["stack", "plane"])
@pytest.mark.parametrize(
    "settings",
    [
        {"bigtiff": True, "byteorder": ">"},
        {"tile": (16, 16), "compression": "zstd"},
        {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
        {"bitspersample": 12},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_every_way_of_storing_gives_the_values(comm, values, settings):
    np.testing.assert_array_equal(values_of(saved(values, **settings), comm), values)


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        (STACK, {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}),
        (STACK, {"volumetric": True, "tile": (2, 16, 16)}),
        (STACK, {"metadata": None}),
        (
            STACK[:3],
            {"photometric": "rgb", "planarconfig": "separate", "metadata": {"axes": "ZYX"}},
        ),
        (STACK[None, :, None, :, :, None], GREY),
    ],
    ids=["one-page-imagej", "volumetric", "bare-pages", "planes-as-colours", "axes-of-one"],
)
def test_planes_are_found_however_they_are_filed(comm, values, settings):
    np.testing.assert_array_equal(values_of(saved(values, **settings), comm), values.squeeze())


@pytest.mark.parametrize(
    ("dialect", "axes"), [("imagej", "TZCYX"), ("ome", "CTZYX"), ("ome", "ZCTYX")]
)
def test_a_hyperstack_is_read_and_written_back_with_all_that_it_says(comm, dialect, axes):
    values, names = speckle((2, 5, 3, 8, 9)), ["DAPI", "GFP", "Cy5"]
    notes = {
        "imagej": {"spacing": 2.0, "unit": "micron", "finterval": 0.5, "Labels": names * 10},
        "ome": {"Channel": {"Name": names}, "TimeIncrement": 500, "TimeIncrementUnit": "ms"}
        | {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}
        | {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"},
    }[dialect]
    stored = values.transpose(["TZCYX".index(axis) for axis in axes])
    saved(stored, resolution=(4, 2), metadata=notes | {"axes": axes}, **{dialect: True}, **GREY)
    for name, copy in (("a.tif", "b.tif"), ("b.tif", "c.tif")):
        image = open_image(name, comm, series=True)
        source = image.source
        assert image.geometry.calibration.sizes == pytest.approx((2, 0.5, 0.25))
        assert (source.frame_seconds, source.legend.dialect) == (0.5, dialect)
        np.testing.assert_array_equal(
            image.frame(1).channel("gfp").read().gather(), values[1, :, 1]
        )
        frames = image.frames(colour=True)
        write_series(copy, frames, 2, image.geometry, source.frame_seconds, source.legend)
    np.testing.assert_array_equal(tifffile.imread("c.tif"), values)
    with pytest.raises(InputError, match=r"no channel 'RFP'.*0 \(DAPI\), 1 \(GFP\)"):
        image.channel("RFP")


@pytest.mark.parametrize("level", [logging.NOTSET, logging.CRITICAL])
def test_an_ome_tiff_that_has_lost_its_description_is_no_plain_stack(comm, caplog, level):
    caplog.set_level(level, "tifffile")
    path = Path(saved(speckle((5, 2, 8, 9)), ome=True, metadata={"axes": "ZCYX"}, **GREY))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="is truncated"):
        open_image(path, comm)
    assert logging.getLogger("tifffile").level == level


@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 16)}], ids=str)
def test_a_short_strip_or_tile_is_not_filled_with_zeros(comm, layout):
    with tifffile.TiffFile(saved(STACK[0], compression="packbits", **layout), mode="r+") as tiff:
        tags = tiff.pages.first.tags
        counts = tags.get("StripByteCounts") or tags["TileByteCounts"]
        counts.overwrite((counts.value[0] // 2, *counts.value[1:]))
    with pytest.raises(InputError, match="is truncated"):
        values_of("a.tif", comm)


@pytest.mark.parametrize("pages", [5, 9])
def test_a_hyperstack_that_lacks_pages_is_no_plain_stack(comm, pages):
    description = tifffile.imagej_description((5, 2, 8, 9), axes="ZCYX")
    settings = {"description": description, "metadata": None, "compression": "zlib"}
    with pytest.raises(InputError, match=r"is truncated|lacks some of its planes"):
        values_of(saved(speckle((pages, 8, 9)), **settings, **GREY), comm)


def test_an_ome_set_that_lacks_a_file_says_to_keep_them_together(comm):
    path = Path(saved(STACK, ome=True, metadata={"axes": "ZYX"}, **GREY))
    elsewhere = '<TiffData IFD="0" PlaneCount="4"/><TiffData FirstZ="4" IFD="0" PlaneCount="1">'
    elsewhere += '<UUID FileName="b.tif">urn:uuid:1</UUID></TiffData>'
    xml = tifffile.tiffcomment(path).replace('<TiffData IFD="0" PlaneCount="5"/>', elsewhere)
    tifffile.tiffcomment(path, xml)
    with pytest.raises(InputError, match="lacks some of its planes"):
        values_of(path, comm)


def test_axes_with_no_names_are_settled_by_the_channel_axis(comm):
    values = speckle((5, 2, 8, 9))
    with pytest.raises(InputError, match="--channel-axis"):
        open_image(saved(values, **GREY), comm)
    np.testing.assert_array_equal(values_of("a.tif", comm, channel_axis=1), values.swapaxes(0, 1))


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [
        ({"resolution": (300, 300), "resolutionunit": "inch"}, None),
        ({"resolution": (118, 118), "resolutionunit": "centimeter"}, None),
        ({"resolution": (72, 72), "imagej": True, "metadata": {"unit": "inch"}}, None),
        ({"resolution": (2e4, 1e4), "resolutionunit": "centimeter"}, ((1e-4, 5e-5), "cm")),
        ({"resolution": (2, 2), "imagej": True, "metadata": {"unit": "nm"}}, ((0.5, 0.5), "nm")),
    ],
)
def test_a_print_resolution_is_no_voxel_size(comm, settings, sizes):
    assert open_image(saved(STACK[0], **settings), comm).geometry.calibration == sizes


@pytest.mark.parametrize(
    ("shown", "extras", "weights"),
    [
        ("rgb", ["unassalpha"], None),
        ("rgb", ["assocalpha"], (0.299, 0.587, 0.114, 0)),
        ("rgb", ["unspecified"], (0.299, 0.587, 0.114, 0)),
        ("minisblack", ["unspecified"] * 3, (0.25,) * 4),
    ],
)
def test_a_fourth_sample_is_alpha_only_if_the_file_says_so(comm, shown, extras, weights):
    values = speckle((8, 9, 4), "u1")
    image = open_image(saved(values, photometric=shown, extrasamples=extras), comm)
    seen = values[..., :3] @ (0.299, 0.587, 0.114) * values[..., 3] / 255
    np.testing.assert_allclose(
        image.read().gather(), values @ weights if weights else seen, atol=0.51
    )
    write_series("b.tif", image.frames(colour=True), 1, image.geometry, legend=image.source.legend)
    assert open_image("b.tif", comm).source.legend == image.source.legend
    np.testing.assert_array_equal(tifffile.imread("b.tif"), values)


@pytest.mark.parametrize("way", range(1, 9))
def test_each_orientation_is_turned_as_pillow_turns_it(comm, way):
    exif = Image.Exif()
    exif[274] = way
    Image.fromarray(STACK[0]).save("a.png", exif=exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open("a.png")))
    np.testing.assert_array_equal(values_of("a.png", comm), upright)
    name = saved(STACK, extratags=[(274, "H", 1, way, False)])
    np.testing.assert_array_equal(values_of(name, comm)[0], upright)


def test_labels_are_the_stored_values_however_they_are_shown(comm):
    labels = speckle((8, 9), "u1") % 4
    saved(labels, "white.tif", photometric="miniswhite")
    saved(labels, "table.tif", photometric="palette", colormap=speckle((3, 256)) * 500)
    for name in ("white.tif", "table.tif"):
        np.testing.assert_array_equal(values_of(name, comm, labels=True), labels)
    np.testing.assert_array_equal(values_of("white.tif", comm), 255 - labels)


def test_colours_of_16_bits_stay_whole_in_png(comm):
    colours = speckle((8, 9, 3)) * 33
    sitk.WriteImage(sitk.GetImageFromArray(colours, isVector=True), "a.png")
    image = open_image("a.png", comm)
    write_series("b.png", image.frames(colour=True), 1, image.geometry)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage("b.png")), colours)


def test_a_files_other_images_and_levels_can_be_named(comm):
    with tifffile.TiffWriter("a.tif", ome=True) as file:
        file.write(STACK[0], subifds=1, tile=(16, 16), metadata={"PhysicalSizeX": 3})
        file.write(STACK[0, ::2, ::2], subfiletype=1, tile=(16, 16))
        file.write(STACK[1])
    first = open_image("a.tif", comm)
    assert "a.tif:/1 (40x36)" in first.source.warnings[0]
    np.testing.assert_array_equal(first.read().gather(), STACK[0])
    np.testing.assert_array_equal(values_of("a.tif:/1", comm), STACK[1])
    assert open_image("a.tif:/0/1", comm).geometry.calibration.sizes == (6, 6)
    with pytest.raises(InputError, match="no image '2'"):
        open_image("a.tif:/2", comm)


def planes(names, values=STACK, **settings):
    Path("stack").mkdir(exist_ok=True)
    for name, plane in zip(names, values, strict=True):
        tifffile.imwrite(f"stack/{name}.tif", plane, **settings)
    return "stack"


@pytest.mark.mpi
def test_a_folder_of_planes_is_read_in_natural_order_without_its_strays(comm):
    once(lambda: planes([f"s2_plane_{k}" for k in range(8, 13)]))
    once(lambda: (planes(["overview"], STACK[:1, :9]), Path("stack/notes.txt").write_text("x")))
    image = open_image("stack", comm)
    assert "overview.tif" in image.source.warnings[0]
    np.testing.assert_array_equal(image.read().gather(), STACK)


def test_numbers_in_a_folder_may_count_channels_and_frames(comm):
    values = speckle((2, 3, 2, 8, 9))
    names = [f"img_t{t}_z{z}_ch{c:02}" for t, z, c in np.ndindex(2, 3, 2)]
    image = open_image(planes(names, values.reshape(-1, 8, 9)), comm, series=True)
    np.testing.assert_array_equal(image.frame(1).channel(1).read().gather(), values[1, :, 1])


@pytest.mark.parametrize(
    ("names", "values", "cause"),
    [
        (["a1", "a2", "b1", "b2"], STACK[:4], r"stack:/aN\.tif \(2 files\), stack:/bN\.tif"),
        (["x0_y0", "x0_y1", "x1_y0", "x1_y1"], STACK[:4], "give no one stack"),
        (["z0_c0", "z0_c1", "z1_c0"], STACK[:3], "give no one stack"),
        (["fixed", "moving"], STACK[:2], "no order of planes"),
        (["a1", "a2"], [STACK[0], STACK[0, :9]], r"a2\.tif is 9x36"),
        (["a1", "a2"], [STACK, STACK], "folder of stacks"),
    ],
)
def test_a_folder_that_is_no_one_stack_is_refused(comm, names, values, cause):
    with pytest.raises(InputError, match=cause):
        values_of(planes(names, values), comm)


def test_without_imagecodecs_pillow_serves_or_the_extra_is_named(comm, monkeypatch):
    saved(STACK, compression="lzw"), saved(STACK, "packed.tif", bitspersample=12)
    saved(speckle((8, 9, 3)), "deep.tif", compression="lzw")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    np.testing.assert_array_equal(values_of("a.tif", comm), STACK)
    with pytest.raises(InputError, match=r"parareg\[microscopy\]"):
        values_of("deep.tif", comm)
