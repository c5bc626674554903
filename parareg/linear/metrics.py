"""The metric of each further pair that leaves it open. Collective."""

from dataclasses import replace

from parareg.linear.aligned import Aligned
from parareg.linear.joint import fits_of
from parareg.linear.likeness import contrast_differs
from parareg.prepare.reading import FurtherPair
from parareg.settings.request import Request


def with_metrics(aligned: Aligned, request: Request) -> Aligned:
    """A metric that the user gave serves all pairs. Otherwise each pair's contrasts decide."""
    is_set = "metric" in request.settled or request["preset"] == "paper"

    def metric_of(pair: FurtherPair) -> str:
        if pair.metric != "auto":
            return pair.metric
        if is_set and request["metric"] != "auto":
            return str(request["metric"])
        may_use_mi = request["optimizer"] == "lbfgs"
        differs = may_use_mi and contrast_differs(replace(aligned, fits=fits_of(pair)))
        return "mi" if differs else "lncc"

    also = tuple(replace(pair, metric=metric_of(pair)) for pair in aligned.prepared.also)
    return replace(aligned, prepared=replace(aligned.prepared, also=also))
