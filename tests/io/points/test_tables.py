import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parareg import InputError
from parareg.io.points import read_points

CLEAN = "name,x,y\ntip,1.5,-2.25\nbase,30,4\n"
POINTS = [[1.5, -2.25], [30, 4]]
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "legacy code page": CLEAN.replace("tip", "extrémité").encode("cp1252"),
    "semicolons and commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "title": f"Landmarks, left hand\n\n{CLEAN}".encode(),
    "upper case": CLEAN.upper().encode(),
    "units": CLEAN.replace("x,y", "X (mm), Y [mm]").encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "other order": b"y,name,x\n-2.25,tip,1.5\n4,base,3e1\n",
}
NEAR_MISSES = {
    "no header row": "1.5,2\n3,4\n",
    "has no points": "x,y\n",
    "2 columns named x": "x,X,y\n1,2,3\n",
    "4 cells under 2 names": "x,y\n1,5,2,25\n",
    "line 3: y is '', not a plain number": "x,y\n1,2\n3\n",
    "x is 'NaN', not a plain number": "x,y\nNaN,2\n",
    "x is '1.234,5', not a plain number": "x;y\n1.234,5;2\n",
    "another mark than the other numbers": "x;y\n1,5;2.5\n",
    "may be a decimal or thousands": 'x,y\n"1,234",2\n',
    "line 4 is the total of the points": "n,x,y\na,1,2\nb,3,4\nTotal,4,6\n",
    "mend its quotes": 'name,x,y\n"tip,1,2\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_points(tmp_path, form):
    (tmp_path / "a.csv").write_bytes(FORMS[form])
    assert read_points(tmp_path / "a.csv", 2).coordinates.tolist() == POINTS


@pytest.mark.parametrize("cause", NEAR_MISSES)
def test_a_near_miss_is_refused_with_its_cause(tmp_path, cause):
    (tmp_path / "a.csv").write_text(NEAR_MISSES[cause])
    with pytest.raises(InputError, match=f"a.csv.*{cause}"):
        read_points(tmp_path / "a.csv", 2)


def test_a_3d_result_needs_z_and_cut_off_utf_16_is_refused(tmp_path):
    for content, cause in ((FORMS["clean"], "0 columns named z"), (FORMS["utf-16"][:-1], "UTF-8")):
        (tmp_path / "a.csv").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_points(tmp_path / "a.csv", 3)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\r\0")), st.sampled_from(",;\t"))
def test_other_columns_pass_through_unchanged(tmp_path, text, delimiter):
    quoted = '"' + text.replace('"', '""') + '"'
    source = tmp_path / "a.csv"
    source.write_text("note,x,y\n{},1,2\n".replace(",", delimiter).format(quoted), "utf-8")
    table = read_points(source, 2)
    written = table.rewritten(np.array([[3.0, 4.5]]), np.array([True])).decode()
    rows = list(csv.reader(io.StringIO(written, newline=""), delimiter=delimiter))
    assert rows[1:] == [[text, "3.000000", "4.500000", "1"]]
