"""Each format's convention, and files that are damaged or ambiguous."""

import json

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel import freesurfer
from PIL import Image

from parareg import InputError
from parareg.io.images import open_image
from parareg.io.points import read_points, world_points
from support.damage import require_read_or_refused
from support.images import oblique, save
from support.points import FACES, FORMS, written

each_form = pytest.mark.parametrize("form", FORMS, ids=lambda form: form.name)
CORNERS = [[1, 2, 3], [4.5, 2, 3], [1, 6.25, 3], [1, 2, 7]]


@pytest.mark.filterwarnings("ignore:X and Y")  # which are in pixels here
@each_form
@settings(max_examples=3)
@given(st.integers(0, 2**32))
def test_landmarks_lie_where_itk_puts_them(comm, folder, form, seed):
    rng, shape = np.random.default_rng(seed), (5, 6, 7)
    matrix = oblique(shape, rng.choice([-2, 0.5, 1.3], 3), rng.uniform(-180, 180, 3))
    image = sitk.ReadImage(save("a.nii", np.zeros(shape, "u1"), matrix))
    indices = rng.uniform(0, 5, (4, 3))
    world = np.array([image.TransformContinuousIndexToPhysicalPoint(i) for i in indices.tolist()])
    path = written(form, indices if form.in_indices else world)
    found = world_points(path, open_image("a.nii", comm).geometry, comm)
    np.testing.assert_allclose(found.coordinates, world, atol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n7,3\n",
        " ,Area,X,Y,Slice\n1,0,7,3,2\n",
        "index,axis-0,axis-1\n0,3,7\n",
        "index,shape-type,vertex-index,axis-0,axis-1,axis-2\n0,path,0,9,3,7\n",
        "index\n1\n7 3\n",
        "point\n1\n7 3\n",
        "label,r,a,s\ntip,-7,-3,0\n",
    ],
)
def test_on_a_picture_every_tool_means_the_same_pixel(comm, folder, text):
    Image.new("L", (9, 5)).save("a.png")
    (folder / "a.txt").write_text(text)
    grid = open_image("a.png", comm, spacing=(2, 0.5)).geometry
    np.testing.assert_allclose(
        world_points("a.txt", grid, comm).coordinates, [grid.matrix[:2] @ [3, 7, 1]]
    )


@pytest.mark.parametrize("shape", [(5, 6, 1), (5, 1, 6), (1, 5, 6)])
def test_slicers_points_find_their_place_on_a_tilted_slice(comm, folder, shape):
    image = sitk.ReadImage(save("a.nii", np.zeros(shape, "u1"), oblique(shape)))
    index = np.insert([3.0, 1.5], shape.index(1), 0)
    position = image.TransformContinuousIndexToPhysicalPoint(index.tolist())
    (folder / "a.json").write_text(
        json.dumps({"markups": [{"controlPoints": [{"position": position}]}]})
    )
    grid = open_image("a.nii", comm).geometry
    np.testing.assert_allclose(
        world_points("a.json", grid, comm).coordinates, [grid.matrix[:2] @ [3, 1.5, 1]], atol=1e-4
    )


def test_only_the_vertices_of_an_obj_file_change(tmp_path):
    text = "mtllib skin.mtl\r\no liver\r\nv {} 0.2 0.4 0.6\r\nvt 0 1\r\nvn 0 0 1\r\n"
    text += "f 1/1/1 1/1/1 1/1/1\r\n"
    (tmp_path / "a.obj").write_bytes(text.format("1 2 3").encode())
    points = read_points(tmp_path / "a.obj", 3)
    assert points.rewritten(points.coordinates / 2, None) == text.format("0.5 1 1.5").encode()
    assert "normals" in points.warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "point\n2\n1 2\n3 4\n", "announces 2 points.*6 numbers, but it has 4"),
        ("a.csv", "axis-0,axis-1,axis-2,axis-3\n1,2,3,4\n", "4 of napari's axes"),
        ("a.fcsv", "# CoordinateSystem = IJK\n1,2,3,4\n", "coordinate system 'IJK'"),
        ("a.fcsv", "# CoordinateSystem = LPS\n", "has no points"),
        ("a.mrk.json", '{"markups": [{"type": "ROI"}]}', "would bend"),
        ("a.json", '{"a": 1}', "holds no markups"),
        ("a.obj", "v 1 2 nan\n", "point 1 does not"),
        ("a.vtk", "# vtk DataFile\n\nASCII\nDATASET STRUCTURED_POINTS\n", "if it is an image"),
        ("a.vtp", "<VTKFile>", "save it as one of"),
    ],
)
def test_a_near_miss_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_points(tmp_path / name, 3)


def test_a_surface_with_no_volume_needs_the_users_word(tmp_path):
    freesurfer.write_geometry(tmp_path / "lh.pial", np.array(CORNERS), FACES)
    with pytest.raises(InputError, match="add --ras"):
        read_points(tmp_path / "lh.pial", 3)
    assert read_points(tmp_path / "lh.pial", 3, ras=True).coordinates.tolist() == CORNERS


@each_form
def test_a_damaged_file_is_read_or_refused(tmp_path, monkeypatch, form):
    def carry(path):
        points = read_points(path, 3)
        points.rewritten(points.coordinates + 1, np.zeros(len(points.coordinates), bool))

    monkeypatch.setattr("parareg.io.points.meshes._CPU_SECONDS", 0.1)
    require_read_or_refused(written(form, CORNERS, tmp_path), carry)
