"""Profiles with sections, steering a pymodbus server."""

import asyncio
import json

import pytest
from pymodbus.constants import ExcCodes

from drivers.profiles import steering, wear
from drivers.profiles.sequencer import Sequencer
from tests.support.processes import wait_for
from tests.support.profiles import HYBRID, words

REAL_PAUSE = Sequencer.pause
TAKE, RELEASE = [(16, 200, [4])], [(16, 201, [0]), (16, 200, [2])]
# Direction and power in two requests, so a command can fail between them.
TWO_STEPS = """
power_charge = [{ write = "direction", value = 1 }, { write = "setpoint", value = "power_w" }]
power_discharge = [{ write = "direction", value = 2 }, { write = "setpoint", value = { of = "power_w", scale = -1 } }]
release = [{ write = "direction", value = 0 }, { restore = "work_mode", otherwise = 0 }]
"""  # noqa: E501
MODES = """
hold = [{ write = "work_mode", value = 5 }]
charge = [{ write = "work_mode", value = 6 }, { write = "direction", value = 1 }]
release = [{ write = "direction", value = 0 }, { restore = "work_mode", otherwise = 0 }]
"""


def battery(steps, *changes):
    """The manual's inverter, with other steps."""
    text = HYBRID[: HYBRID.index("first =")] + steps
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(steering, "RETRY_S", 0.05)
    monkeypatch.setattr(steering, "LONGEST_S", 0.2)
    monkeypatch.setattr(steering, "LONGEST_RELEASE_S", 0.2)


def killed(running):
    """Ends it with no release. Gives what it had stored before its last write."""
    running.call(running._task.cancel)
    wait_for(running._task.done)
    return json.loads(json.dumps(running.store))


def with_store(running, forgetful=False):
    async def keep(records):
        running.store |= {record.key: record.value for record in records}

    running.store = {}
    running.call(running.devices.keep_with, keep, forgetful)
    return running


def test_it_writes_what_has_changed_and_puts_back_what_the_device_had(bench):
    bench.modbus(HYBRID, {200: 2})
    bench.run("battery")
    assert bench.writes_for("battery", release=True) == []
    assert bench.writes_for("battery", power_w=-1504) == [*TAKE, (16, 201, [2, 150])]
    assert bench.writes_for("battery", power_w=-1504) == []
    assert bench.writes_for("battery", power_w=-1496) == []
    assert bench.writes_for("battery", power_w=2000) == [(16, 201, [1, 200])]
    assert bench.writes_for("battery", power_w=0) == [(16, 201, [1, 0])]
    assert bench.writes_for("battery", release=True) == RELEASE
    assert bench.writes_for("battery", release=True) == []


def test_percentages_clamps_ratings_parameters_exponents_and_pauses(bench):
    profile = """name = "Rates"
    parameters = { seconds = { label = "Time-out", default = 60 } }
    [registers]
    most = { address = 1, table = "input" }
    ten = { address = 2, type = "int16" }
    rate = { address = 10, type = "int16", exponent = "ten", stored = false }
    limit = { address = 20, type = "float32", low_word_first = true, stored = false }
    timer = { address = 30, stored = false }
    enable = { address = 40, function = 6, stored = false }
    [battery.steps]
    power = [
        { write = "timer", value = "seconds" },
        { write = "limit", value = "max_charge_w" },
        { pause_s = 3 },
        { write = "rate", value = { of = "power_w", percent_of = "most", min = -100, max = 100 } },
        { write = "enable", value = 1, again = true },
    ]
    release = [{ write = "enable", value = 0 }]"""
    inverter = bench.modbus(profile, {2: words(-2, "int16")[0]}, {1: 4000})
    running = bench.run("battery", driver=", parameters = { seconds = 90 }")
    start = [(16, 30, [90]), (16, 20, words(5000, "float32", True)), ("pause", 3)]
    assert bench.writes_for("battery", power_w=1000) == [*start, (16, 10, [2500]), (6, 40, [1])]
    assert bench.writes_for("battery", power_w=-4500) == [(16, 10, words(-10_000, "int16")), (6, 40, [1])]
    inverter.input[1], inverter.writes[:] = 0xFFFF, []
    running.write("battery", wait=False, power_w=1000)
    running.until_fault("the value for rate is not known")
    assert wait_for(lambda: inverter.writes) == [(6, 40, [0])]


