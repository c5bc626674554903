"""Write the samples of whichever parareg is imported into FOLDER/N, for its format version N."""

import json
import shutil
import sys
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel
import numpy as np

import parareg
from formats import interface

SHAPES = {"flat": (22, 18), "deep": (10, 9, 8)}
STOPPED_AFTER = 3
STOPPED: dict[str, dict[str, Any]] = {
    "lbfgs": {},
    # In single precision, hundreds of CG steps would make the answer depend on the processor.
    "gauss-newton": {"optimizer": "gauss-newton", "precision": "double"},
    "newton": {"optimizer": "newton", "precision": "double"},
    "bounds": {"jacobian_bounds": [0.9, 1.1]},
    "shear": {"regularizer": "shear", "nu": 3.0},
    "paper": {"preset": "paper", "max_iterations": 6},
}
STUDY = """\
[[pairs]]
name = "flat"
fixed = "flat/fixed.nii.gz"
moving = "flat/moving.nii.gz"

[options]
no_export = true
beta_w = [1e-2, 1e-3, 1e-4]
"""


def write_pair(name: str) -> tuple[str, str]:
    """A textured blob, and the same shifted and bent, with unequal voxel sides."""
    shape = SHAPES[name]
    x = np.stack(np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij"))
    bent = x + 0.05 + 0.1 * np.sin(3 * np.roll(x, 1, axis=0))
    fixed, moving = (
        200 * np.exp(-((2 * (at**2).sum(axis=0)) ** 2)) * (1 + 0.25 * np.sin(7 * at).prod(axis=0))
        for at in (x, bent)
    )
    Path(name).mkdir()
    for side, values in {"fixed": fixed, "moving": moving, "labels": fixed > 100}.items():
        image = nibabel.Nifti1Image(values.astype("u1"), np.diag([-0.9, 1.1, 1.4, 1]))
        image.to_filename(f"{name}/{side}.nii.gz")
    return f"{name}/fixed.nii.gz", f"{name}/moving.nii.gz"


def stop_early(pair: tuple[str, str], output: str, **options: Any) -> None:
    """Leave a checkpoint in `output`."""
    rows: list[object] = []
    with suppress(parareg.StoppedError):
        parareg.register(
            *pair,
            output=output,
            callback=rows.append,
            stop=lambda: len(rows) >= STOPPED_AFTER,
            **options,
        )
    if not Path(output, "checkpoint.h5").exists():
        sys.exit(f"{output} ended before it could be stopped")


def make(scratch: Path) -> int:
    """Fill the working directory, and return the format version."""
    pairs = {name: write_pair(name) for name in SHAPES}
    answers, runs = {}, {}

    def keep(name: str, result: parareg.Result) -> None:
        answers[name] = result.displacement
        runs[name] = {key: result.summary[key] for key in ("options", "iterations")}

    for name, pair in pairs.items():
        result = parareg.register(*pair, output=f"{name}/result", no_export=True)
        keep(f"{name}/result", result)
        points = np.array([[4.0, -4.0, 5.0], [6.5, -5.25, 3.0]])[:, : len(SHAPES[name])]
        answers[f"{name}/points"] = np.stack([points, result.warp_points(points)])
        answers[f"{name}/back"] = result.warp(pair[0], inverse=True)

    for name, options in STOPPED.items():
        keep(f"stopped/{name}", parareg.register(*pairs["flat"], **options))
        runs[f"stopped/{name}"] |= {"given": options, "stopped_after": STOPPED_AFTER}
        stop_early(pairs["flat"], f"stopped/{name}", **options)

    # The sweep has one run finished, one stopped, and one not begun.
    Path("study.toml").write_text(STUDY)
    interface.command("sweep", "study.toml")
    listed = json.loads(Path("study/sweep.json").read_text())["runs"]
    for run in listed:
        keep(f"study/{run['name']}", parareg.load(f"study/{run['name']}"))
    for run in listed[1:]:
        shutil.rmtree(f"study/{run['name']}")
    stop_early(pairs["flat"], f"study/{listed[1]['name']}", **listed[1]["options"])

    np.savez_compressed("answers.npz", **answers)
    outputs = interface.outputs(*pairs["flat"], "flat/labels.nii.gz", scratch / "whole")
    for name, content in {"runs": runs, "names": interface.names(), "outputs": outputs}.items():
        rows = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        Path(f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    return int(result.summary["format_version"])


with TemporaryDirectory() as scratch:
    (made := Path(scratch, "samples")).mkdir()
    with chdir(made):
        version = make(Path(scratch))
    if (target := Path(sys.argv[1], str(version))).exists():
        sys.exit(f"{target} exists. A released version's samples must stay; else remove it first")
    shutil.copytree(made, target)
    print(f"Wrote {target}, by the parareg in {Path(parareg.__file__).parent}")
