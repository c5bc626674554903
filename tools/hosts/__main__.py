"""What must hold across hosts. This process starts no MPI of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from hosts.jobs import Layout, bytes_on_the_bridge, on, ranks_on, require, run, start

ONE: Layout = {"alder": 1}
MIXED: Layout = {"alder": 2, "birch": 2}  # exchanges within hosts and between them
UNEVEN: Layout = {"cedar": 1, "dogwood": 2}
APART: Layout = {"alder": 1, "birch": 1, "cedar": 1, "dogwood": 1}
SHAPE = (44, 40, 36)  # large enough to be solved on four ranks
REGISTER = ("parareg", "register", "fixed.nii", "moving.nii", "--no-report", "--precision=double")
SHORT = ("--align=none", "--levels=1", "--resolution=1", "--max-iterations=3", "--tolerance=0")
TOLERANCE_MM = 1e-4


def write_pair() -> None:
    """A texture that fades towards its border, and the same, bent by two voxels."""
    x = np.indices(SHAPE, float)
    turns = np.pi * x / np.reshape(SHAPE, (3, 1, 1, 1))
    texture = gaussian_filter(np.random.default_rng(0).random(SHAPE), 2)
    fixed = (texture - texture.min()) * np.prod(np.sin(turns), 0)
    moving = map_coordinates(fixed, x + 2 * np.sin(2 * np.roll(turns, 1, 0)))
    for name, values in {"fixed.nii": fixed, "moving.nii": moving}.items():
        nibabel.Nifti1Image(values.astype("f"), np.eye(4)).to_filename(name)


@cache
def on_one_host(*flags: str) -> str:
    """The folder of a run on one rank."""
    folder = f"one{''.join(flags)}"
    run(ONE, *REGISTER, *SHORT, *flags, "-o", folder)
    return folder


def require_same_field(found: str | Path, expected: str, what: str) -> None:
    """Compare two results' displacements."""
    fields = [nibabel.load(f"{each}/displacement.nii.gz").get_fdata() for each in (found, expected)]
    gap = np.abs(fields[0] - fields[1]).max()
    print(f"  {what}: {gap:.1e} mm from one host's field", flush=True)
    require(np.abs(fields[1]).max() > 0.1, "the field hardly moves, so it proves nothing")
    require(gap < TOLERANCE_MM, "the fields differ")


def exchanges() -> None:
    """Slabs and pencils give one host's field, and `apply` gives its image."""
    flows = {
        "staged": ("--flow=staged",),
        "stationary": ("--flow=stationary", "--resolution=0.75", "--max-iterations=1"),
    }
    cases = [
        ({"alder": 3, "birch": 1}, "2x2", "stationary"),
        (UNEVEN, "3", "stationary"),
        (MIXED, "4", "staged"),
        (MIXED, "2x2", "staged"),
    ]
    for layout, grid, flow in cases:
        before, folder = bytes_on_the_bridge(), f"{flow}-{grid}"
        run(layout, *REGISTER, *SHORT, *flows[flow], f"--process-grid={grid}", "-o", folder)
        crossed = bytes_on_the_bridge() - before
        require(crossed > 20 * 8 * np.prod(SHAPE), f"only {crossed} bytes crossed the bridge")
        what = f"{flow}, {grid} on {'+'.join(map(str, layout.values()))} ranks"
        require_same_field(folder, on_one_host(*flows[flow]), what)
    run(APART, "parareg", "apply", "staged-4", "moving.nii", "-o", "carried.nii.gz")
    carried, warped = (
        nibabel.load(path).get_fdata()
        for path in ("carried.nii.gz", f"{on_one_host('--flow=staged')}/warped.nii.gz")
    )
    require(np.abs(carried - warped).max() < 1e-4 * np.ptp(warped), "apply gives another image")


def sweep() -> None:
    """Groups within a host and across two share a sweep, and do each run once."""
    Path("study.toml").write_text(
        'pairs = [{ fixed = "fixed.nii", moving = "moving.nii" }]\n[options]\nflow = "staged"\n'
        'precision = "double"\nalign = "none"\nlevels = 1\nresolution = 1\ntolerance = 0\n'
        "no_report = true\nmax_iterations = [0, 1, 2, 3]\n"
    )
    layout = {"alder": 3, "birch": 1}
    printed = run(layout, "parareg", "sweep", "study.toml", "--ranks-per-pair=2")
    require(printed.count(": done in") == 4, f"the sweep's runs are not all done:\n{printed}")
    (last,) = Path("study").glob("*=3")
    require(json.loads((last / "summary.json").read_text())["ranks"] == 2, "no group of 2 ranks")
    require_same_field(last, on_one_host("--flow=staged"), "the last run")


