"""One class and one row add a format, which every command then reads and writes."""

import json

import numpy as np
import pytest

from parareg import InputError
from parareg.io.export import check_output, write_image, write_series
from parareg.io.geometry import Geometry
from parareg.io.images import formats, open_image
from parareg.io.images.handler import Handler, RawHandler
from parareg.io.images.raw import raw_source
from parareg.io.transforms import write_affine
from support.commands import command
from support.devices import speckle
from support.images import save_pair

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("folder")]


class Toy(RawHandler):
    """A line of JSON, followed by the values."""

    def header(self, output):
        stated = [output.geometry.to_json(), output.dtype.str, output.frames]
        return f"TOY{json.dumps(stated)}\n".encode()

    def open(self, path, wanted):
        line = path.read_bytes().partition(b"\n")[0]
        grid, dtype, frames = json.loads(line[3:])
        return raw_source(path, Geometry.from_json(grid), np.dtype(dtype), len(line) + 1, frames)


@pytest.fixture
def toy(monkeypatch):
    row = formats.Format("Toy", f"{__name__}:Toy", rb"TOY\[", (".toy",), (".toy",), types=("f4",))
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, row))


@pytest.mark.usefixtures("toy")
def test_a_new_format_is_written_and_read_by_the_commands(comm, folder):
    fixed, moving = save_pair(2)
    write_affine(folder / "same.txt", np.eye(3), comm)
    command("compose", "same.txt", "--fixed", fixed, "--moving", moving, "-o", "out")
    command("apply", "out", moving, "-o", "warped.toy")
    assert json.loads(command("info", "--json", "warped.toy").out)["format"] == "Toy"
    command("apply", "out", "warped.toy", "-o", "back.nii", "--inverse")
    original, back = open_image(moving, comm), open_image("back.nii", comm)
    assert back.geometry.same_grid(original.geometry)
    np.testing.assert_allclose(back.read().gather(), original.read().gather(), atol=1e-5)


@pytest.mark.usefixtures("toy")
def test_its_row_gives_the_refusals_and_the_type(comm):
    image = open_image(speckle((5, 6, 7), "i2"), comm)
    write_image("a.toy", image.read(), image.geometry)
    stored = open_image("a.toy", comm).read().gather()
    np.testing.assert_array_equal(stored, speckle((5, 6, 7), "f4"), strict=True)
    with pytest.raises(InputError, match=r"a\.toy cannot hold a series; write one of \.nii, "):
        write_series("a.toy", [image.read()] * 2, 2, image.geometry)
    with pytest.raises(InputError, match=r"must end in one of .*\.toy"):
        check_output("a.unknown", image.geometry, comm)


@pytest.mark.parametrize("row", formats.FORMATS, ids=lambda row: row.name)
def test_a_row_promises_just_what_its_class_does(row):
    kind = type(row.handler)
    assert bool(row.writes) == (kind.write is not Handler.write)
    assert (row.pieces != "no") == (kind.write_pieces is not Handler.write_pieces)
