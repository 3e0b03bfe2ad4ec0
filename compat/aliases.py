"""Turns the rows of `moves.py` into aliases on today's modules, classes and functions."""

import inspect
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache, wraps
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

from compat.moves import MOVES

Place: TypeAlias = tuple[str, str]  # a module of today, and a name in it

MODULES = {old: new for old, new in MOVES.items() if ":" not in old}
# A module that has become a package is still there to be imported, and passes its names on.
_PACKAGES = {old: new for old, new in MODULES.items() if new.startswith(f"{old}.")}
_NAMES: dict[Place, Place] = {}
_MEMBERS = defaultdict[Place, dict[str, str]](dict)
ARGUMENTS = defaultdict[Place, dict[str, str]](dict)
_replaced: dict[tuple[ModuleType, str], object] = {}


def today(module: str, name: str) -> Place:
    """Where a released module's name is now."""
    new_module, _, new_name = MOVES.get(f"{module}:{name}", name).rpartition(":")
    return new_module or MODULES.get(module, module), new_name


def _sort_rows() -> None:
    for old, new in MOVES.items():
        module, _, name = old.partition(":")
        if "(" in name:
            name, _, argument = name.removesuffix(")").partition("(")
            ARGUMENTS[today(module, name)][argument] = new
        elif "." in name:
            name, _, member = name.partition(".")
            _MEMBERS[today(module, name)][member] = new
        elif name:
            _NAMES[MODULES.get(module, module), name] = today(module, name)


_sort_rows()
CHANGED = {module for module, _ in (*_NAMES, *_MEMBERS)} | _PACKAGES.keys()


def add_old_names(module: ModuleType) -> None:
    module.__class__ = _ModuleWithOldNames
    for (where, name), members in _MEMBERS.items():
        if where == module.__name__:
            _add_old_members(getattr(module, name), members)


class _ModuleWithOldNames(ModuleType):
    def _moved(self, name: str) -> tuple[ModuleType, str] | None:
        if place := _NAMES.get((self.__name__, name)):
            return import_module(place[0]), place[1]
        if self.__name__ in _PACKAGES and not name.startswith("__"):
            successor = import_module(_PACKAGES[self.__name__])
            return (successor, name) if hasattr(successor, name) else None
        return None

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":  # for `import *`
            own = vars(import_module(_PACKAGES.get(self.__name__, self.__name__)))
            old = (each for module, each in _NAMES if module == self.__name__)
            return [each for each in (*own, *old) if not each.startswith("_")]
        if (moved := self._moved(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        accept_old_arguments()
        return getattr(*moved)

    def __setattr__(self, name: str, value: object) -> None:
        """A constant that is set by its old name is set where the code now reads it."""
        is_submodule = f"{self.__name__}.{name}" in sys.modules
        if moved := None if is_submodule else self._moved(name):
            _replaced.setdefault(moved, getattr(*moved))
            setattr(*moved, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """This is how `mock.patch` undoes a patch of a name that is not the module's own."""
        if (moved := self._moved(name)) and moved in _replaced:
            setattr(*moved, _replaced.pop(moved))
        else:
            super().__delattr__(name)


class _OldMember:
    def __init__(self, owner: type, new: str) -> None:
        self._owner, self._new = owner, new

    def __get__(self, instance: object, kind: type) -> Any:
        accept_old_arguments()
        # The owner's own method and not the instance's, or `super().old_name()` would call itself.
        if method := vars(self._owner).get(self._new):
            return method.__get__(instance, kind)
        return self if instance is None else getattr(instance, self._new)

    def __set__(self, instance: object, value: object) -> None:
        setattr(instance, self._new, value)


def _add_old_members(base: Any, members: Mapping[str, str]) -> None:
    def on_subclass(kind: Any, /, **options: Any) -> None:
        super(base, kind).__init_subclass__(**options)
        for old, new in members.items():
            if old in vars(kind):  # It overrides the method by its old name, and the core calls the new one.
                setattr(kind, new, vars(kind)[old])
            elif new in vars(kind):
                setattr(kind, old, _OldMember(kind, new))

    for old, new in members.items():
        setattr(base, old, _OldMember(base, new))
    base.__init_subclass__ = classmethod(on_subclass)


@cache
def accept_old_arguments() -> None:
    """Wraps the functions whose arguments were renamed. That slows calls, so it waits for an old name."""
    modules = {module: import_module(module) for module, _ in ARGUMENTS}
    for (module, name), arguments in ARGUMENTS.items():
        found = getattr(modules[module], name)
        if not inspect.isclass(found):
            setattr(modules[module], name, _accepting(found, arguments))
            continue
        for kind in _with_subclasses(found):
            for member, method in list(vars(kind).items()):
                if isinstance(method, classmethod):
                    setattr(kind, member, classmethod(_accepting(method.__func__, arguments)))
                elif inspect.isfunction(method):
                    setattr(kind, member, _accepting(method, arguments))


def _with_subclasses(kind: Any) -> Iterator[Any]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _with_subclasses(subclass)


def _accepting(function: Callable[..., Any], arguments: Mapping[str, str]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters
    if not (renamed := {old: new for old, new in arguments.items() if new in parameters}):
        return function

    @wraps(function)
    def with_old_arguments(*values: Any, **named: Any) -> Any:
        for old in renamed.keys() & named.keys():
            named[renamed[old]] = named.pop(old)
        return function(*values, **named)

    return with_old_arguments