def killed() -> None:
    """The loss of a host ends the job, whose checkpoint then resumes on other hosts."""
    flags = ("--flow=staged", "--max-iterations=8")
    words = (*REGISTER, *SHORT, *flags, "--checkpoint-every=0", "-o", "broken")
    job = start(MIXED, *words)
    while not Path("broken/checkpoint.h5").exists():
        require(job.poll() is None, "the job ended before its first checkpoint")
        time.sleep(0.005)
    require(len(victims := ranks_on("birch")) == 2, "birch does not have its two ranks")
    for process in victims:
        os.kill(process, signal.SIGKILL)
    job.communicate(timeout=60)
    require(job.returncode and not ranks_on("alder"), "the job outlived a host")
    run(UNEVEN, *words, "--resume")  # which verifies the checkpoint's sums
    kept = json.loads(Path("broken/summary.json").read_text())["resumed_from_iteration"]
    require(kept, "the run started afresh")
    require_same_field("broken", on_one_host(*flags), f"resumed from iteration {kept}")


def blocks() -> None:
    """Blocks that several hosts share give one host's field."""
    noise = np.random.default_rng(0).standard_normal((1100, 1100))
    fixed, cells = (
        gaussian_filter(noise, 2) + 5 * gaussian_filter(noise, 12),
        np.indices(noise.shape),
    )
    moving = map_coordinates(fixed, cells + np.sin(cells[::-1] / 10), mode="mirror")
    for name, values in {"f.nii": fixed, "m.nii": moving}.items():
        nibabel.Nifti1Image(values.astype("f"), np.eye(4)).to_filename(name)
    words = ("parareg", "register", "f.nii", "m.nii", "--no-report", "--precision=double")
    words += ("--align=none", "--resolution=1", "--memory=0.45", "--max-iterations=3")
    # The plan depends on the memory of all ranks together, so both runs have three.
    for layout, folder in (({"alder": 3}, "blocks-alone"), (UNEVEN, "blocks")):
        run(layout, *words, "-o", folder)
        require("blocks" in json.loads(Path(folder, "summary.json").read_text()), "no blocks")
    require_same_field("blocks", "blocks-alone", "on 1+2 ranks")


def unshared() -> None:
    """An input or an output folder that only some hosts see is refused, naming the host."""
    layout = {"alder": 1, "birch": 1}
    subprocess.run(on("alder", "cp", "moving.nii", "local/"), check=True)
    cases = {
        "an input": ("parareg", "register", "fixed.nii", "local/moving.nii", "-o", "refused"),
        "an output": (*REGISTER, "-o", "local/refused"),
    }
    for what, words in cases.items():
        errors = [line for line in run(layout, *words, expect=2).splitlines() if "error:" in line]
        require(len(errors) == 1 and "host birch" in errors[0], f"birch is not named: {errors}")
        print(f"  {what}: {errors[0]}", flush=True)


def traffic() -> None:
    """The forecast's bytes are those that cross the bridge, but for the packets' headers."""
    side, few, many = 64, 1, 5
    model = "from benchmarks.traffic import modelled as m; print(m({}, {}, {}).bytes)"
    # The last number is the share of a rank's bytes that go to another host.
    for layout, parts, leaving in [(APART, (4,), 1), (MIXED, (4,), 2 / 3), (MIXED, (2, 2), 1 / 2)]:
        grid, crossed = "x".join(map(str, parts)), []
        for steps in (few, many):  # their difference leaves out the start-up
            before = bytes_on_the_bridge()
            run(layout, sys.executable, "-m", "benchmarks.traffic", "--worker", side, steps, grid)
            crossed.append(bytes_on_the_bridge() - before)
        script = "; ".join(model.format(side, parts, steps) for steps in (few, many))
        low, high = map(float, run(ONE, sys.executable, "-c", script).split()[-2:])
        ratio = (crossed[1] - crossed[0]) / (4 * leaving * (high - low))
        print(f"  {grid} on {len(layout)} hosts: {ratio:.3f} times the forecast", flush=True)
        require(0.99 < ratio < 1.1, "the forecast is off")


CHECKS = {check.__name__: check for check in (exchanges, sweep, killed, blocks, unshared, traffic)}

if __name__ == "__main__":
    require(CHECKS.keys() >= set(sys.argv[1:]), f"the checks are {', '.join(CHECKS)}")
    write_pair()
    for name in sys.argv[1:] or CHECKS:
        print(CHECKS[name].__doc__, flush=True)
        CHECKS[name]()
    print("All passed.")
