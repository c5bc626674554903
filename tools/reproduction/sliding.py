"""Shear control: the sliding rectangles beside reference values, and both figures at 512²."""

from pathlib import Path

import numpy as np

import parareg
from benchmarks.harness import print_table
from parareg.analysis.views import View
from parareg.workflows.demos import DemoPair, sliding_rectangles, sliding_vent
from reproduction import gallery

REFERENCE_SHEAR = {0.5: 0.83, 1: 1.08, 3: 2.06, 5: 3.13}  # at 256², by an independent solver


def solve(pair: DemoPair, nu: float, **options: int) -> parareg.Result:
    """Register a sliding pair under a flow-law exponent, with no barrier, as the paper does."""
    settings = pair.options | {"nu": nu, "strain_limit": 0} | options
    return parareg.register(pair.fixed, pair.moving, **settings)


def shear_strain(view: View) -> np.ndarray:
    """The difference between the map's two principal stretches."""
    (a, b), (c, d) = (np.gradient(part) for part in view.origins)
    return np.hypot(a - d, b + c)


def reproduce(folder: Path) -> bool:
    """Print the table, and draw the figures."""
    rows = []
    for nu, reference in REFERENCE_SHEAR.items():
        result = solve(sliding_rectangles(256), nu)
        shear, summary = (
            float(np.abs(np.gradient(result.displacement[0, 128])).max()),
            result.summary,
        )
        met = abs(shear / reference - 1) < 0.25 and summary["residual_rel"] < 0.005
        counts = summary["pde_solves"], summary["stop_reason"], summary["jacobian"]["folds"]
        rows.append(
            (nu, shear, reference, summary["residual_rel"], *counts, "yes" if met else "NO")
        )
    header = ["ν", "Largest shear", "Reference", "Residual", "Transport solves", "Stop", "Folds"]
    print_table([*header, "Met"], rows)
    for name, pair in (("rectangles", sliding_rectangles(512)), ("vent", sliding_vent(512))):
        results = {f"ν = {nu}": solve(pair, nu, max_iterations=40) for nu in (0.5, 1, 5)}
        path = folder / f"sliding-{name}.png"
        gallery.draw(results, path, "shear", shear_strain, cmap="magma_r", vmin=0, vmax=3)
    return all(row[-1] == "yes" for row in rows)
