"""summary.json: how a run went."""

from typing import Any

from parareg.analysis.jacobian import Regularity
from parareg.prepare.pair import Pair
from parareg.results.identity import Identity
from parareg.results.store import FORMAT_VERSION
from parareg.version import __version__


def summarize(identity: Identity, pair: Pair, measured: Regularity) -> dict[str, Any]:
    """The summary's entries on the inputs and the map."""
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "inputs": {"fixed": pair.fixed.path, "moving": pair.moving.path, "spacing": pair.spacing},
        "fingerprints": identity.fingerprints,
        "options": identity.options,
        "ranks": pair.comm.size,
        "shape": pair.fixed.geometry.shape,
        "det_f": measured.det_f._asdict(),
        "distance_from_identity": measured.distance_from_identity._asdict(),
        "jacobian": measured.jacobian._asdict() | {"folds": measured.folds},
        "deformable_jacobian": measured.deformable_jacobian._asdict(),
    }
