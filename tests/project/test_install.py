"""The page on installing agrees with pyproject.toml, and so do the messages about extras."""

import re
import tomllib

from support.data import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = {
    extra: [re.split(r"[<>=!~;]", each)[0] for each in needs]
    for extra, needs in PROJECT["optional-dependencies"].items()
}
PAGE = (ROOT / "docs/install.md").read_text("utf-8")


def rows_of_extras():
    table = PAGE.split("| Extra | Brings | Needed for |\n|---|---|---|\n")[1].split("\n\n")[0]
    return [line.strip("| ").split(" | ") for line in table.splitlines()]


def test_the_page_lists_every_extra_with_what_it_brings():
    listed = {row[0].strip("`"): re.findall("`(.+?)`", row[1]) for row in rows_of_extras()}
    assert listed == EXTRAS
    assert set(re.findall(r"pip install '\.\[(\w+)\]'", PAGE)) <= set(EXTRAS)
    assert f"Python {PROJECT['requires-python'].removeprefix('>=')} or newer" in PAGE


def test_dicom_users_are_sent_to_the_extra_that_brings_pydicom():
    (extra,) = (row[0].strip("`") for row in rows_of_extras() if "DICOM" in row[2])
    assert "pydicom" in EXTRAS[extra]


def test_each_optional_import_names_the_extra_that_brings_it():
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("parareg/**/*.py"))
    named = re.findall(r'from_extra\(\s*f?"(\w+)[^"]*",\s*"(\w+)"', code)
    assert {"pydicom", "zarr", "SimpleITK"} <= {module for module, _ in named}
    assert [(module, extra) for module, extra in named if module not in EXTRAS[extra]] == []
