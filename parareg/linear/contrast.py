"""The metric of each image pair that leaves it open. Collective."""

from dataclasses import replace

from parareg.linear.aligned import Aligned
from parareg.linear.joint import fits_of
from parareg.linear.likeness import contrast_differs
from parareg.prepare.reading import ImagePair
from parareg.settings.metrics import ANY_CONTRAST, AUTO, SAME_CONTRAST
from parareg.settings.request import Request


def with_metrics(aligned: Aligned, request: Request, main_metric: str) -> Aligned:
    """A metric that the user gave serves all pairs. Otherwise each pair's contrasts decide."""
    is_set = "metric" in request.settled or request["preset"] == "paper"

    def metric_of(pair: ImagePair) -> str:
        if pair.metric != AUTO:
            return pair.metric
        if not pair.number or (is_set and request["metric"] != AUTO):
            return main_metric
        needs_no_hessian = request["optimizer"] == "lbfgs"
        differs = needs_no_hessian and contrast_differs(replace(aligned, fits=fits_of(pair)))
        return ANY_CONTRAST if differs else SAME_CONTRAST

    pairs = tuple(replace(pair, metric=metric_of(pair)) for pair in aligned.prepared.pairs)
    return replace(aligned, prepared=replace(aligned.prepared, pairs=pairs))
