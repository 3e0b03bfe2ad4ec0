import asyncio
import json
import math
import re

import pytest

from agent.config import load_config
from common.errors import BadInputError
from drivers.modbus.bus import connected
from drivers.modbus.sunspec import REVERT_S, SunSpec
from drivers.ports import Port
from tests.support.drivers import by_phase, device, public_data, write_home
from tests.support.modbus import INVERTER, LIMIT, RATING, STORAGE, eastron, eastron_phases, floats, sunspec
from tests.support.processes import osb, wait_for

QUICKLY = ", every_s = 0.1, timeout_s = 0.5"
PROFILE = """
name = "Acme battery"
take_control = [{ address = 20, value = 3 }]

[readings]
power_w = { address = 0, type = "int32", low_word_first = true, scale = -1 }
soc = { address = 10, scale = 0.001 }

[commands]
power_w = { address = 21, type = "int16", scale = -10 }
"""


@pytest.mark.parametrize("serial", [False, True], ids=["TCP", "RTU"])
def test_meters_share_a_bus_and_each_takes_one_request(modbus, run_drivers, serial):
    units = modbus({1: eastron(-1200), 2: eastron(800, False), 3: eastron(300, False)}, serial)
    running = run_drivers(
        device("grid", "grid_meter", units.driver("eastron-sdm630")),
        device("roof", "pv", units.driver("Eastron-SDM120", 2, ", invert = true")),
        device("shed", "pv", units.driver("eastron-sdm230", 3, ", invert = true")),
    )
    running.until("grid", power_w=-1200, frequency_hz=50.02)
    running.until("roof", power_w=-800)
    running.until("shed", power_w=-300)
    assert set(units.requests) == {(1, 4, 0, 72), (2, 4, 6, 66), (3, 4, 6, 66)}


def currents_of(running):
    values = wait_for(lambda: running.values("grid"))
    return {name: value for name, value in values.items() if name.startswith("current")}


@pytest.mark.parametrize(
    ("profile", "words", "currents_a"),
    [
        ("sdm630", eastron_phases(2500, -4000, 0), [10, -16, 0]),
        ("sdm630", eastron_phases(2500, -4000, 0) | floats(at_8=-17), [10, -17, 0]),
        ("sdm630", eastron_phases(-500), [-2]),
        ("sdm630", eastron_phases(500, 500) | floats(at_10=12), []),
        ("sdm230", eastron_phases(-500), [-2]),
        ("sdm120", eastron_phases(500), [2]),
    ],
    ids=["unsigned", "signed", "one of three", "a loose voltage lead", "SDM230", "SDM120"],
)
def test_eastron_currents_take_their_sign_from_the_power(modbus, run_drivers, profile, words, currents_a):
    running = run_drivers(device("grid", "grid_meter", modbus({1: words}).driver(f"eastron-{profile}")))
    assert currents_of(running) == by_phase(*currents_a)


ABSENT = 0x8000
METER = {3: 105, 4: 165, 5: -21, 6: -1, 8: 230, 9: 230, 10: 230, 18: -90, 19: 230, 20: -368, 21: 48, 22: 1}
FLOAT_METER = floats(at_4=10.5, at_6=16.5, at_8=-2.1, at_12=230, at_14=230, at_16=230)
FLOAT_METER |= floats(at_28=-900, at_30=2300, at_32=-3680, at_34=480)


@pytest.mark.parametrize(
    ("model", "values", "currents_a"),
    [
        (201, METER | {18: -230, 19: ABSENT}, [-10.5]),
        (202, METER, [10.5, -16.5]),
        (203, METER, [10.5, -16.5, 2.1]),
        (203, METER | {20: ABSENT}, []),
        (203, METER | {19: 0, 20: 0, 21: 0}, []),
        (203, METER | {6: ABSENT, 15: ABSENT}, []),
        (204, METER | {15: ABSENT}, [10.5, -16.5, 2.1]),
        (211, FLOAT_METER, [10.5]),
        (212, FLOAT_METER, [10.5, -16.5]),
        (213, FLOAT_METER, [10.5, -16.5, 2.1]),
        (214, FLOAT_METER | floats(at_30=math.nan, at_32=math.nan, at_34=math.nan), []),
    ],
)
def test_sunspec_meters_give_their_currents_in_the_same_request(
    modbus, run_drivers, model, values, currents_a
):
    words, at = sunspec((model, 124, values))
    units = modbus({1: words})
    running = run_drivers(device("grid", "grid_meter", units.driver("sunspec")))
    assert currents_of(running) == by_phase(*currents_a)
    assert len({request for request in units.requests if 0 < request[2] - at[model] < 124}) == 1


