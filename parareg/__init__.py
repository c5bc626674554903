"""Diffeomorphic registration of 2D and 3D images, on one core or across a cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parareg.errors import InputError, PararegError, RunError, StoppedError

if TYPE_CHECKING:
    from parareg.settings.options import Options
    from parareg.workflows.pair import register
    from parareg.results.result import Result, load

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Options",
    "PararegError",
    "Result",
    "RunError",
    "StoppedError",
    "load",
    "register",
]

# These load on first use, since importing them starts MPI.
_MODULES = {"Options": "options", "register": "pipeline", "Result": "result", "load": "result"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'parareg' has no attribute {name!r}")
    return getattr(import_module(f"parareg.registration.{_MODULES[name]}"), name)
