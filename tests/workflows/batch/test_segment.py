"""A segmentation, against the labels that its atlases were made from."""

import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import parareg
from benchmarks.segment import labels_of, scores
from parareg.analysis.ballot import CANDIDATES, Ballot
from parareg.spectral.field import Layout
from parareg.spectral.ranks import SELF
from support.cohorts import FEW_STEPS, SHAPE, shifted
from support.commands import command
from support.images import oblique, once, save, voxels

BODY = shifted((0, 0))
NAMES = np.array([0, 3, 70_000, -2, 12], np.int32)
AS_THEY_LIE = {"align": "none", "max_iterations": 0, "levels": 1, "no_report": True, "quiet": True}


def regions(shape=SHAPE):
    """The four quarters of the body."""
    rows, columns = np.indices(shape)[:2]
    quarter = 1 + (rows >= shape[0] // 2) + 2 * (columns >= shape[1] // 2)
    return NAMES[quarter * (shifted((0,) * len(shape), shape) > 0.25)]


def atlas(shift, shape=SHAPE):
    noise = np.random.default_rng(abs(sum(shift))).normal(0, 0.005, shape).astype("f")
    return shifted(shift, shape) + noise, np.roll(regions(shape), shift, range(len(shape)))


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("labels", [2, CANDIDATES])
def test_a_ballot_counts_as_a_table_of_all_labels_does(labels):
    rng, ballot = np.random.default_rng(labels), Ballot(Layout.slabs(SELF, (9, 8)))
    table = np.zeros((labels, 9, 8))
    for _ in range(30):
        votes, weights = rng.integers(0, labels, (9, 8)), rng.random((9, 8)).clip(0.2) - 0.2
        table[votes, *np.indices((9, 8))] += weights
        for rows in (slice(0, 4), slice(4, 9)):
            ballot.add(rows, votes[rows].astype("u2") * 1000, weights[rows].astype("f"))
    winner, share = ballot.outcome()
    assert np.array_equal(winner.values, table.argmax(axis=0) * 1000)
    assert share.values == pytest.approx(table.max(axis=0) / table.sum(axis=0), abs=1e-5)


def test_a_strong_label_wins_a_ballot_that_is_full():
    ballot = Ballot(Layout.slabs(SELF, (1, 1)))
    for label, weight in [*((k, 1) for k in range(20)), (99, 2), (50, 1), (99, 3)]:
        ballot.add(slice(None), np.full((1, 1), label, "u2"), np.full((1, 1), weight, "f"))
    assert [each.values.item() for each in ballot.outcome()] == [99, pytest.approx(5 / 26)]


@pytest.mark.mpi
def test_a_volume_is_labelled_alike_when_stopped_and_resumed_on_one_rank(folder, comm):
    shape, told = (22, 20, 18), []
    grid = oblique(shape)
    image = save("image.nii", shifted((0, 0, 0), shape), grid)
    atlases = [
        [save(f"{k}{end}.nii", each, grid) for end, each in zip("ab", atlas(s, shape), strict=True)]
        for k, s in enumerate([(1, 0, 0), (-1, 2, 1)])
    ]
    how = FEW_STEPS | {"align": "rigid", "quiet": True}
    whole = parareg.segment(image, atlases, output="whole", **how)
    found, truth = voxels(whole.labels), regions(shape)
    assert (found == truth).mean() > 0.995
    confidence = voxels(whole.confidence)
    assert 0 < confidence.min() <= confidence.max() <= 1
    assert (
        confidence[ndimage.minimum_filter(truth, 3) == ndimage.maximum_filter(truth, 3)].min()
        > 0.99
    )
    volumes = {int(row["label"]): float(row["volume"]) for row in rows_of("whole/volumes.csv")}
    assert volumes == {k: pytest.approx((found == k).sum() * 1.386, 1e-5) for k in NAMES[1:]}

    with pytest.raises(parareg.StoppedError, match="--resume"):
        parareg.segment(
            image, atlases, output="cut", callback=told.append, stop=lambda: bool(told), **how
        )
    again = {"output": "cut", "resume": True, "comm": SELF, "callback": told.append}
    once(lambda: parareg.segment(image, atlases, **again, **how).rows)
    assert sorted(each.image for each in comm.bcast(told)) == [0, 1]
    assert np.array_equal(voxels("cut/labels.nii.gz"), found)
    assert voxels("cut/confidence.nii.gz") == pytest.approx(confidence, abs=0.02)


@pytest.mark.mpi
def test_the_atlas_that_matches_a_place_outvotes_two_that_do_not_in_any_contrast(folder):
    place, (wrong, mislabelled) = np.s_[12:19, 10:17], atlas((0, 0))
    wrong[place], mislabelled[place] = 1.3 - wrong[place], 12
    right, labels = atlas((0, 0))
    atlases = [(wrong, mislabelled), (wrong, mislabelled), (300 * right.clip(0) ** 1.5, labels)]
    done = parareg.segment(BODY, atlases, output="out", **AS_THEY_LIE)
    assert np.array_equal(voxels(done.labels).squeeze(), labels)


def test_an_atlas_has_no_vote_beyond_its_view(folder):
    image, labels = atlas((0, 0))
    atlases = [(save("part.nii", image[:22]), save("part_labels.nii", labels[:22]))] * 2
    atlases.append((save("all.nii", image), save("all_labels.nii", labels)))
    done = parareg.segment(save("image.nii", BODY), atlases, output="out", **AS_THEY_LIE)
    assert [row["voted"] for row in done.rows] == [1, 1, 1]
    assert np.array_equal(voxels(done.labels).squeeze(), labels)


def test_doubted_atlases_are_named_and_change_nothing(folder):
    good = [atlas(shift) for shift in ((1, 0), (-2, 1), (0, 2))]
    noise = np.random.default_rng(0).random(SHAPE, "f"), regions()
    swapped = good[0][0], good[0][1][::-1, ::-1]
    words = ["segment", save("image.nii", BODY), "--levels=1", "--max-iterations=4"]
    for k, (image, labels) in enumerate([*good, noise, swapped]):
        words += ["--atlas", save(f"={k}.nii", image), save(f"{k}_labels.nii", labels)]
    said = command(*words, "-o", "out")
    assert "[5 of 5] atlas" in said.out
    assert "from 3 of 5 atlases" in said.out
    assert "atlas 3 (=3.nii): " in said.err
    assert "atlas 4 (=4.nii): Its labels disagree" in said.err
    rows = rows_of("out/atlases.csv")
    assert [(row["image"], row["voted"]) for row in rows[2:4]] == [
        ("'=2.nii", "1"),
        ("'=3.nii", "0"),
    ]
    command(*words[:-6], "-o", "good", "--no-report")
    for name in ("labels.nii.gz", "confidence.nii.gz"):
        assert np.array_equal(voxels(f"out/{name}"), voxels(f"good/{name}"))
    command("review", "out", "-o", "page.html")
    for page in (Path(name).read_text() for name in ("page.html", "out/review.html")):
        places = [page.index(f"(={k}.nii)") for k in range(5)]
        assert max(places[3:]) < min(places[:3])

    Path("out/segmentation.png").unlink()
    assert "already finished" in command(*words, "-o", "out", "--resume").out
    assert Path("out/segmentation.png").stat().st_size > 10_000
    assert "--overwrite" in command(*words, "-o", "out", expect=2).err
    other = [*words[:-1], "0_labels.nii", "-o", "out", "--resume"]
    assert "label image of atlas 4 differs" in command(*other, expect=2).err
    own = [*words[:-1], "out/labels.nii.gz", "-o", "out", "--overwrite"]
    assert "would replace" in command(*own, expect=2).err


@pytest.mark.parametrize("name", ["labels.nii.gz", "confidence.nii.gz", "volumes.csv"])
def test_a_users_file_that_has_one_of_its_names_is_kept(folder, name):
    Path(name).write_text("the user's own")
    with pytest.raises(parareg.InputError, match=name):
        parareg.segment(BODY, [atlas((0, 0))], output=".", overwrite=True)
    assert Path(name).read_text() == "the user's own"


@pytest.mark.mpi
def test_pictures_give_a_picture(folder):
    labels = np.searchsorted(np.sort(NAMES), regions()) * (regions() != 0)
    for name, values in (("a.png", 250 * BODY / BODY.max()), ("b.png", labels + (regions() == -2))):
        once(lambda name=name, values=values: Image.fromarray(np.uint8(values)).save(name))
    how = AS_THEY_LIE | {"no_report": False}
    done = parareg.segment("a.png", [("a.png", "b.png")], output="out", **how)
    assert done.labels.name == "labels.png"
    assert np.array_equal(Image.open(done.labels), Image.open("b.png"))
    assert all(row["volume"] == row["voxels"] > 0 for row in done.volumes)


def test_memory_grows_with_neither_atlases_nor_labels(folder):
    shape = (120, 120)
    image, cells = shifted((0, 0), shape), np.indices(shape)

    def peak(atlases, side):
        labels = (cells[0] // side * 40 + cells[1] // side + 1).astype("i2")
        tracemalloc.start()
        parareg.segment(image, [(image, labels)] * atlases, output=f"{atlases}", **AS_THEY_LIE)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1, 60)  # The first run fills the caches.
    assert peak(5, 6) < 1.1 * peak(2, 60)  # A plane of votes for each label would take 23 MB.


def test_real_brains_are_labelled_better_than_by_the_plain_vote(folder, data):
    target, *others = sorted(data.glob("nirep2d/na??.nii.gz"))[:4]
    atlases = [(each, labels_of(each)) for each in others]
    done = parareg.segment(target, atlases, output="out", preset="fast", outputs=[])
    carried = [done.result(k).warp(each[1], labels=True) for k, each in enumerate(atlases)]
    one, vote, fused = scores(target, carried, voxels(done.labels).squeeze())
    assert fused > vote + 0.01 > one


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("a.nii", "--atlas"),
        ("a.nii --atlas l.nii a.nii", "give --atlas the image first"),
        ("a.nii --atlas a.nii a.nii", "a.nii holds no labels"),
        ("a.nii --atlas a.nii l.nii --atlas a.nii gone.nii", "gone.nii does not exist"),
        ("a.nii --atlas a.nii blank.nii", "blank.nii labels no voxel"),
        ("a.nii --atlas a.nii deep.nii", "deep.nii is 3D"),
        ("deep.nii --atlas a.nii l.nii", "a.nii is 2D"),
        ("blank.nii --atlas a.nii l.nii", "blank.nii is constant"),
        ("a.nii --atlas a.nii l.nii --masks l.nii l.nii", "--masks names 2 images; give 1"),
        ("a.nii --atlas a.nii l.nii --also a.nii", "--also names 1 image; give 2"),
        ("a.nii --atlas a.nii l.nii --initial-transform x", "one pair"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(folder, words, said):
    for name, values in (("a", BODY), ("l", regions()), ("blank", 0 * BODY)):
        save(f"{name}.nii", values)
    save("deep.nii", np.stack([regions()] * 4, -1))
    assert said in command("segment", *words.split(), "-o", "out", expect=2).err
    assert not list(Path("out").glob("[!.]*"))
