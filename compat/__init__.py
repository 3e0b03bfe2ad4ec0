"""Keeps the Python names of earlier releases working, so that today's code need not carry them.

Importing this package installs an import hook for the rows of `moves.py`. Nothing else in OSB uses it.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

from compat import aliases


class _MovedModule(Loader):
    """Answers an old import path with today's module itself, so that no class exists twice."""

    def exec_module(self, module: ModuleType) -> None:
        aliases.accept_old_arguments()
        sys.modules[module.__name__] = import_module(aliases.MODULES[module.__name__])


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name not in aliases.CHANGED:
            return ModuleSpec(name, _MovedModule()) if name in aliases.MODULES else None
        if (spec := PathFinder.find_spec(name, path)) and spec.loader:
            load = spec.loader.exec_module

            def load_with_old_names(module: ModuleType) -> None:
                load(module)
                aliases.add_old_names(module)

            spec.loader.exec_module = load_with_old_names  # type: ignore[method-assign]
        return spec


sys.meta_path.insert(0, _Finder())
