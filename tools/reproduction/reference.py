"""The paper preset at fixed weights, beside reference values and the paper's own runs.

The reference values come from an independent serial solver of the same discrete problem.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

import parareg
from benchmarks.harness import data, print_table


@dataclass(frozen=True)
class Row:
    """A model and its reference values. `beta_w` is None where the flow is incompressible."""

    regularizer: str
    beta_v: float
    beta_w: float | None
    objective: float
    residual: float | None
    det_f: tuple[float, float]
    paper: str = ""
    slack: float = 0.01  # relative, on the objective and the residual

    def solve(self, fixed: Path, moving: Path, **options: Any) -> parareg.Result:
        """Register a pair under this model."""
        model = {"regularizer": self.regularizer, "beta_v": self.beta_v, "beta_w": self.beta_w}
        options |= {"preset": "paper", "incompressible": self.beta_w is None}
        return parareg.register(fixed, moving, **model, **options)

    def cells(self, summary: dict[str, Any], det_f: np.ndarray, slack: float) -> list[object]:
        """Ours beside the reference; the last cell says whether they agree."""
        pairs = [(summary["objective_rel"], self.objective)]
        pairs += [(summary["residual_rel"], self.residual)] if self.residual else []
        ends = det_f.min(), det_f.max()
        agree = np.allclose(*np.transpose(pairs), self.slack, 0) and np.allclose(
            ends, self.det_f, slack, 0
        )
        constraint = "incompressible" if self.beta_w is None else f"{self.beta_w:g}"
        return [
            f"{self.regularizer}, {self.beta_v:g}, {constraint}",
            *(f"{ours:.4f} ({theirs:.4g})" for ours, theirs in pairs),
            "{:.3f}–{:.3f} ({:g}–{:g})".format(*ends, *self.det_f),
            "yes" if agree else "NO",
        ]


# The paper's cells: residual, range of det F, Hessian products.
HANDS = (
    Row("h2", 1e-1, 0, 0.6247, 0.4641, (0.825, 1.136), "0.257; 0.78–1.33; 145"),
    Row("h2", 1e-2, 0, 0.3322, 0.2512, (0.663, 1.393), "0.122; 0.69–1.73; 475"),
    Row("h2", 1e-3, 0, 0.2129, 0.1770, (0.518, 1.652), "0.084; 0.60–1.99; 2,435"),
    Row("h1", 1e-1, 0, 0.4398, 0.2728, (0.673, 1.456), "0.160; 0.65–1.64; 187"),
    Row("h1", 1e-1, None, 0.6538, 0.5281, (1, 1), "0.389; 1; 392"),
    Row("h1", 1e-2, None, 0.4203, 0.3458, (1, 1), "0.238; 1; 1,011"),
    Row("h1", 1e-1, 1e-1, 0.5856, 0.4288, (0.892, 1.092), "0.263; 0.90–1.14; 306"),
    Row("h1", 1e-1, 1e-3, 0.4568, 0.2924, (0.689, 1.351), "0.170; 0.73–1.51; 241"),
    Row("h1", 1e-2, 1e-2, 0.2933, 0.2060, (0.755, 1.345), "0.103; 0.84–1.43; 1,466"),
    Row("h1", 1e-2, 1e-3, 0.2365, 0.1683, (0.588, 1.575), "0.083; 0.67–1.70; 1,385"),
    Row("h1", 1e-2, 1e-4, 0.2028, 0.1374, (0.423, 2.149), "0.067; 0.51–1.84; 1,483"),
    Row("h3", 1e-2, None, 0.6080, 0.5393, (1, 1)),
)
# The paper's cells: Dice, range of det F. This problem has many local minima, hence the slack.
SLICES = (
    Row("h2", 4.375e-4, 0, 0.180, None, (0.45, 3.64), "0.772; 0.52–3.54", 0.03),
    Row("h1", 2.125e-2, 1e-1, 0.356, None, (0.96, 1.15), "0.726; 0.95–1.16", 0.03),
    Row("h1", 5.5e-3, 1e-2, 0.200, None, (0.91, 1.29), "0.775; 0.90–1.31", 0.03),
    Row("h1", 4.9375e-3, 1e-3, 0.163, None, (0.74, 1.96), "0.799; 0.65–1.94", 0.03),
    Row("h1", 4.9375e-3, 1e-4, 0.130, None, (0.43, 4.29), "0.825; 0.28–4.09", 0.12),
)


def on_hands(row: Row) -> list[object]:
    """The cells of a row of the hands' table."""
    result = row.solve(data("hands/fixed.png"), data("hands/moving.png"))
    *cells, met = row.cells(result.summary, 1 / result.jacobian, 0.03)
    return [*cells, result.summary["hessian_products"], row.paper, met]


def on_slices(row: Row) -> list[object]:
    """The cells of a row of the brain slices' table, with det F inside the brain."""
    fixed, moving, *labels = slices("na02")
    result = row.solve(fixed, moving, tolerance=1e-2)
    brain = nibabel.load(fixed).get_fdata() > 0
    *cells, met = row.cells(result.summary, 1 / result.jacobian[brain], 0.15)
    return [*cells, dice_as_in_paper(result, labels), row.paper, met]


def slices(name: str) -> list[Path]:
    """The fixed slice and a moving one, then their labels."""
    return [data(f"nirep2d/{n}{end}.nii.gz") for end in ("", "_labels") for n in ("na01", name)]


def dice_as_in_paper(result: parareg.Result, labels: list[Path]) -> str:
    """Dice of all labels' union, under the paper's protocol."""
    return f"{result.evaluate(*labels, protocol='paper')['union']['after']['dice']:.3f}"


def reproduce(_: Path) -> bool:
    """Print both tables, with the reference values in brackets."""
    verdicts = []

    def noted(cells: list[object]) -> list[object]:
        verdicts.append(cells[-1] == "yes")
        return cells

    print_table(
        ["Model, βv, βw", "J/J₀", "Residual", "det F", "Hessian products", "Paper", "Met"],
        (noted(on_hands(row)) for row in HANDS),
    )
    print_table(
        ["Model, βv, βw", "J/J₀", "det F", "Dice", "Paper", "Met"],
        (noted(on_slices(row)) for row in SLICES),
    )
    return all(verdicts)
