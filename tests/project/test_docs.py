"""The docs' commands run, their links lead somewhere, and they name every option."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import parareg
from parareg.io.transforms import write_affine
from parareg.settings.catalogue import flag
from support.commands import command
from support.data import ROOT
from support.images import save, save_pair, small_pair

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