def test_modes_where_normal_is_the_release(bench):
    inverter = bench.modbus(battery(MODES), {200: 2})
    bench.run("battery")
    assert bench.writes_for("battery", mode=1) == []
    assert bench.writes_for("battery", mode=2) == [(16, 200, [5])]
    assert bench.writes_for("battery", mode=3) == [(16, 200, [6]), (16, 201, [1])]
    assert bench.writes_for("battery", mode=1) == RELEASE
    inverter.holding[200] = 3  # The household's new choice is the one to come back to.
    bench.writes_for("battery", mode=2)
    assert bench.writes_for("battery", release=True)[-1] == (16, 200, [3])


def test_a_heat_pump_takes_the_four_states_and_is_steered_by_one_device_only(bench):
    lists = dict(blocked=1, normal=0, recommended=2, forced=3, release=0), dict(on=0, off=1, release=0)  # noqa: C408
    profile = 'name = "Pump"\nregisters = { state = { address = 7 } }\n'
    for kind, values in zip(("hvac", "water_heater"), lists, strict=True):
        profile += "".join(
            f'{kind}.steps.{n} = [{{ write = "state", value = {v} }}]\n' for n, v in values.items()
        )
    inverter = bench.modbus(profile)
    bench.run("water_heater")
    assert [bench.writes_for("water_heater", on=on) for on in (False, True)] == [
        [(16, 7, [1])],
        [(16, 7, [0])],
    ]
    running = bench.run("hvac", "water_heater")
    assert [bench.writes_for("hvac", sg_ready=state)[0][2] for state in (1, 2, 3, 4)] == [[1], [0], [2], [3]]
    running.write("water_heater", wait=False, on=False)
    running.until_fault("water_heater: is steered by the same registers as hvac")
    assert inverter.holding[7] == 3


@pytest.mark.parametrize(("usual", "other"), [(16, 6), (6, 16)])
def test_a_refused_function_gives_way_to_the_other_unless_the_register_names_it(bench, usual, other):
    changes = (
        ("port = 1502", f"function = {usual}"),
        ("address = 201,", f"address = 201, function = {usual},"),
    )
    inverter = bench.modbus(battery(MODES, *changes))
    inverter.lacks.add(usual)
    running = bench.run("battery")
    assert bench.writes_for("battery", mode=2) == [(other, 200, [5])]
    running.write("battery", wait=False, mode=3)
    running.until_fault("refused register 201: it lacks that function")
    assert {write[:2] for write in inverter.writes} == {(other, 200)}


def test_the_watchdog_is_fed_and_never_with_a_stored_register(bench):
    inverter = bench.modbus(HYBRID, {200: 2}, repeat_s=0.1)
    running = bench.run("battery")
    running.write("battery", power_w=500)
    inverter.holding[200] = 9
    wait_for(lambda: len(inverter.writes) > 4)
    running.write("battery", release=True)
    assert {str(write) for write in inverter.writes[1:-2]} == {"(16, 201, [1, 50])"}
    written, read = len(inverter.writes), len(inverter.reads)
    wait_for(lambda: len(inverter.reads) > read + 3)
    assert len(inverter.writes) == written


def test_a_stored_register_that_the_watchdog_has_reset_is_put_back(bench):
    inverter = bench.modbus(battery(MODES, ("watchdog_s = 60", "watchdog_s = 1")), {200: 2}, repeat_s=0.1)
    bench.run("battery").write("battery", mode=2)
    inverter.holding[200] = 2
    wait_for(lambda: inverter.holding[200] == 5)
    assert len(inverter.writes) == 2


def test_after_a_kill_nothing_stored_is_written_again_and_the_release_still_works(bench):
    inverter, stored_first = bench.modbus(HYBRID, {200: 2}), []
    running = with_store(bench.run("battery"))
    inverter.on_write = lambda *_: stored_first.append(json.dumps(running.store))
    running.write("battery", power_w=500)
    killed(running)
    bench.run("battery", saved=json.loads(stored_first[0]))
    assert bench.writes_for("battery", power_w=500) == [(16, 201, [1, 50])]
    assert bench.writes_for("battery", release=True) == RELEASE


