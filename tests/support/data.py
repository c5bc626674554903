"""What lies outside the repository. Without it a test skips, but in CI it fails."""

import os
from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import DATA

ROOT = Path(__file__).parents[2]


def require(available, reason):
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_data():
    require(DATA.is_dir(), f"the public image pairs are not in {DATA}; set PARAREG_DATA")
    return DATA


def brains(data, kind, name="na02"):
    """The fixed and the moving image, then their labels."""
    return [data / kind / f"{n}{end}.nii.gz" for end in ("", "_labels") for n in ("na01", name)]


def grey_matter_dice(result, fixed_labels, moving_labels):
    return result.evaluate(fixed_labels, moving_labels, only="1-32")["union"]["after"]["dice"]


def landmarks(path):
    return np.genfromtxt(path, delimiter=",", names=True)[["x", "y"]].tolist()
