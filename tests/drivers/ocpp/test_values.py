"""Watts to amperes, and meter values to watts."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.ocpp import clock
from drivers.ocpp.limits import Rating, fallback_a
from drivers.ocpp.metering import CURRENT, ENERGY, EXPORT, POWER, SOC, EnergyRate, read_sample
from drivers.part import Role


def role(least_w=1400, most_w=11000, phases=None, **connection):
    ratings = {"min_charge_w": least_w, "max_charge_w": most_w, "phases": phases}
    return Role("car", "ev", frozenset(), ratings=ratings, connection=connection)


@pytest.mark.parametrize(
    ("least_w", "most_w", "allowed_w", "current_a", "phases"),
    [
        (1400, 11000, 11000, 16, 3),
        (1400, 11000, 10999, 15, 3),
        (1400, 22000, 22000, 32, 3),
        (1400, 7400, 7400, 32, 1),
        (1400, 3700, 3700, 16, 1),
        (1400, 3600, 3600, 15, 1),
        (1400, 3700, 1400, 6, 1),
        (1400, 3700, 1609, 6, 1),
        (1400, 3700, 1379, 0, 1),
        (4100, 6900, 4100, 6, 3),
        (4100, 6900, 4000, 0, 3),
        (0, 3700, 0, 0, 1),
        (1400, 11000, -3000, 0, 3),
    ],
)
def test_the_current_for_a_power(least_w, most_w, allowed_w, current_a, phases):
    rating = Rating.of(role(least_w, most_w))
    assert (rating.current_a(allowed_w, rating.phases, rating.most_a), rating.phases) == (current_a, phases)


@given(st.integers(0, 21999), st.sampled_from([1, 2, 3]))
def test_it_never_takes_more_than_it_is_allowed(allowed_w, used):
    rating = Rating.of(role(4140, 22000))
    assert rating.current_a(allowed_w, used, rating.most_a) * used * 230 <= allowed_w


@pytest.mark.parametrize(
    ("connection", "most_w", "expected_a"),
    [
        ({}, 11000, [6]),
        ({"max_import_w": 17250}, 11000, [9]),
        ({"max_import_w": 17250, "max_current_a": 25}, 22000, [9]),
        ({"max_import_w": 8050, "max_current_a": 35}, 7400, [17]),
        ({"max_import_w": 9000, "max_current_a": 63}, 11000, [6]),
        ({"max_import_w": 43000, "max_current_a": 63}, 11000, [31]),
        ({"max_import_w": 43000, "max_current_a": 63}, 11000, [10, 10, 10]),
        ({"max_import_w": 11000, "max_current_a": 16}, 11000, [6, 6, 0]),
    ],
)
def test_the_fallback_leaves_room_for_the_home(connection, most_w, expected_a):
    charger, count = role(most_w=most_w, **connection), len(expected_a)
    assert [fallback_a(charger, place, count) for place in range(count)] == expected_a


def value(measurand, number, **more):
    return {"measurand": measurand, "value": str(number), **more}


def phased(measurand, *numbers, suffix=""):
    return [value(measurand, number, phase=f"L{n}{suffix}") for n, number in enumerate(numbers, 1)]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([value(POWER, 7.2, unit="kW")], {"power_w": 7200}),
        ([value(POWER, 7200)], {"power_w": 7200}),
        ([value(POWER, 72, unitOfMeasure={"unit": "W", "multiplier": 2})], {"power_w": 7200}),
        ([value(POWER, 7.2, unitOfMeasure={"unit": "kW"})], {"power_w": 7200}),
        ([value(POWER, 7200), *phased(POWER, 2400, 2400, 2400)], {"power_w": 7200, "phases": 3}),
        ([value(POWER, 0), *phased(POWER, 2400, 0, 0, suffix="-N")], {"power_w": 2400, "phases": 1}),
        ([value(POWER, 7200), value(POWER, 9000, location="Inlet")], {"power_w": 7200}),
        ([value(POWER, 0), value(EXPORT, 500)], {"power_w": -500}),
        ([*phased(CURRENT, 10, 10, 0), value(CURRENT, 10, phase="N")], {"power_w": 4600, "phases": 2}),
        ([value(POWER, 6900), *phased(CURRENT, 10)], {"power_w": 6900, "phases": 3}),
        ([value(POWER, 6900), value(CURRENT, 30)], {"power_w": 6900}),
        ([{"value": "1500"}], {"energy_wh": 1500}),
        ([value(ENERGY, 1.5, unit="kWh"), value(SOC, 55)], {"energy_wh": 1500, "soc": 0.55}),
        ([value(SOC, 0), value("Power.Offered", 11000), value("Voltage", 230)], {}),
        ([value(POWER, 7, unit="kvar"), value(POWER, "NaN"), value(POWER, "7,2"), value(POWER, "")], {}),
        ([value(ENERGY, 1234, format="SignedData")], {}),
    ],
)
def test_meter_values(values, expected):
    sample = read_sample({"sampledValue": values}, 230)
    assert {name: each for name, each in sample._asdict().items() if each is not None} == expected


def test_a_count_in_coarse_steps_gives_no_spikes_and_falls_when_it_stands():
    rate = EnergyRate()
    powers_w = [rate.power_w(s, (95 + min(s, 1000)) // 100 * 100) for s in range(0, 5000, 5)]
    assert {power_w for power_w in powers_w[:200] if power_w is not None} == {3600}
    assert powers_w[-1] < 100


@pytest.mark.parametrize(
    ("heard", "ahead_s"),
    [
        ([(0, 500), (5, 505)], 500),
        ([(0, 500)], None),
        ([(0, 500), (2, 500), (5, 500), (60, 500)], None),  # repeated
        ([(0, 500), (0.1, 502), (0.2, 504), (0.3, 514)], None),  # from a queue
    ],
)
def test_a_clock_is_believed_once_it_is_seen_to_run(monkeypatch, heard, ahead_s):
    class Time:
        time = staticmethod(lambda: -1)

    monkeypatch.setattr(clock, "time", Time)
    charger = clock.Clock()
    for now, stamped in heard:
        Time.monotonic = lambda now=now: now
        charger.shows(stamped)
    assert charger.now() == (-1 if ahead_s is None else now + ahead_s)
