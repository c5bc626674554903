"""TIFF files that belong to a set: stage positions, companions, and Micro-Manager's stacks."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

import parareg
from parareg import InputError
from parareg.io.images import open_image
from support.devices import speckle
from support.images import once

pytestmark = pytest.mark.usefixtures("folder")
STACKS = speckle((2, 5, 8, 9))
GREY = {"photometric": "minisblack"}


def values_of(name, comm):
    return open_image(name, comm).read(colour=True).gather()


def micro_manager(name, stacks, first=0, **summary):
    """The stage positions from `first` on. A plane follows its 162 bytes of tags at once."""
    summary = {"MicroManagerVersion": "2.0", "Frames": 1, "Slices": 5, "z-step_um": -3} | summary
    text = json.dumps(summary).encode().ljust(200)
    shown, notes = b"ImageJ=1.53\nunit=um\n\0\0", b'{"PixelSizeUm": 0.25}\0'
    file = bytearray(40) + text + shown + notes + struct.pack("<2I", 40000, 1)
    at_shown, at_notes, at_fraction = (file.index(shown), file.index(notes), len(file) - 8)
    start, index = len(file), []
    for position, plane in np.ndindex(stacks.shape[:2]):
        values, at = stacks[position, plane], len(file)
        tags = [(256, 4, 1, 9), (257, 4, 1, 8), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(270, 2, len(shown), at_shown), (273, 4, 1, at + 162), (278, 4, 1, 8)]
        tags += [(279, 4, 1, values.nbytes), (282, 5, 1, at_fraction), (283, 5, 1, at_fraction)]
        tags += [(296, 3, 1, 3), (51123, 2, len(notes), at_notes)]
        index.append(struct.pack("<5I", 0, plane, 0, first + position, at))
        following = 0 if len(index) == 5 * len(stacks) else at + 162 + values.nbytes
        file += struct.pack("<H" + "HHII" * 13 + "I", 13, *np.ravel(tags), following)
        file += values.tobytes()
    marks = (54773648, len(file), 483765892, 0, 99384722, 0, 2355492, len(text))
    file[:40] = b"II*\0" + struct.pack("<9I", start, *marks)
    file += struct.pack("<2I", 3453623, len(index)) + b"".join(index)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(file)
    return name


def test_micro_managers_positions_are_images_with_its_own_voxel_size(comm):
    name = micro_manager("a_MMStack.ome.tif", STACKS, Positions=2)
    first = open_image(name, comm)
    assert first.geometry.calibration == ((3, 0.25, 0.25), "um")
    assert f"{name}:/1 (5x8x9)" in first.source.warnings[0]
    np.testing.assert_array_equal(first.read().gather(), STACKS[0])
    np.testing.assert_array_equal(values_of(f"{name}:/1", comm), STACKS[1])


def test_a_file_for_each_position_gives_its_own_and_says_what_is_missing(comm):
    names = [f"run/a_MMStack_Pos{k}.ome.tif" for k in (0, 1)]
    for k, name in enumerate(names):
        micro_manager(name, STACKS[k : k + 1], k, Positions=2)
    for k, name in enumerate(names):
        np.testing.assert_array_equal(values_of(name, comm), STACKS[k])
        assert not open_image(name, comm).source.warnings
    assert list(parareg.info("run")["parts"]) == [f"{names[0]}:/0", f"{names[0]}:/1"]
    stopped = micro_manager("b_MMStack.ome.tif", STACKS[:1], Frames=9)
    assert "1 of the 9 frames" in open_image(stopped, comm).source.warnings[0]


def ome_xml(uuid, body):
    space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{uuid}">{body}</OME>'


def ome_image(files, side):
    """A stack of five planes, with a channel in each of the files s0, s1 and so on."""
    planes = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="5">'
        f'<UUID FileName="s{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for c, k in enumerate(files)
    )
    sizes = "".join(f' PhysicalSize{axis}="{side}"' for axis in "XYZ")
    return (
        f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" SizeZ="5" '
        f'SizeC="{len(files)}" SizeT="1"{sizes}>{planes}</Pixels></Image>'
    )


def write_set(*bodies):
    for k, body in enumerate(bodies):
        described = {"description": ome_xml(k, body), "metadata": None}
        tifffile.imwrite(f"s{k}.ome.tif", STACKS[k], **described, **GREY)


def test_each_image_of_a_set_has_its_own_pixels_and_size(comm):
    write_set(*[ome_image([0], 2) + ome_image([1], 7)] * 2)
    for name, k in (("s0.ome.tif", 0), ("s1.ome.tif", 1), ("s0.ome.tif:/1", 1)):
        np.testing.assert_array_equal(values_of(name, comm), STACKS[k])
        assert parareg.info(name)["voxel_size"] == [(2, 7)[k]] * 3
    Path("s0.ome.tif").unlink()
    assert parareg.info("s1.ome.tif")["voxel_size"] == [7] * 3


@pytest.mark.mpi
@pytest.mark.parametrize("apart", ["s.companion.ome", "s0.ome.tif"])
def test_a_description_in_another_file_is_followed(comm, apart):
    stub, whole = f'<BinaryOnly MetadataFile="{apart}"/>', ome_image([0, 1], 2)
    once(lambda: write_set(whole if apart == "s0.ome.tif" else stub, stub))
    once(lambda: Path("s.companion.ome").write_text(ome_xml(9, whole)))
    for name in ("s0.ome.tif", "s1.ome.tif", "s.companion.ome"):
        np.testing.assert_array_equal(values_of(name, comm), STACKS)
        assert open_image(name, comm).geometry.calibration.sizes == (2, 2, 2)
    once(Path(apart).unlink)
    with pytest.raises(InputError, match=f"are in {apart}, which is not beside it"):
        open_image("s1.ome.tif", comm)


def test_only_an_axis_of_space_or_with_no_name_counts_planes(comm):
    for letter in "EHR":
        tifffile.imwrite(f"{letter}.tif", STACKS[0], metadata={"axes": f"{letter}YX"}, **GREY)
    assert len(parareg.info("E.tif")["channels"]) == 5
    np.testing.assert_array_equal(values_of("R.tif:/3", comm), STACKS[0, 3])
    with pytest.raises(InputError, match=r"axis H \(lifetime\)"):
        open_image("H.tif", comm)
    Path("plate").mkdir()
    for k in range(3):
        tifffile.imwrite(f"plate/well_pos{k}.tif", STACKS[0, k])
    with pytest.raises(InputError, match="count stage positions"):
        open_image("plate", comm)


def test_a_step_that_is_no_length_is_not_taken_for_one(comm):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeZ": 9, "PhysicalSizeZUnit": "reference frame"}
    tifffile.imwrite("a.ome.tif", STACKS[0], metadata={"axes": "ZYX"} | sizes, **GREY)
    assert "how far apart" in open_image("a.ome.tif", comm).source.warnings[0]
