"""Measure how well labels overlap and landmarks meet, before and after, and how regular the map is.

For a fixed region R and a moved region T, the false positive error (FPE) is the share of T that
lies outside R, and the false negative error (FNE) the share of R that lies outside T.
"""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from parareg.cli.output import show
from parareg.results.evaluation import PROTOCOLS
from parareg.results.result import load
from parareg.spectral.ranks import Comm

EXAMPLES = """\
examples:
  parareg evaluate out --fixed-labels a.nii.gz --moving-labels b.nii.gz
  parareg evaluate out --fixed-labels a.nii.gz --moving-labels b.nii.gz --only 1-32 --json
  parareg evaluate out --fixed-points a.csv --moving-points b.csv
"""
_MEASURES = {"dice": "Dice", "jaccard": "Jaccard", "false_positive": "FPE", "false_negative": "FNE"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("folder", metavar="DIR", help="the folder that register wrote")
    add("--fixed-labels", metavar="FILE", help="labels of the fixed image")
    add("--moving-labels", metavar="FILE", help="labels of the moving image")
    add("--only", metavar="LABELS", help="the labels that count, such as 1-32,40")
    add(
        "--protocol",
        choices=PROTOCOLS,
        default="nearest",
        help="paper: the union alone, smoothed and moved on a four times finer grid",
    )
    add("--fixed-points", metavar="FILE", help="landmarks in the fixed image")
    add("--moving-points", metavar="FILE", help="the same landmarks in the moving image")
    add("--ras", action="store_true", help="points that name no axes are in RAS, not LPS")
    add("--json", action="store_true", help="print JSON, for scripts")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Print the measures, and return the exit code."""
    scores = load(args.folder, comm=comm).evaluate(
        args.fixed_labels,
        args.moving_labels,
        fixed_points=args.fixed_points,
        moving_points=args.moving_points,
        protocol=args.protocol,
        only=args.only,
        ras=args.ras,
    )
    if comm.rank == 0:
        show(json.dumps(scores, indent=2) if args.json else "\n".join(_lines(scores)))
    return 0


def _lines(scores: dict[str, Any]) -> Iterator[str]:
    if scores["union"]:
        yield from _table(scores)
    if landmarks := scores["landmarks"]:
        for side, convention in landmarks["conventions"].items():
            yield f"Read the {side} points in {convention}."
        yield f"The error of {landmarks['count']} landmarks, in {landmarks['unit']}:"
        for when in ("before", "after"):
            measures = "mean {mean:.4g}, median {median:.4g}, max {max:.4g}"
            yield f"  {when}: {measures.format(**landmarks[when])}"
    yield f"In the foreground, with {scores['folds'] or 'no'} folds:"
    for title, name in (
        ("det F", "det_f"),
        ("distance from the identity", "distance_from_identity"),
    ):
        yield f"  {title}: " + ", ".join(
            f"{key} {value:.3f}" for key, value in scores[name].items()
        )


def _table(scores: dict[str, Any]) -> Iterator[str]:
    yield " " * 10 + "".join(f"{title:>15s}" for title in _MEASURES.values())
    yield f"{'label':>10s}" + "  before  after" * len(_MEASURES)
    for name, entry in (scores["labels"] | {"union": scores["union"]}).items():
        values = ([entry[when][measure] for when in ("before", "after")] for measure in _MEASURES)
        cells = "".join(f"{_number(before):>8s}{_number(after):>7s}" for before, after in values)
        missing = entry.get("missing_from")
        yield f"{name:>10s}{cells}" + (f"  missing from the {missing} labels" if missing else "")
    yield ""
    if mean := scores["mean_label_dice"]:
        yield "Mean Dice per label: {before:.3f} before, {after:.3f} after.".format(**mean)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"
