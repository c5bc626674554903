"""The review page: what it lists, how large it is, and how it behaves in a browser."""

import base64
import csv
import html
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import parareg
from parareg.analysis.mosaic import Slice
from parareg.analysis.preview import preview_of
from parareg.results.review_page import Shown, page_of
from parareg.settings import limits
from support.browser import browser
from support.cohorts import correlation, shifted
from support.commands import command
from support.images import QUICK, nifti, once, save_pair

pytestmark = pytest.mark.usefixtures("folder")
ODD = '=<img src=x onerror="document.title=1">, é'


def amend(folder, **keys):
    path = Path(folder, "summary.json")
    once(lambda: path.write_text(json.dumps(json.loads(path.read_text()) | keys)))


def parsed(path):
    text = Path(path).read_text("utf-8")
    names = list(map(html.unescape, re.findall(r"<li[^>]*><b>(.*?)</b>", text)))
    return dict(
        zip(names, json.loads(re.search(r'id="runs">(.*?)</script>', text)[1]), strict=True)
    )


def pixels(source):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2]))))


def three_runs(ndim):
    result = parareg.register(*save_pair(ndim), **QUICK)
    for name, confidence in (("sure", 0.9), (ODD, 0.2), ("folded", 0.95)):
        result.save(name)
        amend(name, confidence=confidence)
    amend(ODD, doubts=["</script><b>unlike</b>"])
    amend("folded", shortfall="the map folds")
    return "sure", ODD, "folded"


def test_the_keyboard_steps_flips_and_marks_and_the_marks_are_saved(folder):
    command("review", *three_runs(2), "-o", "page.html")
    shown = "document.querySelector('#shades').src"
    with browser(folder) as page:
        page.open(Path("page.html"))
        assert (page.text("h1"), page.text("#notes")) == ("folded", "the map folds")
        page.press("ArrowUp", "ArrowDown")
        assert (page.text("h1"), page.text("#notes")) == (ODD, "</script><b>unlike</b>")
        pictures = parsed("page.html")[ODD]
        assert (page.value(shown), page.text("figcaption")) == (pictures["warped"], "warped")
        page.press(" ", "e")
        assert (page.value(shown), page.text("figcaption")) == (pictures["fixed"], "fixed")
        assert page.value("document.querySelector('#edges').hidden")
        page.press("b", "G", "k", "k", "g", "k", "u", "s")
        rows = list(csv.DictReader(io.StringIO(page.downloaded(folder / "marks.csv"))))
        marks = [(row["run"], row["mark"], row["confidence"]) for row in rows]
        assert marks == [("folded", "", "0.95"), (f"'{ODD}", "bad", "0.2"), ("sure", "good", "0.9")]

        page.open(Path("page.html"))
        assert page.text("#count") == "2 of 3 marked"
        assert page.value("document.title") == "Review of 3 registrations"
        asked = {each["request"]["url"][:5] for each in page.told("Network.requestWillBeSent")}
        assert asked <= {"file:", "data:"}
        assert not page.told("Runtime.exceptionThrown") + page.told("Log.entryAdded")


@pytest.mark.mpi
@pytest.mark.parametrize("most_voxels", [0, 10**9])
def test_the_least_trusted_come_first_whichever_ranks_draw_them(monkeypatch, most_voxels):
    monkeypatch.setattr(limits, "MOST_VOXELS_ALONE", most_voxels)
    runs = parsed(parareg.review(three_runs(3), output="page.html"))
    assert list(runs) == ["folded", ODD, "sure"]
    for run in runs.values():
        assert 0.9 < correlation(pixels(run["fixed"]), pixels(run["warped"])) < 1
        assert 0.002 < (pixels(run["edges"]) > 0).mean() < 0.08


@pytest.mark.mpi
def test_a_sweep_and_a_series_write_their_own_pages():
    save_pair(2)
    pairs = (
        f'[[pairs]]\nname = "{n}"\nfixed = "fixed.nii.gz"\nmoving = "{n}.nii.gz"\n'
        for n in ("moving", "gone")
    )
    once(lambda: Path("s.toml").write_text("".join(pairs) + "[options]\nlinear_only = true\n"))
    command("sweep", "s.toml", expect=2)
    runs = parsed("s/review.html")
    assert [(name, run["status"]) for name, run in runs.items()] == [
        ("gone", "failed"),
        ("moving", "done"),
    ]
    assert "gone.nii.gz does not exist" in Path("s/review.html").read_text("utf-8")

    frames = np.stack([shifted((k, 0)) for k in range(2)], -1)[:, :, None]
    once(lambda: nifti(frames).to_filename("t.nii"))
    parareg.series("t.nii", output="t", linear_only=True)
    assert all(run["fixed"] for run in parsed("t/review.html").values())
    command("review", "s", "t/", "-o", "t/review.html")
    assert {"s/gone", "s/moving", "t/0000 (t.nii)", "t/0001 (t.nii)"} == set(
        parsed("t/review.html")
    )
    parareg.series("t.nii", output="t", linear_only=True, no_report=True, overwrite=True)
    assert not Path("t/review.html").exists()


def test_five_hundred_runs_of_pure_noise_fit_in_forty_megabytes():
    noise = np.random.default_rng(0).random((6, 2, 256, 256))
    slices = [Slice((1, 1), ("R", "L"), *each, {}) for each in noise]
    pictures = preview_of(slices, limits.REVIEW_BYTES // 500)
    runs = [Shown(f"subject {i}", "done", ["a doubt " * 60], pictures=pictures) for i in range(500)]
    assert len(page_of(runs)) <= 40e6


@pytest.mark.mpi
def test_bad_input_is_refused_and_a_missing_image_costs_only_its_picture():
    parareg.register(*save_pair(2), output="out", **QUICK)
    once(lambda: Path("mine.html").write_text("<p>mine"))
    for words, said in (
        ("out -o page.png", "must end in .html"),
        ("out -o mine.html", "add --overwrite"),
        ("out gone -o page.html", "gone is no folder"),
        (". -o page.html", "holds no result"),
    ):
        assert said in command("review", *words.split(), expect=2).err
    once(Path("fixed.nii.gz").unlink)
    run = parsed(parareg.review("out", output="page.html"))["out"]
    assert (run["fixed"], bool(run["warped"])) == (None, True)
