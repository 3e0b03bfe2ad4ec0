"""Limits that take effect at once, and revert timers that are missing."""

import pytest

from agent.config import load_config
from agent.installer.doctor import examine
from drivers.modbus.sunspec import REVERT_S, SunSpec
from tests.support.drivers import Background, device, write_home
from tests.support.modbus import INVERTER, LIMIT, RATING, STORAGE, sunspec
from tests.support.processes import wait_for

DER = 704, 65, {}
# The model, the kind, its command, and the offsets of its value, its enable and its timer's last word.
CONTROLS = {
    "limit by 123": (LIMIT, "pv", "limit_w", 5, 9, 7),
    "limit by 704": (DER, "pv", "limit_w", 15, 14, 19),
    "storage by 124": (STORAGE, "battery", "power_w", 13, 5, 15),
    "storage by 704": (DER, "battery", "power_w", 24, 22, 32),
}


class Inverter:
    def __init__(self, serve, control):
        model, kind, self.command, *offsets = CONTROLS[control]
        words, at = sunspec(INVERTER, RATING, model)
        self.start, self.units = at[model[0]], serve({1: words})
        self.value, self.enable, self.timer = (self.start + offset for offset in offsets)
        self.words = self.units.words[1]
        self.table = device("it", kind, self.units.driver("sunspec"), "curtailable = true" * (kind == "pv"))
        self._timer_words = range(self.timer - (model is DER), self.timer + 1)

    def lack_timer(self):
        self.words.update(dict.fromkeys(self._timer_words, 0xFFFF))

    def written(self):
        return [address for _, function, address, _ in self.units.requests if function in (6, 16)]


@pytest.fixture(params=CONTROLS)
def inverter(request, modbus):
    return Inverter(modbus, request.param)


def warnings(running):
    return running.call(running.devices.warnings)


@pytest.mark.parametrize("inverter", [name for name in CONTROLS if "124" not in name], indirect=True)
def test_the_enable_follows_every_change_and_nothing_else(inverter, run_drivers):
    running = run_drivers(inverter.table)
    running.write("it", **{inverter.command: 2000})
    inverter.units.requests.clear()
    running.write("it", **{inverter.command: 500})
    assert inverter.value in inverter.written()
    assert inverter.written()[-1] == inverter.enable
    inverter.units.requests.clear()
    running.write("it", **{inverter.command: 500})
    assert (inverter.written(), warnings(running)) == ([], [])


class Forgetful(dict):
    """Takes a write to one register, and keeps something else."""

    def __init__(self, words, address, kept):
        super().__init__(words)
        self._kept = {address: kept}

    def update(self, written):
        super().update(dict(written) | self._kept)


@pytest.mark.parametrize("how", ["not implemented", "refused", "not kept", "a day"])
def test_a_command_that_would_outlive_the_box_is_told_and_still_given(inverter, run_drivers, how):
    if how == "not implemented":
        inverter.lack_timer()
    elif how == "refused":
        inverter.units.read_only.add(inverter.timer)
    else:
        inverter.units.words[1] = Forgetful(inverter.words, inverter.timer, 60_000 * (how == "a day"))
    running = run_drivers(inverter.table)
    running.write("it", **{inverter.command: 2000})
    (warning,) = wait_for(lambda: warnings(running))
    assert warning.startswith("it: ")
    assert "would outlive the box" in warning
    assert inverter.units.words[1][inverter.enable] > 0
    running.write("it", release=True)
    assert (running.faults(), warnings(running), inverter.units.words[1][inverter.enable]) == (
        [],
        [warning],
        0,
    )


def test_the_warning_ends_when_the_timer_is_taken(modbus, run_drivers, monkeypatch):
    monkeypatch.setattr(SunSpec, "repeat_s", 0.1)
    inverter = Inverter(modbus, "limit by 123")
    inverter.units.read_only.add(inverter.timer)
    running = run_drivers(inverter.table)
    running.write("it", limit_w=2000)
    wait_for(lambda: warnings(running))
    inverter.units.read_only.clear()
    wait_for(lambda: not warnings(running))
    assert inverter.words[inverter.timer] == REVERT_S


def test_a_timer_that_ends_in_another_limit_is_told(modbus, run_drivers):
    inverter = Inverter(modbus, "limit by 704")
    inverter.words[inverter.start + 17] = 1
    inverter.units.read_only.add(inverter.start + 17)
    running = run_drivers(inverter.table)
    running.write("it", limit_w=2000)
    assert "would outlive the box" in wait_for(lambda: warnings(running))[0]


@pytest.fixture
def doctor(tmp_path, cleanup):
    cleanup((background := Background()).close)

    def faults(table, health=None):
        findings = background.wait(examine(load_config(write_home(tmp_path, table)), 20, health))
        return [each.line() for each in findings if "outlive" in each.words and not each.sound]

    return faults


def test_the_doctor_finds_a_missing_timer_without_writing(inverter, doctor):
    inverter.lack_timer()
    (line,) = doctor(inverter.table)
    assert line.startswith("FAULT  it: has no revert timer")
    assert inverter.written() == []


def test_the_doctor_passes_on_what_only_the_running_agent_can_find(modbus, doctor):
    table, health = Inverter(modbus, "limit by 123").table, {"healthy": True, "trouble": None}
    assert doctor(table, health | {"faults": ["unreachable"]}) == []
    assert len(doctor(table, health | {"faults": ["outlives_box"]})) == 1
