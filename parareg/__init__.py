"""Diffeomorphic registration of 2D and 3D images, on one core or across a cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parareg import aliases
from parareg.errors import InputError, PararegError, RunError, StoppedError
from parareg.version import __version__ as __version__

if TYPE_CHECKING:
    from parareg.results.result import Result, load
    from parareg.results.series_map import load_series
    from parareg.settings.options import Options
    from parareg.workflows.compose import compose
    from parareg.workflows.export import export
    from parareg.workflows.info import info
    from parareg.workflows.measure import measure
    from parareg.workflows.pair import register
    from parareg.workflows.review import review
    from parareg.workflows.segment.running import segment
    from parareg.workflows.series.running import series
    from parareg.workflows.sweep.collecting import collect
    from parareg.workflows.sweep.running import sweep
    from parareg.workflows.template.running import template

__all__ = [
    "InputError",
    "Options",
    "PararegError",
    "Result",
    "RunError",
    "StoppedError",
    "collect",
    "compose",
    "export",
    "info",
    "load",
    "load_series",
    "measure",
    "register",
    "review",
    "segment",
    "series",
    "sweep",
    "template",
]

# These load on first use, since importing them starts MPI.
_MODULES = {
    "Options": "settings.options",
    "Result": "results.result",
    "collect": "workflows.sweep.collecting",
    "compose": "workflows.compose",
    "export": "workflows.export",
    "info": "workflows.info",
    "load": "results.result",
    "load_series": "results.series_map",
    "measure": "workflows.measure",
    "register": "workflows.pair",
    "review": "workflows.review",
    "segment": "workflows.segment.running",
    "series": "workflows.series.running",
    "sweep": "workflows.sweep.running",
    "template": "workflows.template.running",
}

aliases.install()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'parareg' has no attribute {name!r}")
    return getattr(import_module(f"parareg.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