@pytest.mark.parametrize("steered_first", [False, True])
def test_with_its_store_lost_it_never_takes_its_own_doing_for_the_households(bench, steered_first):
    inverter = bench.modbus(HYBRID, {200: 4, 201: 1})
    running = with_store(bench.run("battery"), forgetful=True)
    if steered_first:
        running.write("battery", power_w=500)
    running.write("battery", release=True)
    assert (inverter.holding[200], inverter.holding[201]) == (0, 0)


@pytest.mark.parametrize("otherwise", [", otherwise = 1", ""])
def test_a_register_that_cannot_be_read_is_changed_only_if_it_can_be_put_right(bench, otherwise):
    inverter = bench.modbus(HYBRID.replace(", otherwise = 0", otherwise), {200: 2})
    inverter.unreadable.add(200)
    running = bench.run("battery")
    running.write("battery", wait=bool(otherwise), power_w=500)
    if not otherwise:
        running.until_fault("work_mode cannot be read, so it could not be put back")
    running.write("battery", release=True)
    assert inverter.writes[-1:] == ([(16, 200, [1])] if otherwise else [])


def test_an_interrupted_release_is_finished_after_a_restart_unasked(bench):
    inverter = bench.modbus(HYBRID, {200: 2})
    running = with_store(bench.run("battery"))
    running.write("battery", power_w=500)
    inverter.read_only.add(201)
    running.write("battery", wait=False, release=True)
    running.until_fault("it is not yet released")
    assert inverter.holding[200] == 2  # What can be done is done.
    saved = killed(running)
    inverter.read_only.clear()
    running = bench.run("battery", saved=saved)
    wait_for(lambda: inverter.holding[201] == 0)
    wait_for(lambda: running.devices.parts[0].memory.keys() == {"wear"})


def test_a_device_that_cannot_be_read_is_still_released(bench):
    inverter = bench.modbus(HYBRID, {200: 2})
    running = bench.run("battery")
    running.write("battery", power_w=500)
    inverter.unreadable |= {104, 200}
    running.until_fault("refused register 104")
    assert bench.writes_for("battery", release=True)[-2:] == RELEASE


@pytest.mark.parametrize("code", [ExcCodes.ILLEGAL_VALUE, ExcCodes.DEVICE_BUSY, ExcCodes.GATEWAY_NO_RESPONSE])
def test_a_command_that_fails_half_way_is_undone_and_tried_again_later(bench, monkeypatch, code):
    monkeypatch.setattr(steering, "RETRY_S", 600)
    monkeypatch.setattr(steering, "LONGEST_S", 600)
    inverter = bench.modbus(battery(TWO_STEPS))
    running = bench.run("battery")
    running.write("battery", power_w=5000)
    inverter.on_write = lambda _, address, __: code if address == 202 else None
    running.write("battery", wait=False, power_w=-100)
    wait_for(lambda: inverter.holding[201] == 0, "the release")
    assert [write[2] for write in inverter.writes[2:]] == [[2], [2], [0]]
    assert running.faults()
    inverter.on_write = lambda *_: None
    running.write("battery", release=True)  # It does not wait for the next try.
    assert bench.writes_for("battery", power_w=-100) == [(16, 201, [2]), (16, 202, [10])]
    assert running.faults() == []


def test_a_write_that_breaks_the_connection_is_undone_too(bench):
    inverter = bench.modbus(battery(TWO_STEPS))
    running = bench.run("battery", driver=", timeout_s = 0.5")
    running.write("battery", power_w=5000)

    def hang_up(_, address, __):
        if address == 202:
            for connection in list(inverter._server.active_connections.values()):
                connection.close()
            return ExcCodes.DEVICE_FAILURE
        return None

    inverter.on_write = hang_up
    running.write("battery", wait=False, power_w=-100)
    wait_for(lambda: (16, 201, [0]) in inverter.writes, "the release")


def test_a_value_that_does_not_fit_writes_none_of_its_command(bench):
    inverter = bench.modbus(battery(TWO_STEPS, ("scale = 10,", "valid = [0, 3000],")))
    running = bench.run("battery")
    running.write("battery", wait=False, power_w=3001)
    running.until_fault("not valid for register 202")
    assert inverter.writes == []


