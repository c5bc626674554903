"""The picture of a sweep: what each run paid in volume change for its match."""

import warnings
from io import BytesIO

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from parareg.workflows.batch.table import Row

_MOST_IN_LEGEND = 10
_MOST_NUMBERED = 60


def draw(rows: list[Row]) -> bytes:
    """A bar over the range of det F for each finished run, at its mismatch, as a PNG file."""
    figure = Figure((8, 5.5), layout="constrained")
    axes = figure.subplots()
    shown = [row for row in rows if row.get("det_f_min", 0) > 0]
    pairs = {name: i for i, name in enumerate(dict.fromkeys(row["pair"] for row in shown))}
    bars = {}
    for row in shown:
        span, height = (row["det_f_min"], row["det_f_max"]), row["residual_rel"]
        (bars[row["pair"]],) = axes.plot(span, [height] * 2, f"C{pairs[row['pair']] % 10}|-")
        if len(shown) <= _MOST_NUMBERED:
            axes.text(span[1], height, f"  {row['index']}", va="center", size="x-small")
    axes.axvline(1, color="0.8", zorder=0)
    axes.set(xscale="log", xlabel="range of det F", ylabel="mismatch, relative to no deformation")
    axes.set_title(f"{len(shown)} of {len(rows)} runs, by index; those that fold are left out")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    low, high = axes.get_xlim()
    axes.set_xlim(min(low, 0.48), max(high, 2.1))
    if 0 < len(bars) <= _MOST_IN_LEGEND:
        legend = figure.legend(bars.values(), ["pair"] * len(bars), loc="outside right upper")
        for text, name in zip(legend.get_texts(), bars, strict=True):
            text.set(text="".join(filter(str.isprintable, name))[:40], parse_math=False)
    encoded = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a pair's name may be in any script
        figure.savefig(encoded, format="png", dpi=110)
    return encoded.getvalue()