def test_a_silent_unit_does_not_stop_its_neighbour(modbus, run_drivers):
    units = modbus({1: eastron(100), 2: eastron(-5)}, serial=True)
    units.silent.add(2)
    running = run_drivers(
        device("grid", "grid_meter", units.driver("eastron-sdm630", 1, QUICKLY)),
        device("roof", "pv", units.driver("eastron-sdm630", 2, QUICKLY)),
    )
    assert running.until_fault("unit 2 does not answer").startswith("roof: ")
    units.words[1] = eastron(200)
    running.until("grid", power_w=200)
    units.silent.clear()
    running.until("roof", power_w=-5)


def test_it_reconnects(modbus, run_drivers):
    units = modbus({1: eastron(100)})
    running = run_drivers(device("grid", "grid_meter", units.driver("eastron-sdm630", 1, QUICKLY)))
    running.until("grid", power_w=100)
    units.stop()
    running.until_fault("Connection refused; check the address")
    units.words[1] = eastron(200)
    units.start()
    running.until("grid", power_w=200)


@pytest.mark.parametrize("late_s", [0.7, 1.2, 2])
def test_a_late_reply_is_not_credited_to_another_register(tmp_path, modbus, run_drivers, late_s):
    points = 'power_w = { address = 0, type = "float32" }\nfrequency_hz = { address = 100, type = "float32" }'
    (tmp_path / "meter.toml").write_text(f'name = "Two requests"\n[readings]\n{points}')
    units = modbus({1: floats(at_0=1234, at_2=0, at_100=50, at_102=0)}, serial=True)
    units.hold_back_s += [0, late_s]
    running, seen = run_drivers(device("grid", "grid_meter", units.driver("meter.toml", 1, QUICKLY))), []
    running.until_fault("does not answer")
    wait_for(lambda: seen.append(running.values("grid")) or len(units.requests) > 16)
    assert {tuple(values.values()) for values in seen if values} == {(1234, 50)}


def test_a_users_own_profile_reads_writes_and_restores(tmp_path, modbus, run_drivers):
    (tmp_path / "acme.toml").write_text(PROFILE)
    before = {0: 0xFC18, 1: 0xFFFF, 10: 425, 20: 1, 21: 7}
    units = modbus({1: dict(before)})
    running = run_drivers(device("battery", "battery", units.driver("acme.toml")))
    running.until("battery", power_w=1000, soc=0.425)
    running.write("battery", power_w=-2500)
    assert units.words[1] == before | {20: 3, 21: 250}
    running.write("battery", release=True)
    assert units.words[1] == before


def test_a_mistake_in_a_profile_is_named_in_that_file(tmp_path):
    (tmp_path / "acme.toml").write_text(PROFILE.replace("scale = 0.001", "scal = 0.001"))
    home = write_home(
        tmp_path, device("b", "battery", '{ type = "modbus", url = "/dev/x", profile = "acme.toml" }')
    )
    with pytest.raises(BadInputError, match=r"acme.toml, line 7: readings.soc.scal: .* is 'scale'"):
        load_config(home)


@pytest.mark.parametrize("base", [40_000, 0, 50_000])
def test_sunspec_limits_an_inverter_with_its_revert_timer_set(modbus, run_drivers, base):
    words, at = sunspec(INVERTER, RATING, LIMIT, base=base)
    units = modbus({1: dict(words)})
    running = run_drivers(device("roof", "pv", units.driver("sunspec"), "curtailable = true"))
    running.until("roof", power_w=-1520)
    running.write("roof", limit_w=1250)
    assert units.words[1] == words | {at[123] + 5: 2500, at[123] + 7: REVERT_S, at[123] + 9: 1}
    running.write("roof", release=True)
    assert units.words[1] == words


def test_a_cancelled_discharge_leaves_every_setting_as_before_even_across_a_restart(modbus, run_drivers):
    words, at = sunspec(INVERTER, STORAGE)
    units = modbus({1: dict(words)})
    table = device("battery", "battery", units.driver("sunspec"))
    running = run_drivers(table)
    running.until("battery", soc=0.635)
    running.write("battery", power_w=-2000)
    forced = {5: 3, 12: 4000, 13: -4000 & 0xFFFF, 15: REVERT_S, 17: 1}
    assert units.words[1] == words | {at[124] + offset: value for offset, value in forced.items()}
    run_drivers(table, saved=running.saved()).write("battery", release=True)
    assert units.words[1] == words


def test_a_standing_command_is_written_again_only_to_keep_it_alive(modbus, run_drivers, monkeypatch):
    words, at = sunspec(INVERTER, STORAGE)
    units = modbus({1: words})
    units.read_only.add(at[124] + 15)
    running = run_drivers(device("battery", "battery", units.driver("sunspec", 1, QUICKLY)))

    def switches():
        return sum(request[1:3] == (16, at[124] + 5) for request in units.requests)

    for power_w in 1000, 1000, 1500:
        running.write("battery", power_w=power_w)
    assert switches() == 1
    monkeypatch.setattr(SunSpec, "repeat_s", 0.2)
    running.write("battery", power_w=1500)
    wait_for(lambda: switches() > 3)
    assert running.faults() == []


