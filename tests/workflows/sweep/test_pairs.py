import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from parareg.errors import InputError
from parareg.workflows.batch.table import as_csv
from parareg.workflows.sweep.study import Study
from parareg.workflows.sweep.table import in_order, rows_of

pytestmark = pytest.mark.usefixtures("folder")
TABLE = "name,fixed,moving,spacing,age\nZoë,f.nii,a/m.nii,0.5 2,31\nBo,f.nii,b/m.nii,,9\n"


def study_of(table, encoding="utf-8", pairs='pairs = "lists/pairs.csv"'):
    Path("lists").mkdir(exist_ok=True)
    Path("lists/pairs.csv").write_bytes(table.encode(encoding))
    Path("s.toml").write_text(pairs)
    return Study.read(Path("s.toml"))


def test_a_table_gives_a_pair_per_row_with_paths_relative_to_itself():
    first, second = (run.pair for run in study_of(TABLE).runs)
    assert (first["name"], first["spacing"]) == ("Zoë", [0.5, 2])
    assert second["moving"] == str(Path("lists/b/m.nii").absolute())
    assert "spacing" not in second


@pytest.mark.parametrize(
    ("table", "encoding"),
    [
        (TABLE.replace("\n", "\r\n") + ",,,,\r\n", "utf-8-sig"),
        ("sep=;\n" + TABLE.replace(",", ";").replace("0.5 2", "0,5 x 2"), "utf-8"),
        (TABLE.replace(",", "\t").replace("/", "\\"), "utf-16"),
        (TABLE.replace(",,", ",NA,").replace(",", " , ").replace("fixed", "Fixed Image"), "utf-8"),
        ("\n" + "".join(f",{line}\n" for line in TABLE.splitlines()), "utf-8"),
        ("Scans, moving ones; of May\n# a note\n" + TABLE, "utf-8"),
        (TABLE.replace("0.5 2", '"[0.5, 2]"'), "utf-8"),
    ],
)
def test_a_table_as_other_programs_save_it_gives_the_same_runs(table, encoding):
    assert study_of(table, encoding) == study_of(TABLE)


def test_keys_beside_the_table_hold_for_all_rows_and_like_named_files_get_their_own_runs():
    table = "moving,channel,moving-points\na/T1.nii,DAPI,a.csv\nb/T1.nii,1,b.csv\n"
    pairs = '[[pairs]]\ntable = "lists/pairs.csv"\nfixed = "atlas.nii"\nfixed_points = "atlas.csv"'
    first, second = study_of(table, pairs=pairs).runs
    assert first.name != second.name
    assert first.name.startswith("T1-to-atlas")
    assert second.pair["fixed"] == str(Path("atlas.nii").absolute())
    assert second.options == {
        "channel": "1",
        "fixed_points": str(Path("atlas.csv").absolute()),
        "moving_points": str(Path("lists/b.csv").absolute()),
    }


def test_the_users_own_columns_reach_the_results_and_hide_none_of_ours():
    rows = rows_of(study_of("fixed,moving,age,status,=z\nf,a,31,ill,-1.5\nf,b,9,well,=1\n"))
    assert [row["age"] for row in in_order(rows, "age")] == ["9", "31"]
    written = list(csv.DictReader(io.StringIO(as_csv(rows).decode())))
    assert [(row["status"], row["pair_status"], row["'=z"]) for row in written] == [
        ("missing", "ill", "-1.5"),
        ("missing", "well", "'=1"),
    ]


@given(st.lists(st.text(st.characters(categories=("L", "P", "Zs"))), min_size=1, max_size=4),
       st.sampled_from(",;\t"))  # fmt: skip
def test_any_text_in_a_cell_survives(notes, delimiter):
    text = io.StringIO()
    rows = [("fixed", "moving", "note"), *(("f", i, note) for i, note in enumerate(notes))]
    csv.writer(text, delimiter=delimiter).writerows(rows)
    found = [run.pair["columns"]["note"] for run in study_of(text.getvalue()).runs]
    assert found == [note.strip() for note in notes]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "must name the columns fixed and moving"),
        ("f.nii,m.nii\n", "must name the columns fixed and moving"),
        ("fixed,moving\n", "lists no pairs"),
        ("fixed,moving,Fixed\n", "twice"),
        ("fixed,moving,fixed_label\n", "did you mean fixed_labels?"),
        ("fixed,moving,metric\n", r"move it under \[options\]"),
        ("fixed,moving\nf,m\nf\n", "line 3 of .* lacks the key moving"),
        ("fixed,moving\nf,m,n\n", "line 2 of .* more cells"),
        ('fixed,moving\n"f,m\n', "check its quotes"),
        ("fixed,moving,spacing\nf,m,wide\n", "spacing of line 2"),
        ("PK\x03\x04", "export it"),
    ],
)
def test_a_mistake_in_a_table_is_named(table, cause):
    with pytest.raises(InputError, match=cause):
        study_of(table)
