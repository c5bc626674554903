"""The same points in every format, each written and read here or by the format's own library."""

import json
from pathlib import Path
from typing import NamedTuple

import meshio
import nibabel
import numpy as np
from nibabel import freesurfer, gifti

FLIP = np.array([-1, -1, 1])
FACES = np.array([[0, 1, 2], [3, 1, 0]], "i4")
CENTRE = np.array([4.5, -12, 20])  # FreeSurfer's c_ras


class Form(NamedTuple):
    """`write` takes a path and four points, in LPS or `in_indices`. `read` gives them back."""

    name: str
    said: str  # part of what apply says of its convention
    write: object
    read: object
    in_indices: bool = False


def _rows(template, points):
    return "".join(template.format(*point, k=k) + "\n" for k, point in enumerate(points.tolist()))


def _table(name, said, head, row, columns, *, sign=1, offset=0, delimiter=",", in_indices=False):
    def write(path, points):
        path.write_text(head + _rows(row, points * sign + offset))

    def read(path):
        lines = path.read_text().splitlines()
        assert "\n".join(lines).startswith(head[:-1])
        cells = np.loadtxt(
            lines[head.count("\n") :], delimiter=delimiter, usecols=columns, quotechar='"'
        )
        return (cells - offset) * sign

    return Form(name, said, write, read, in_indices)


def _fcsv(system, sign):
    head = "# Markups fiducial file version = 4.11\n" + f"# CoordinateSystem = {system}\n" * bool(
        system
    )
    head += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
    row, said = '{k},{},{},{},0,0,0,1,1,1,0,"tip, left",,', "LPS" if np.all(sign == 1) else "RAS"
    return _table(f"system-{system}.fcsv", said, head, row, (1, 2, 3), sign=sign)


def _write_markups(path, points):
    unplaced = {"label": "later", "position": "", "positionStatus": "undefined"}
    markups = [
        {
            "coordinateSystem": "RAS",
            "controlPoints": [{"position": p} for p in (points[:2] * FLIP).tolist()],
        },
        {
            "coordinateUnits": "um",
            "controlPoints": [*({"position": p} for p in (1e3 * points[2:]).tolist()), unplaced],
        },
    ]
    path.write_text(json.dumps({"@schema": "any", "markups": markups}))


def _read_markups(path):
    content = json.loads(path.read_text())
    first, second = ([p["position"] for p in each["controlPoints"]] for each in content["markups"])
    assert (content["@schema"], second.pop()) == ("any", "")
    return np.vstack([first * FLIP, np.divide(second, 1e3)])


def _mesh(name, *, note=None, **style):
    """`note` is the text in the header that gives way to Slicer's mark of RAS."""
    sign, keeps_data = FLIP if note else 1, name.endswith((".ply", ".vtk", ".vtu"))

    def write(path, points):
        data = {"depth": np.arange(4, dtype="f")} if keeps_data else {}
        meshio.Mesh(points * sign, [("triangle", FACES)], data).write(path, **style)
        if note:
            path.write_bytes(path.read_bytes().replace(note, b"SPACE=RAS".ljust(len(note)), 1))

    def read(path):
        mesh = meshio.read(path, "gmsh" if path.suffix == ".msh" else None)
        assert not keeps_data or mesh.point_data["depth"].ravel().tolist() == [0, 1, 2, 3]
        assert not note or b"SPACE=RAS" in path.read_bytes()
        return mesh.points[mesh.cells_dict["triangle"].ravel()[:4]] * sign

    return Form(name, "RAS" if note else "LPS", write, read)


def _write_freesurfer(path, points):
    volume = {"head": [2, 0, 20], "valid": "1  # volume info valid", "filename": "orig.mgz"}
    volume |= {"volume": [256] * 3, "voxelsize": [1] * 3, "cras": CENTRE}
    volume |= {"xras": [-1, 0, 0], "yras": [0, 0, -1], "zras": [0, 1, 0]}
    freesurfer.write_geometry(path, points * FLIP - CENTRE, FACES, "made here", volume)


