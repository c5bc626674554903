"""Slicer's lists pair by place, and a point that was skipped or never placed keeps its place."""

import json
from pathlib import Path

import numpy as np
import pytest

import parareg
from parareg import InputError
from parareg.errors import PararegWarning
from parareg.io.points import read_points
from parareg.io.transforms import write_affine
from support.images import QUICK, save_pair

pytestmark = pytest.mark.usefixtures("folder")
POINTS = np.random.default_rng(0).integers(4, 18, (7, 3)).tolist()
COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"


def listed(name, skipped):
    """The points as Slicer saves them. It writes a position for one that was skipped too."""
    rows = [([0, 0, 0], False) if k == skipped else (at, True) for k, at in enumerate(POINTS)]
    if name.endswith(".json"):
        points = [
            {"position": p, "positionStatus": "defined" if ok else "missing"} for p, ok in rows
        ]
        lines = [json.dumps({"markups": [{"controlPoints": points}]})]
    elif name.endswith(".fcsv"):
        lines = ["# CoordinateSystem = LPS", f"# columns = {COLUMNS}"]
        lines += [f"1,{x},{y},{z},0,0,0,1,1,1,0,P,,,{3 - ok},0" for (x, y, z), ok in rows]
    else:
        lines = ["label,l,p,s,defined", *(f"P,{x},{y},{z},{ok:d}" for (x, y, z), ok in rows)]
    Path(name).write_text("\n".join(lines))
    return name


@pytest.mark.parametrize("suffix", [".mrk.json", ".fcsv", ".csv"])
def test_its_partner_is_left_out_and_it_is_never_moved(comm, folder, suffix):
    fixed, moving = save_pair(3)
    write_affine(folder / "same.txt", np.eye(4), comm)
    same = parareg.compose("same.txt", fixed=fixed, moving=moving)
    names = {"fixed_points": listed(f"f{suffix}", 1), "moving_points": listed(f"m{suffix}", 3)}
    with pytest.warns(PararegWarning, match="has no position for its point [24], so"):
        errors = same.evaluate(**names)["landmarks"]["after"]["each"]
    np.testing.assert_allclose(errors, np.zeros(5), atol=1e-6)
    with pytest.warns(PararegWarning), pytest.raises(InputError, match="the same landmarks"):
        same.evaluate(fixed_points=f"f{suffix}", moving_points=POINTS[:6])

    points = read_points(f"f{suffix}", 3)
    Path(f"a{suffix}").write_bytes(points.rewritten(points.coordinates + 1, np.zeros(6, bool)))
    again = read_points(f"a{suffix}", 3)
    assert again.unplaced == (1,)
    np.testing.assert_allclose(again.coordinates, np.delete(POINTS, 1, 0) + 1)


def test_guiding_landmarks_pair_by_place_too():
    names = {"fixed_points": listed("f.fcsv", 1), "moving_points": listed("m.fcsv", 3)}
    with pytest.warns(PararegWarning) as warned:
        parareg.register(*save_pair(3), **QUICK, **names)
    messages = " ".join(str(each.message) for each in warned)
    assert messages.count("has no position") == 2 and "contradict" not in messages
