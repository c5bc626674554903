"""summary.json: how a run went."""

from typing import Any

from parareg.analysis.creases import Mended
from parareg.analysis.jacobian import Regularity, Spread
from parareg.linear.aligned import Aligned
from parareg.linear.assessment import assess
from parareg.results.doubts import verdict_on
from parareg.results.further import further_inputs
from parareg.results.identity import Identity
from parareg.results.store import FORMAT_VERSION
from parareg.solve.solver import Solved
from parareg.spectral.ranks import Deputy
from parareg.version import __version__


def summarize(identity: Identity, aligned: Aligned, solved: Solved) -> dict[str, Any]:
    """The summary's entries on the inputs and the map. Collective."""
    pair, measured = aligned.prepared.pair, solved.regularity
    found = assess(aligned, solved.forward.mapping)
    verdict = verdict_on(aligned, found)
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "begun_by": identity.begun_by,
        "inputs": {"fixed": pair.fixed.path, "moving": pair.moving.path, "spacing": pair.spacing}
        | further_inputs(identity.options),
        "fingerprints": identity.fingerprints,
        "options": identity.options,
        "given": list(identity.given),
        "ranks": pair.comm.ranks if isinstance(pair.comm, Deputy) else pair.comm.size,
        "shape": pair.fixed.geometry.shape,
        **regularity_entries(measured, solved.forward, solved.inverse),
        "match": {"before": found.before, "linear": found.linear, "after": found.after},
        "reversed_contrast": found.reversed,
        "stripped": aligned.stripped,
        "doubts": verdict.doubts,
        "confidence": verdict.confidence,
    }


def regularity_entries(measured: Regularity, forward: Mended, inverse: Mended) -> dict[str, Any]:
    """The summary's entries on how regular a map is. Neither count includes the linear stage."""
    spreads = {name: each for name, each in measured._asdict().items() if isinstance(each, Spread)}
    return spread_entries(spreads, measured.folds, (forward.corner_folds, inverse.corner_folds))


def spread_entries(
    spreads: dict[str, Spread], folds: int, corner_folds: tuple[int, int]
) -> dict[str, Any]:
    """The same, from the statistics of `Regularity` and the corner folds of both fields."""
    entries: dict[str, Any] = {name: each._asdict() for name, each in spreads.items()}
    corners = dict(zip(("corner_folds", "inverse_corner_folds"), corner_folds, strict=True))
    entries["jacobian"] |= {"folds": folds} | corners
    entries["deformable_jacobian"] |= corners
    return entries