@pytest.mark.parametrize("serial", [False, True], ids=["TCP", "RTU"])
def test_a_device_that_refuses_function_16_on_one_register_gets_6(modbus, run_drivers, serial):
    words, at = sunspec(INVERTER, RATING, LIMIT)
    units = modbus({1: dict(words)}, serial)
    units.refused_functions.add(16)
    running = run_drivers(device("roof", "pv", units.driver("sunspec"), "curtailable = true"))
    running.write("roof", limit_w=1250)
    assert units.words[1] == words | {at[123] + 5: 2500, at[123] + 7: REVERT_S, at[123] + 9: 1}
    units.requests.clear()
    running.write("roof", release=True)
    assert units.words[1] == words
    assert {function for _, function, *_ in units.requests} - {3} == {6}


def test_a_command_that_is_refused_half_way_is_undone(modbus, run_drivers):
    words, at = sunspec(INVERTER, STORAGE)
    units = modbus({1: dict(words)})
    running = run_drivers(device("battery", "battery", units.driver("sunspec")))
    running.write("battery", power_w=2000)
    units.read_only.add(at[124] + 13)
    running.write("battery", wait=False, power_w=-1000)
    running.until_fault(f"refused register {at[124] + 13}")
    wait_for(lambda: units.words[1][at[124] + 5] == 0, "its own control")


def test_a_standing_command_is_kept_alive_after_a_reconnection(modbus, run_drivers):
    words, _ = sunspec(INVERTER, STORAGE)
    units = modbus({1: dict(words)})
    running = run_drivers(device("battery", "battery", units.driver("sunspec", 1, QUICKLY)))
    running.write("battery", power_w=2000)
    forced = dict(units.words[1])
    units.stop()
    units.words[1] = dict(words)
    units.start()
    wait_for(lambda: units.words[1] == forced, "the command")


def test_the_reply_to_a_cancelled_request_goes_to_no_other(modbus):
    units = modbus({1: floats(at_0=1234, at_100=50)}, serial=True)
    units.hold_back_s.append(0.3)

    async def second_reading():
        async with connected(Port.of(units.url, [], 0), 20, 9600, "N", 1) as bus:
            first = asyncio.create_task(bus.read(1, "input", range(2)))
            while not units.requests:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            first.cancel()
            return await bus.read(1, "input", range(100, 102))

    assert units.wait(second_reading()) == floats(at_100=50)


def dump(name):
    text = public_data(f"files/sunspec/{name}.txt").read_text()
    return {int(address): int(word, 16) for address, word in re.findall(r"\[(\d+)\]:\s+0x(\w+)", text)}


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("sma-103", "pv", {"power_w": -14_470}),
        ("fronius-symo-113", "pv", {"power_w": -70}),
        ("veris-e51c2-203", "grid_meter", {"power_w": 6540, "frequency_hz": 60.01} | by_phase(26.81, 26.67)),
        ("outback-der", "battery", {"power_w": 0, "soc": 1}),
    ],
)
def test_published_sunspec_devices(tmp_path, modbus, name, kind, expected):
    units = modbus({1: dump(name)})
    result = osb(
        "read", "--json", "--config", write_home(tmp_path, device("it", kind, units.driver("sunspec")))
    )
    assert json.loads(result.stdout) == {"it": expected}
    assert {function for _, function, *_ in units.requests} == {3}


def test_a_published_der_takes_a_setpoint_through_model_704(modbus, run_drivers):
    units = modbus({1: dump("outback-der")})
    units.words[1][40_403 + 55] = 0  # This one leaves the setpoint's scale unimplemented.
    before = dict(units.words[1])
    running = run_drivers(device("battery", "battery", units.driver("sunspec")))
    running.write("battery", power_w=-1500)
    assert [units.words[1][40_403 + offset] for offset in (22, 23, 24, 25, 32)] == [1, 1, 0, 1500, REVERT_S]
    running.write("battery", release=True)
    assert [units.words[1][40_403 + offset] for offset in (22, 23)] == [before[40_425], before[40_426]]


def test_a_stop_is_never_lost_whenever_it_comes(modbus):
    """The server shares the loop, so these stops fall on every turn of connecting, asking and hearing."""
    units = modbus({1: eastron(100)})

    async def poll():
        async with connected(Port.of(units.url, ["tcp"], 502), 2, 9600, "N", 1) as bus:
            while True:
                await bus.read(1, "input", range(2))

    async def stops_after(turns):
        polling = asyncio.create_task(poll())
        for _ in range(turns):
            await asyncio.sleep(0)
        polling.cancel()
        await asyncio.wait([polling], timeout=2)
        return polling.cancelled()

    assert [turns for turns in range(60) if not units.wait(stops_after(turns))] == []
    assert units.requests
