"""The state of an earlier format's checkpoint, in today's terms."""

from typing import Any

_LEVEL_KEYS = {
    "wide": "shape",
    "start": "region_start",
    "shape": "region_shape",
    "margins": "region_margins",
    "cells": "cells",
}
_NO_LONGER_KEPT = {"first_distance", "last_distance", "regularization", "first_main", "last_main"}


def migrated(state: dict[str, Any], format_version: int, release: str) -> dict[str, Any]:
    """The `state` of a checkpoint that `release` wrote. Its datasets keep their names."""
    if format_version >= 3:
        return state
    progress = {k: v for k, v in state["progress"].items() if k not in _NO_LONGER_KEPT}
    state = state | {"progress": progress, "begun_by": release}
    if plan := state.get("plan"):  # a stationary run stored none
        levels = [{new: tier[old] for old, new in _LEVEL_KEYS.items()} for tier in plan["tiers"]]
        state |= {
            "pyramid": {"domain": plan["box"], "levels": levels},
            "given_stages": state["taken"],
            "statistics": state["gains"],
        }
    return state