def _read_freesurfer(path):
    vertices, faces, volume = freesurfer.read_geometry(path, read_metadata=True)
    assert faces.tolist() == FACES.tolist()
    return (vertices + volume["cras"]) * FLIP


def _gifti(name, centre, **notes):
    def write(path, points):
        vertices = gifti.GiftiDataArray(np.float32(points * FLIP - centre), "pointset", **notes)
        gifti.GiftiImage(darrays=[vertices, gifti.GiftiDataArray(FACES, "triangle")]).to_filename(
            path
        )

    def read(path):
        vertices, faces = nibabel.load(path).agg_data(("pointset", "triangle"))
        assert faces.tolist() == FACES.tolist()
        return (vertices + centre) * FLIP

    return Form(name, "RAS", write, read)


_POLYDATA = "# vtk DataFile Version 4.2\n3D Slicer output. SPACE=LPS\n"
_POLYDATA += "ASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
_VOLUME = dict(
    zip(
        (f"VolGeom{a}_{b}" for a in "XYZC" for b in "RAS"),
        map(str, [-1, 0, 0, 0, 0, -1, 0, 1, 0, *CENTRE]),
        strict=True,
    )
)
_TO_SCANNER = gifti.GiftiCoordSystem(0, 1, nibabel.affines.from_matvec(np.eye(3), CENTRE))
FORMS = [
    _table("plain.csv", "LPS millimetres; if they are in RAS", "x,y,z\n", "{},{},{}", (0, 1, 2)),
    _table("slicer.csv", "RAS", "label,r,a,s\n", "tip,{},{},{}", (1, 2, 3), sign=FLIP),
    _table(
        "napari.csv",
        "napari",
        "index,axis-0,axis-1,axis-2\n",
        "{k},{2},{1},{0}",
        (3, 2, 1),
        in_indices=True,
    ),
    _table(
        "imagej.csv",
        "ImageJ",
        " ,Area,X,Y,Slice\n",
        "{k},0,{},{},{}",
        (2, 3, 4),
        offset=np.array([0, 0, 1]),
        in_indices=True,
    ),
    _table("point.txt", "LPS", "point\n4\n", "{} {} {}", (0, 1, 2), delimiter=None),
    _table(
        "index.txt", "indices", "index\n4\n", "{} {} {}", (0, 1, 2), delimiter=None, in_indices=True
    ),
    _table("count.txt", "indices", "4\n", "{} {} {}", (0, 1, 2), delimiter=None, in_indices=True),
    _table("polydata.vtk", "LPS millimetres, as", _POLYDATA, "{} {} {}", (0, 1, 2), delimiter=None),
    *(_fcsv(system, FLIP) for system in ("RAS", "0", "")),
    *(_fcsv(system, 1) for system in ("LPS", "1")),
    Form("two.mrk.json", "RAS", _write_markups, _read_markups),
    _mesh("text.ply", binary=False),
    _mesh("ras.ply", note=b"Created by meshio"),
    _mesh("ras.obj", note=b"Created by meshio"),
    _mesh("ras.vtk", note=b"written by meshio"),
    _mesh("ras.stl", note=b"This file was", binary=True),
    _mesh("text.stl"),
    _mesh("old.msh", file_format="gmsh22", binary=False),
    *map(_mesh, ("a.vtu", "a.off", "a.mesh", "a.inp")),
    Form("lh.white", "volume's geometry", _write_freesurfer, _read_freesurfer),
    _gifti("scanner.surf.gii", 0),
    _gifti("tkr.surf.gii", CENTRE, meta=_VOLUME),
    _gifti("matrix.surf.gii", CENTRE, coordsys=_TO_SCANNER),
]


def written(form, points, folder=Path()):
    form.write(folder / form.name, np.asarray(points, float))
    return folder / form.name