def test_a_check_can_bar_steering_and_not_reading(bench):
    check = 'checks = [{ value = "state", one_of = 1, advice = "enable remote control", to_steer = true }]'
    inverter = bench.modbus(HYBRID.replace("[battery]\n", f"[battery]\n{check}\n"), input={106: 500})
    running = bench.run("battery")
    running.write("battery", wait=False, power_w=500)
    running.until_fault("enable remote control")
    running.until("battery", soc=0.5)
    assert inverter.writes == []
    inverter.input[105] = 1
    running.until_written()
    assert inverter.holding[202] == 50


def test_a_spent_budget_survives_a_restart_and_ends_in_a_release_until_the_next_day(bench, monkeypatch):
    monkeypatch.setattr(wear, "today", lambda: 100)
    inverter = bench.modbus(battery(MODES, ("address = 200", "address = 200, writes_per_day = 3")), {200: 2})
    running = with_store(bench.run("battery"))
    for mode in 2, 2, 3, 3, 2:
        running.write("battery", mode=mode)
    running = bench.run("battery", saved=killed(running))
    assert bench.writes_for("battery", mode=2) == []
    running.write("battery", wait=False, mode=3)
    running.until_fault("work_mode has had today's 3 writes")
    wait_for(lambda: inverter.holding[200] == 2, "the release")
    assert [write[2] for write in inverter.writes if write[1] == 200] == [[5], [6], [5], [2]]
    monkeypatch.setattr(wear, "today", lambda: 101)
    running.until_written()
    assert (inverter.holding[200], running.faults()) == (6, [])


def test_a_release_that_always_writes_limits_how_often_the_device_is_taken(bench, monkeypatch):
    monkeypatch.setattr(wear, "today", lambda: 100)
    changes = ("otherwise = 0", "always = true"), ("address = 200", "address = 200, writes_per_day = 2")
    bench.modbus(battery(TWO_STEPS, *changes), {200: 2})
    running = bench.run("battery")
    for _ in range(2):
        running.write("battery", power_w=500)
        assert bench.writes_for("battery", release=True) == RELEASE
    running.write("battery", wait=False, power_w=500)
    running.until_fault("has had today's 2 writes")


def test_switching_off_to_change_something_is_skipped_if_nothing_changes(bench):
    pulse = '{ write = "work_mode", value = 0 }, { write = "work_mode", value = 5 }'
    bench.modbus(battery(MODES.replace('{ write = "work_mode", value = 5 }', pulse)), {200: 5})
    bench.run("battery")
    assert bench.writes_for("battery", mode=2) == []
    bench.writes_for("battery", mode=3)
    assert bench.writes_for("battery", mode=2) == [(16, 200, [0]), (16, 200, [5])]


def test_during_a_pause_the_device_is_read_and_a_release_cuts_it_short(bench, monkeypatch):
    monkeypatch.setattr(Sequencer, "pause", REAL_PAUSE)
    inverter = bench.modbus(HYBRID.replace("value = 4 }", "value = 4 }, { pause_s = 30 }"), {200: 2})
    running = bench.run("battery")
    running.write("battery", wait=False, power_w=500)
    wait_for(lambda: inverter.writes)
    inverter.input[106] = 700
    running.until("battery", soc=0.7)
    running.write("battery", release=True)
    assert inverter.writes == [*TAKE, *RELEASE]


def test_on_a_slow_inverter_neither_reading_nor_writing_starves_the_other(bench):
    inverter, seen = bench.modbus(battery(TWO_STEPS)), {201: [], 202: []}
    inverter.answer_in_s = 0.02
    inverter.on_write = lambda _, address, __: seen[address].append(len(inverter.reads))
    running = bench.run("pv", "battery", "grid_meter")

    async def never_at_rest():
        for power_w in range(100, 100_000):
            running.devices.write({"battery": {"power_w": power_w * (-1) ** power_w}})
            await asyncio.sleep(0.01)

    running.call(running.loop.create_task, never_at_rest())
    wait_for(lambda: len(seen[201]) > 5)
    assert set(seen[201][:5]) <= set(seen[202])  # No reading comes between the writes of one command.
    assert {address for _, address, _ in inverter.reads[seen[201][0] : seen[201][4]]} == {100, 102, 104}
