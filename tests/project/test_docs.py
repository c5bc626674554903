"""The docs' commands run, their links lead somewhere, and they give every option."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import parareg
from parareg.io.transforms import write_affine
from parareg.settings.catalogue import flag
from parareg.settings.request import Request
from support.commands import command
from support.data import ROOT
from support.images import labels_of, save, save_pair, small_pair

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
OURS = re.compile(r"^(?:tools/run )?(?:mpirun -n \d+ )?parareg (.*)$", re.MULTILINE)


def runnable(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [(kind, text) for kind, text in blocks if kind != "sh" or OURS.search(text)]


@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_a_pages_commands_run(comm, folder, page):
    fixed, moving = save_pair(2)
    save("mask.nii.gz", np.uint8(small_pair(2)[0] < 0.9))
    for name, values in (("dti_V1", [0.6, 0.8, 0]), ("dti_tensor", [3, 1, 0, 2, 0, 1])):
        save(f"{name}.nii.gz", np.tile(np.float32(values), (*small_pair(2)[1].shape, 1, 1)))
    # The pages on studies give their files the names that those have in a study.
    still, moved = small_pair(2)
    for name, values in (("t1", moved), ("template", still), ("a", still), ("b", moved)):
        save(f"{name}.nii.gz", values)
        save(f"{name}_labels.nii.gz", labels_of(values))
    save("bold.nii.gz", np.stack([moved, np.roll(moved, 1, 0)], -1)[:, :, None])
    Path("points.csv").write_text("name,x,y\ncentre,20,22\n")
    write_affine(folder / "affine.mat", np.eye(3), comm)
    if "-o out\n" not in page.read_text("utf-8"):  # the page starts from a result
        parareg.register(fixed, moving, output="out", no_report=True)
    names = {}
    for kind, text in runnable(page):
        if kind == "python":
            exec(text, names)
        elif kind == "toml":
            Path("study.toml").write_text(text)
        for words in OURS.findall(text.replace("\\\n", "")):
            small = ["--size=48"] if words.startswith("demo") else []
            assert command(*shlex.split(words, comments=True), *small).code == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option():
    text = (ROOT / "docs/options.md").read_text("utf-8")
    assert [
        each.name for each in fields(parareg.Options) if f"`{flag(each.name)}" not in text
    ] == []


def stated_defaults(header):
    """From the table under a header: each option's name, and a cell for each column."""
    table = (ROOT / "docs/options.md").read_text("utf-8").split(header)[1].split("\n\n")[0]
    rows = re.findall(r"^\| `--([a-z-]+)` \| (.*) \|$", table, re.MULTILINE)
    return {name.replace("-", "_"): cells.split(" | ") for name, cells in rows}


@pytest.mark.parametrize(
    ("header", "columns", "fewest"),
    [
        (
            "| | `default`, 3D | `default`, 2D | `paper` |",
            [(3, {}), (2, {}), (2, {"preset": "paper"})],
            41,
        ),
        ("| | 3D | 2D |", [(3, {"flow": "stationary"}), (2, {"flow": "stationary"})], 8),
    ],
    ids=["presets", "stationary"],
)
def test_the_reference_gives_the_defaults_that_a_run_takes(header, columns, fewest):
    stated, taken = {}, {}
    for column, (ndim, given) in enumerate(columns):
        options, request = parareg.Options.resolve(ndim, **given), Request.of(given)
        for name, cells in stated_defaults(header).items():
            if " " not in (cell := cells[column]):  # The other cells are sentences.
                stated[name, column] = cell.strip("`") if "`" in cell else float(cell)
                taken[name, column] = request[name] if name == "metric" else getattr(options, name)
                if name == "resolution":
                    taken[name, column] = request.preset(ndim).resolution
    assert len(stated) >= fewest
    assert stated == taken


def test_links_lead_to_headings():
    broken = []
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#(.+?)\)", page.read_text("utf-8")):
            text = (page.parent / target if target else page).read_text("utf-8")
            titles = re.findall(r"^#+ (.*)$", text.lower(), re.MULTILINE)
            if anchor not in {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles}:
                broken.append((page.name, target, anchor))
    assert broken == []


def test_the_architecture_names_only_files_and_classes_that_exist():
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("parareg/**/*.py"))
    named = re.findall(r"`(.+?)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    files = [each for each in named if each.endswith(".py")]
    words = [each for each in named if re.fullmatch(r"[\w.]+", each) and each not in files]
    assert len(files) > 10 < len(words)
    sources = [path for top in ("parareg", "tools") for path in (ROOT / top).rglob("*.py")]
    assert [each for each in files if not any(path.match(each) for path in sources)] == []
    assert [w for w in words if not re.search(rf"\b{w.split('.')[-1]}\b", code)] == []
