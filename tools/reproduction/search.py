"""The search for βv on the brain slices, beside the paper's runs and beside demons."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import parareg
from benchmarks.harness import print_table
from benchmarks.peer import demons
from benchmarks.scores import Scores, score
from reproduction.reference import dice_as_in_paper, slices

# The paper stops at this gradient too. L-BFGS finds the same minima in less time.
SETTINGS = {
    "preset": "paper",
    "tolerance": 1e-2,
    "smoothing": 0.5,
    "optimizer": "lbfgs",
    "precision": "single",
}
# The moving slice, regulariser, βw and bound; then the paper's βv, Dice and range of det F.
RUNS = (
    ("na02", "h2", 0, 0.5, "4.4e-4; 0.772; 0.52–3.54"),
    ("na02", "h2", 0, 0.2, "7.8e-5; 0.822; 0.23–7.98"),
    ("na02", "h2", 0, 0.1, "3.3e-5; 0.841; 0.14–13.2"),
    ("na02", "h1", 1e-1, 0.1, "2.1e-2; 0.726; 0.95–1.16"),
    ("na02", "h1", 1e-2, 0.1, "5.5e-3; 0.775; 0.90–1.31"),
    ("na02", "h1", 1e-3, 0.1, "4.9e-3; 0.799; 0.65–1.94"),
    ("na02", "h1", 1e-4, 0.1, "4.9e-3; 0.825; 0.28–4.09"),
    ("na03", "h1", 1e-4, 0.1, "; 0.801; 0.28–2.81"),
    ("na04", "h1", 1e-4, 0.1, "; 0.796; 0.31–17.8"),
    ("na06", "h1", 1e-4, 0.1, "; 0.788; 0.42–3.43"),
    ("na07", "h1", 1e-4, 0.1, "; 0.814; 0.42–2.56"),
)


@cache
def demons_scores(fixed: Path, moving: Path) -> Scores:
    """Those of demons on a pair, which several rows share."""
    with TemporaryDirectory() as scratch:
        field = Path(scratch, "demons.nii")
        demons(str(fixed), str(moving), str(field))
        return score(field, fixed, moving)


def searched(name: str, regularizer: str, beta_w: float, bound: float, paper: str) -> list[object]:
    """The cells of one search."""
    fixed, moving, *labels = slices(name)
    model = {"regularizer": regularizer, "beta_w": beta_w, "search_beta": bound}
    result = parareg.register(fixed, moving, **model, **SETTINGS)
    theirs = demons_scores(fixed, moving)
    plain = result.evaluate(*labels, only="1-32")
    return [
        f"{name}, {regularizer}, {beta_w:g}, {bound:g}",
        f"{result.summary['beta_v']:.1e}",
        dice_as_in_paper(result, labels),
        "{min:.2f}–{max:.3g}".format(**result.summary["det_f"]),
        paper.lstrip("; "),
        f"{plain['union']['after']['dice']:.3f}",
        f"{theirs.union:.3f}; {theirs.folds}",
    ]


def reproduce(_: Path) -> bool:
    """Print the table. It has no reference values to miss."""
    header = ["Slice, model, βw, bound", "βv", "Dice", "det F", "Paper", "Plain Dice"]
    print_table([*header, "Demons: plain Dice; folds"], (searched(*run) for run in RUNS))
    return True
