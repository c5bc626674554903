"""One pair of brain slices under each model."""

from pathlib import Path

import numpy as np

import parareg
from reproduction import gallery
from reproduction.reference import slices

MODELS = {
    "h2 (default)": {},
    "h1": {"regularizer": "h1"},
    "h3": {"regularizer": "h3"},
    "shear, ν = 5": {"regularizer": "shear", "nu": 5},
    "tv": {"regularizer": "tv"},
    "bounds 0.5 to 2": {"jacobian_bounds": (0.5, 2)},
    "incompressible": {"incompressible": True},
}


def reproduce(folder: Path) -> bool:
    """Draw the picture."""
    fixed, moving, *labels = slices("na02")
    results = {}
    for name, model in MODELS.items():
        result = parareg.register(fixed, moving, align="none", **model)
        dice = result.evaluate(*labels, only="1-32")["union"]["after"]["dice"]
        results[f"{name}\nDice {dice:.3f}"] = result
    gallery.draw(
        results,
        folder / "models.png",
        "log₂ of the Jacobian",
        lambda view: np.log2(view.volume_change),
        silhouette=True,
        cmap="RdBu_r",
        vmin=-2,
        vmax=2,
    )
    return True
