"""summary.json: how a run went."""

from typing import Any

from parareg.linear.aligned import Aligned
from parareg.linear.likeness import assess
from parareg.results.doubts import doubts_about
from parareg.results.further import further_inputs
from parareg.results.identity import Identity
from parareg.results.store import FORMAT_VERSION
from parareg.solve.solver import Solved
from parareg.version import __version__


def summarize(identity: Identity, aligned: Aligned, solved: Solved) -> dict[str, Any]:
    """The summary's entries on the inputs and the map. Collective."""
    pair, measured = aligned.prepared.pair, solved.regularity
    found = assess(aligned, solved.forward)
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "begun_by": identity.begun_by,
        "inputs": {"fixed": pair.fixed.path, "moving": pair.moving.path, "spacing": pair.spacing}
        | further_inputs(identity.options),
        "fingerprints": identity.fingerprints,
        "options": identity.options,
        "given": list(identity.given),
        "ranks": pair.comm.size,
        "shape": pair.fixed.geometry.shape,
        "det_f": measured.det_f._asdict(),
        "distance_from_identity": measured.distance_from_identity._asdict(),
        "jacobian": measured.jacobian._asdict() | {"folds": measured.folds},
        "deformable_jacobian": measured.deformable_jacobian._asdict(),
        "match": {"before": found.before, "linear": found.linear, "after": found.after},
        "doubts": list(doubts_about(aligned, found)),
    }
