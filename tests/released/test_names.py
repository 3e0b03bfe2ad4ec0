"""Programs that were written against a release's Python names keep working."""

import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from compat import aliases
from compat.moves import MOVES

LISTED = Path(__file__).with_name("1").joinpath("python-names.txt").read_text().splitlines()[1:]
RELEASED = {module: names for module, *names in map(str.split, LISTED)}


def run(program):
    """In an interpreter of its own, in which no old name has been used yet."""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def fields_of(kind):
    return {name for each in kind.__mro__ for name in vars(each).get("__annotations__", ())}


@pytest.mark.parametrize("package", sorted({module.partition(".")[0] for module in RELEASED}))
def test_every_released_name_is_there_and_takes_its_arguments_in_their_order(package):
    for module in (module for module in RELEASED if module.partition(".")[0] == package):
        for listed in RELEASED[module]:
            path, _, arguments = listed.removesuffix(")").partition("(")
            name, _, member = path.partition(".")
            found = getattr(import_module(module), name)
            if member and not (member in fields_of(found) or hasattr(found, member)):
                pytest.fail(f"{module}:{path} is gone; add a row to compat/moves.py")
            if arguments:
                taken = inspect.signature(getattr(found, member) if member else found).parameters
                taken = [each for each in taken if each not in ("self", "cls")]
                owners = found.__mro__ if member else [found]
                renamed = {
                    old: new
                    for each in owners
                    for old, new in aliases.ARGUMENTS.get((each.__module__, each.__name__), {}).items()
                }
                expected = [renamed.get(each, each) for each in arguments.split(",")]
                assert taken[: len(expected)] == expected, f"{module}:{path}"


def test_each_row_leads_from_a_released_name_to_todays_own_object():
    for old, new in MOVES.items():
        module, _, path = old.partition(":")
        name = path.partition("(")[0].partition(".")[0]
        assert module in RELEASED, old
        if not path:
            assert vars(import_module(new))["__name__"] == new
            assert import_module(old) is import_module(new) or new.startswith(f"{old}."), old
            continue
        assert name in {listed.partition("(")[0] for listed in RELEASED[module]}, old
        where, now = aliases.today(module, name)
        assert getattr(import_module(module), name) is vars(import_module(where))[now], old


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        from local_control.history import NOTHING  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import_module("local_control.nothing")
