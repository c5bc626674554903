"""Count the doubts about right pairs, and about pairs of different organs."""

import argparse
from collections.abc import Iterator
from itertools import combinations, tee
from pathlib import Path

import parareg
from benchmarks.harness import data, print_table

Pair = tuple[str, Path, Path]
_HEADS = {"brain2d", "head2d", "nirep2d", "multimodal"}
_TRUNKS = {"abdomen_ct", "abdomen_mr", "heart", "liver", "lung"}  # These share some organs.


def right_pairs() -> Iterator[Pair]:
    """Every case, and each NIREP brain with the first."""
    for case in sorted(data("cases").glob("*/*")):
        name, fixed = f"{case.parent.name}/{case.name}", next(case.glob("fixed.*"))
        yield name, fixed, next(case.glob("moving.*"))
        for other in case.glob("moving_flair.*"):
            yield f"{name} (FLAIR)", fixed, other
    for kind in ("nirep2d", "nirep3d"):
        first, *others = sorted(data(kind).glob("na??.nii.gz"))
        yield from ((f"{kind}/{other.name[:4]}", first, other) for other in others)
    yield "hands", data("hands/fixed_raw.jpg"), data("hands/moving_raw.jpg")
    for kind in ("histology", "multimodal"):
        yield kind, data(f"{kind}/fixed.jpg"), data(f"{kind}/moving.jpg")


def wrong_pairs() -> Iterator[Pair]:
    """Each two families of one dimension that show different organs, either way round in turn."""
    firsts = {name.split("/")[0]: images for name, *images in reversed(list(right_pairs()))}
    firsts["stains"] = firsts.pop("histology")
    firsts["section"] = [data("histology/fixed.jpg"), data("histology/moving.jpg")]
    firsts["series"] = [data("series/frame0.nii.gz"), data("series/frame7.nii.gz")]
    flat = ["brain2d", "head2d", "multimodal", "hands", "stains", "section", "series"]
    flat += ["echo", "retina"]
    deep = ["heart", "hippocampus", "liver", "lung", "mouse", "nirep3d"]
    deep += ["abdomen_ct", "abdomen_mr", "neck_ct", "mouse_skull"]
    for turn, names in enumerate([*combinations(flat, 2), *combinations(deep, 2)]):
        if not any(set(names) <= akin for akin in (_HEADS, _TRUNKS, {"hippocampus", "nirep3d"})):
            fixed, moving = names[:: 1 if turn % 2 else -1]
            yield f"{moving} onto {fixed}", firsts[fixed][0], firsts[moving][1]


def judged(name: str, fixed: Path, moving: Path, *, linear_only: bool) -> list[object]:
    """A row of the table. Its last cell is empty if nothing was doubted."""
    try:
        summary = parareg.register(fixed, moving, quiet=True, linear_only=linear_only).summary
    except parareg.InputError:
        return [name, "", "", "", "", "refused"]
    openings = (" ".join(doubt.split()[1:4]).strip(",") for doubt in summary["doubts"])
    return [name, *summary["match"].values(), summary["confidence"], "; ".join(openings)]


def main() -> None:
    """Print a table and a count for each kind."""
    parser = argparse.ArgumentParser(prog="tools/benchmark doubts", description=__doc__)
    parser.add_argument("--only", default="", help="the pairs whose names hold this")
    parser.add_argument("--linear-only", action="store_true", help="find no deformations")
    args = parser.parse_args()
    for kind, pairs in (("right", right_pairs()), ("wrong", wrong_pairs())):
        chosen = (pair for pair in pairs if args.only in pair[0])
        shown, counted = tee(judged(*pair, linear_only=args.linear_only) for pair in chosen)
        print_table(
            [f"{kind} pair", "match before", "linear", "after", "confidence", "doubts"], shown
        )
        doubted = [bool(row[-1]) for row in counted]
        print(f"\n{sum(doubted)} of {len(doubted)} {kind} pairs are doubted.")


if __name__ == "__main__":
    main()
