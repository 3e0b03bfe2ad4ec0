"""Programs that were written against a release's Python names keep working."""

import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from agent.config import load_config
from aggregator.pool import homes
from compat import aliases
from compat.moves import MOVES
from local_control.control import telemetry
from local_control.gateway import Gateway

LISTED = Path(__file__).with_name("1").joinpath("python-names.txt").read_text().splitlines()[1:]
RELEASED = {module: names for module, *names in map(str.split, LISTED)}


def run(program):
    """In an interpreter of its own, in which no old name has been used yet."""
    command, root = [sys.executable, "-c", program], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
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


def test_the_gateway_and_the_loading_of_a_configuration_keep_their_signatures():
    signatures = {
        load_config: "path, text, to_run",
        Gateway: "home, saved",
        Gateway.step: "inbox, readings, self, time",
        Gateway.react: "inbox, plan, readings, self, time",
        Gateway.wish: "self, wishes",
        Gateway.tell: "news, self, time",
    }
    assert {each: ", ".join(sorted(inspect.signature(each).parameters)) for each in signatures} == signatures


def test_a_released_program_with_a_kind_of_its_own_is_run_by_todays_core():
    program = """
from dataclasses import replace
from agent.config import load_config
from local_control import kinds
from local_control.gateway import Gateway
from local_control.kinds.battery import Battery, BatteryProspect
from local_control.learning.habit import from_habit
from local_control.reach import Reach
from local_control.wishes import *
from simulator.demo import HOME_FILE

class Timid(Battery):
    def reach(self, window_s):
        return Reach(123, 123, super().reach(window_s).pace)

    def prospect(self, outlook, first_w):
        planned.append(super().prospect(outlook=outlook, first_w=first_w))
        return planned[-1]

kinds.KINDS["battery"], planned = Timid, []
gateway = Gateway(load_config(HOME_FILE).home)
gateway.wish(wishes=Wishes(favour="co2"))
answer = gateway.step(1770692400, {"grid": {"power_w": 3000}, "battery": {"soc": 0.5}}, [])
assert answer.failure is None and isinstance(planned[0], BatteryProspect)
request = gateway.plan_request()
outlook = replace(request.outlook, almanac=gateway.almanac, time=1770693300)
assert replace(request, outlook=outlook).outlook.slot == request.outlook.slot + 1
assert len(from_habit(outlook=outlook, signal="load_w", assumed_w=300).mean_w) == 160
assert gateway.services.duty(1770692400).ids == []
print(gateway.wishes.favour, answer.commands["battery"])
"""
    assert run(program) == "co2 {'power_w': 123}\n"


def test_a_constant_that_is_set_by_its_old_name_is_set_for_todays_code(monkeypatch):
    monkeypatch.setattr("aggregator.pool.SILENT_AFTER_S", 1)
    monkeypatch.setattr("local_control.gateway.TELEMETRY_S", 2)
    assert (homes.SILENT_AFTER_S, telemetry.TELEMETRY_S) == (1, 2)
    monkeypatch.undo()
    assert (homes.SILENT_AFTER_S, telemetry.TELEMETRY_S) == (150, 60)


def test_the_product_uses_no_old_name_so_nothing_is_wrapped_or_loaded_for_them():
    program = """
import pkgutil, sys
from importlib import import_module
for package in "local_control", "agent", "aggregator", "simulator":
    for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
        import_module(module.name)
from compat.aliases import MODULES, accept_old_arguments
from tests.support.bench import Bench
Bench().run(1000)
aliased = [old for old in MODULES if old in sys.modules and sys.modules[old].__name__ != old]
print(aliased, accept_old_arguments.cache_info().misses)
"""
    assert run(program) == "[] 0\n"
