"""Modules that have moved since a release, still importable by their released names."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A released module, and where its public names are now.
MOVED = {
    "parareg.registration": "parareg.workflows",
    "parareg.registration.options": "parareg.settings.options",
    "parareg.registration.pipeline": "parareg.workflows.pair",
    "parareg.registration.result": "parareg.results.result",
}


class _Aliases(MetaPathFinder, Loader):
    """Makes an old module only when it is imported, since the new one may start MPI."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__]))
        vars(module).update({name: each for name, each in names.items() if name[0] != "_"})


def install() -> None:
    """Come before the usual finders, which would take a leftover folder for the module."""
    sys.meta_path.insert(0, _Aliases())
