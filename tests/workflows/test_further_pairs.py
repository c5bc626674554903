"""`--also`: further pairs of images that drive the same map."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import affine_transform, gaussian_filter

import parareg
from parareg.errors import InputError, StoppedError
from parareg.settings.presets import CURRENT
from parareg.workflows.sweep.study import Study
from support.commands import command
from support.images import LPS, QUICK, QUICK_FLAGS, labels_of, save, save_pair, small_pair

pytestmark = pytest.mark.usefixtures("folder")


def moved(result):
    return result.placed("displacement").field.gather()


def metrics(result):
    return [pair["metric"] for pair in result.summary["inputs"]["also"]]


def stripes(axis, shift=0.0, step=1.0):
    at = step * np.indices((int(64 / step), int(56 / step)))[axis] + (step - 1) / 2 - shift
    return (np.sin(at / 3) + np.sin(at / 5)).astype("f")


def texture(seed, shape=(64, 56)):
    return gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.5).astype("f")


@pytest.mark.mpi
@pytest.mark.parametrize("stage", [{"linear_only": True}, {"align": "none"}], ids=str)
def test_stripes_on_two_grids_and_scales_complete_each_other(stage):
    coarse = LPS @ np.array([[2, 0, 0, 0.5], [0, 2, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]])
    main = save("f.nii", stripes(0)), save("m.nii", stripes(0, 1.5))
    also = [save(f"{i}.nii", 900 * stripes(1, shift, 2), coarse) for i, shift in enumerate((0, -1))]
    found = moved(parareg.register(*main, also=[also], **stage))[:, 16:-16, 16:-16]
    assert np.abs(found - np.reshape([1.5, -1], (2, 1, 1))).mean(axis=(1, 2)).max() < 0.2


def test_the_linear_stage_follows_the_weights_when_the_main_images_are_identical():
    other = texture(1), affine_transform(texture(1), [1, 1], [-1, 0], mode="nearest")
    for weight, shift in ((100, 1), (0.01, 0)):
        result = parareg.register(texture(0), texture(0), also=[(*other, weight)], linear_only=True)
        assert moved(result).mean(axis=(1, 2)) == pytest.approx([shift, 0], abs=0.1)


@pytest.mark.parametrize("flow", ["staged", "stationary"])
def test_a_weight_of_zero_gives_the_single_pairs_map(flow):
    pair, options = small_pair(2), QUICK | {"align": "affine", "flow": flow}
    alone = moved(parareg.register(*pair, **options))
    assert np.array_equal(moved(parareg.register(*pair, also=[(*pair[::-1], 0)], **options)), alone)
    same = parareg.register(pair[0], pair[0], also=[pair], **QUICK | {"flow": flow})
    assert np.abs(moved(same)).max() > 0.2


@pytest.mark.mpi
def test_the_numbers_of_labels_have_no_effect():
    pair = small_pair(2)
    first, second = (
        parareg.register(*pair, also=[[np.take(names, labels_of(i)) for i in pair]], **QUICK)
        for names in ([0, 1, 2, 3], [0, 500, 2, 41])
    )
    assert metrics(first) == ["labels"]
    assert np.array_equal(moved(first), moved(second))
    assert np.abs(moved(first) - moved(parareg.register(*pair, **QUICK))).max() > 0.05


def test_each_pair_has_its_own_metric_and_a_resumed_run_keeps_it():
    near = affine_transform(texture(0), [1, 1], [0.5, 0], mode="nearest")
    main = save("f.nii", texture(0)), save("m.nii", near)
    also = [main, (main[0], save("folded.nii", np.abs(near)), 0.5)]
    whole = parareg.register(*main, also=also, **QUICK)
    assert (whole.summary["options"]["metric"], metrics(whole)) == ("unsigned", ["unsigned"] * 2)
    newton = QUICK | {"optimizer": "gauss-newton", "max_iterations": 0}
    assert metrics(parareg.register(*main, also=also, **newton)) == ["lncc", "lncc"]

    with pytest.raises(StoppedError):
        parareg.register(*main, also=also, output="out", stop=lambda: True, **QUICK)
    for other, cause in (
        ([main, (*also[1][:2], 2)], "weight of further pair 2 was 0.5"),
        ([main, (*also[1], "ssd")], "metric of further pair 2 was unsigned"),
        ([main[::-1], also[1]], "fixed image of further pair 1 differs"),
        ([main], "moving image of further pair 2 differs"),
    ):
        with pytest.raises(InputError, match=cause):
            parareg.register(*main, also=other, output="out", resume=True)
    resumed = parareg.register(*main, output="out", resume=True)
    assert np.abs(moved(resumed) - moved(whole)).max() < 1e-4


def test_a_start_from_a_field_pulls_every_pair():
    pair = save_pair(2)
    parareg.register(*pair, output="first", **QUICK)
    options = QUICK | {"initial_transform": "first"}
    alone, twice = (parareg.register(*pair, also=also, **options) for also in ([], [pair]))
    assert np.abs(moved(alone) - moved(twice)).max() < 0.02


@pytest.mark.mpi
def test_channels_of_one_file_are_named_and_shown(comm):
    for name, image in zip(("f.npy", "m.npy"), small_pair(2), strict=True):
        if comm.rank == 0:
            np.save(name, np.stack([image, image**2]))
    comm.barrier()
    flags = ["f.npy", "m.npy", "--channel-axis=0", "--channel=0", *QUICK_FLAGS[:-1]]
    command("register", *flags, "-o", "one")
    command("register", *flags, "-o", "two", "--also", "f.npy@1", "m.npy@1", "0.5")
    (named,) = json.loads(Path("two/summary.json").read_text())["inputs"]["also"]
    assert (named["fixed"], named["weight"]) == (f"{Path('f.npy').absolute()}@1", 0.5)
    with Image.open("one/report.png") as one, Image.open("two/report.png") as two:
        assert two.height > one.height + 200
    assert (
        "after the @, give one of 0, 1"
        in command("register", *flags, "-o", "x", "--also", "f.npy@2", "m.npy@1", expect=2).err
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fixed.nii.gz", "FIXED MOVING"),
        ("fixed.nii.gz moving.nii.gz -1", "a weight from 0"),
        ("fixed.nii.gz missing.nii 0", "missing.nii"),
        ("fixed.nii.gz volume.nii", "is 3D"),
        ("fixed.nii.gz far.nii", "lies outside"),
        ("fixed.nii.gz moving.nii.gz 1 labels", "holds no labels"),
        ("fixed_labels.nii.gz renamed.nii", "no label in common"),
        ("fixed.nii.gz moving.nii.gz 1 mi --optimizer newton", "no Hessian"),
    ],
)
def test_bad_pairs_are_refused(words, cause):
    far, moving = LPS.copy(), small_pair(2)[1]
    far[0, 3] = 500
    save("far.nii", moving, far)
    save("volume.nii", small_pair(3)[0])
    save("renamed.nii", 10 * labels_of(moving))
    ended = command("register", *save_pair(2), "-o", "out", "--also", *words.split(), expect=2)
    assert cause in ended.errors[0]


def test_a_sweep_varies_them_or_takes_each_pairs_own():
    def asked(text):
        Path("s.toml").write_text(text)
        runs = Study.read(Path("s.toml")).runs
        return [[tuple(pair)[:3] for pair in run.request(CURRENT)["also"]] for run in runs]

    a, b = (str(Path(name).absolute()) for name in "ab")
    pair = "[[pairs]]\nfixed = 'f'\nmoving = 'm'\n"
    assert asked(pair + "also = [['a', 'b', 0.5]]") == [[(a, b, 0.5)]]
    assert asked(pair + "[options]\nalso = [[], [['a', 'b']]]") == [[], [(a, b, 1)]]
    Path("t.csv").write_text("fixed,moving,also\nf,m,a;b | b;a;2\n")
    assert asked("pairs = 't.csv'") == [[(a, b, 1), (b, a, 2)]]
    with pytest.raises(InputError, match="list of such lists"):
        asked(pair + "also = ['a', 'b']")
