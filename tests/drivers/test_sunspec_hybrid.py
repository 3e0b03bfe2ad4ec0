"""Inverters with both panels and a battery. Offsets are those of the SunSpec Alliance's model definitions."""

import asyncio
import json
import struct

import pytest

from drivers.modbus import sunspec_hybrid
from drivers.modbus.bus import RefusedError, UnitError
from drivers.modbus.sunspec import Chain, SunSpec, devices_of
from drivers.part import Role
from tests.support.drivers import device, write_home
from tests.support.modbus import RATING, sunspec
from tests.support.processes import osb

NO_UINT, NO_INT = 0xFFFF, 0x8000  # not implemented
OFF, DISCHARGING, CHARGING, HOLDING = 1, 3, 4, 6
PV, ESS, EV = 0, 1, 2


def text(at, label):
    return dict(enumerate(struct.unpack(">8H", label.encode().ljust(16, b"\0")), at))


def inverter(ac_w):
    return 103, 50, {14: ac_w}


def storage(state=NO_UINT, most_w=5000, soc=6350):
    return 124, 24, {2: most_w, 8: soc, 11: state, 22: -2, 25: -2}


def mppt(*inputs, exponent=0):
    values = {4: exponent, 8: len(inputs)}
    for n, (label, power) in enumerate(inputs):
        at = 10 + 20 * n
        values |= text(at + 1, label) | {at + 10: NO_UINT if power == NO_UINT else 400, at + 11: power}
    return 160, 8 + 20 * len(inputs), values


def gen24(*strings_w, charge=0, discharge=0, exponent=0):
    strings, n = [(f"MPPT {n}", w) for n, w in enumerate(strings_w, 1)], len(strings_w)
    return mppt(*strings, (f"StCha {n + 1}", charge), (f"StDisCha {n + 2}", discharge), exponent=exponent)


def ports(*given, exponent=0):
    values = {4: len(given), 17: exponent}
    for n, (kind, power) in enumerate(given):
        values |= {20 + 25 * n: kind, 32 + 25 * n: power}
    return 714, 18 + 25 * len(given), values


def bank(power, state=NO_UINT, exponent=0):
    return 802, 62, {11: 635, 56: -1, 16: state, 47: power, 63: exponent}


CAPACITY = 713, 7, {4: 635, 8: -1}
STRINGS = mppt(("DC 1", 2500), ("DC 2", 1500))


class Registers:
    """Stands in for the bus."""

    def __init__(self, *models):
        self.words = sunspec(*models)[0]

    async def read(self, unit, table, span):
        if len(span) > 125 or not self.words.keys() >= set(span):
            raise RefusedError("no such register")
        return {address: self.words[address] for address in span}

    def chain(self):
        return asyncio.run(Chain.walk(self, 1))

    def layout(self, kind, role=None):
        return asyncio.run(SunSpec.of(self.chain(), kind, {}, role))

    def readings(self, layout):
        spans = [asyncio.run(self.read(1, "holding", span)) for span in layout.spans]
        return layout.readings({address: word for span in spans for address, word in span.items()})

    def power_w(self, kind):
        return self.readings(self.layout(kind))["power_w"]


HYBRIDS = {
    "charging": (-4000, 3000, inverter(1000), gen24(2500, 1500, charge=3000), storage()),
    "at night": (0, -2100, inverter(2000), gen24(0, 0, discharge=2100), storage()),
    "from the grid": (-500, 3000, inverter(-2600), storage(), gen24(500, 0, charge=3000)),
    "scaled": (-400, 300, inverter(90), gen24(25_000, 15_000, charge=30_000, exponent=-2), storage()),
    "one string": (-4000, 3000, inverter(1000), gen24(4000, charge=3000), storage()),
    "eight strings": (-4000, 3000, inverter(1000), gen24(*[500] * 8, charge=3000), storage()),
    "an unused string": (-4000, 3000, inverter(950), gen24(4000, NO_UINT, charge=3000), storage()),
    "a string that says nothing": (-4000, 3000, inverter(1000), gen24(900, NO_UINT, charge=3000), storage()),
    "only the way in use": (
        -4000,
        3000,
        inverter(950),
        gen24(4000, charge=3000, discharge=NO_UINT),
        storage(),
    ),
    "no storage model": (-4000, 3000, inverter(1000), gen24(4000, charge=3000)),
    "other words": (
        *(-4000, 3000, inverter(950), storage()),
        mppt(("BAT DISCHARGE", 0), ("Channel 1", 4000), ("Battery charge", 3000)),
    ),
    "one unsigned input, in": (-4000, 3000, inverter(950), mppt(("A", 4000), ("Battery", 3000)), storage()),
    "one unsigned input, out": (-400, -3000, inverter(3300), mppt(("A", 400), ("Bat1", 3000)), storage()),
    "a trickle": (-4000, 40, inverter(3850), mppt(("A", 4000), ("Storage", 40)), storage(CHARGING)),
    "named panels alone": (-4000, 3000, inverter(1000), mppt(("PV1", 2500), ("PV2", 1500)), storage()),
    "ports": (-4000, 3000, inverter(950), ports((PV, 250), (ESS, -300), (PV, 150), exponent=1), CAPACITY),
    "ports, other sign": (-4000, 3000, inverter(950), ports((PV, 4000), (ESS, 3000)), CAPACITY),
    "ports and a car": (-4000, -500, inverter(900), ports((PV, 4000), (ESS, 500), (EV, -3500)), CAPACITY),
    "a port and strings": (-4000, 3000, inverter(950), STRINGS, ports((ESS, -3000)), CAPACITY),
    "a bank": (-4000, 3000, inverter(950), STRINGS, bank(-300, exponent=1)),
    "a bank, other sign": (-4000, 3000, inverter(950), STRINGS, bank(3000)),
    "a bank with no inputs": (-4000, 3000, inverter(1000), bank(-3000)),
    "a bank that tells its way": (-4000, 3000, inverter(1000), bank(3000, CHARGING)),
    "a bank that is an input too": (-1000, -3000, inverter(4000), mppt(("1", 1050), ("2", 3000)), bank(3000)),
    "two banks": (-4000, 3000, inverter(950), STRINGS, bank(-1000), bank(-2000)),
}


@pytest.mark.parametrize("case", HYBRIDS)
def test_panels_and_battery_are_told_apart(case):
    pv_w, battery_w, *models = HYBRIDS[case]
    registers = Registers(*models)
    assert [registers.power_w("pv"), registers.power_w("battery")] == pytest.approx([pv_w, battery_w])


@pytest.mark.parametrize(
    "models",
    [
        [STRINGS],
        [gen24(2500, 1500)],
        [gen24(2500, 1500, charge=NO_UINT, discharge=NO_UINT), storage(soc=NO_UINT)],
        [gen24(2500, 1500), storage(most_w=0, soc=0)],
        [STRINGS, storage(OFF, most_w=0, soc=0)],
        [STRINGS, storage(most_w=NO_UINT, soc=NO_UINT)],
        [storage(most_w=0, soc=0)],
        [STRINGS, storage(OFF, soc=0)],
        [ports((PV, 4000))],
    ],
)
def test_with_no_battery_the_panels_give_the_ac_power(models):
    registers = Registers(inverter(3900), *models)
    assert registers.power_w("pv") == -3900
    assert list(asyncio.run(devices_of(registers.chain()))) == ["pv"]


@pytest.mark.parametrize(
    "models",
    [
        [],
        [storage()],
        [storage(), mppt(("", NO_UINT), ("Not supported", NO_UINT))],
        [storage(), mppt(("Battery", 1900))],
        [CAPACITY, ports((ESS, -1900))],
        [bank(-1900)],
        [bank(NO_INT)],
    ],
)
def test_with_no_panels_the_battery_takes_the_ac_power(models):
    assert Registers(inverter(-2000), *models).power_w("battery") == 2000


@pytest.mark.parametrize(
    "models",
    [
        [mppt(("String 1", 4000), ("String 2", 3000)), storage(CHARGING)],
        [STRINGS, storage(HOLDING)],
        [STRINGS, bank(NO_INT)],
        [gen24(2500, 1500, charge=3000, exponent=NO_INT), storage()],
        [storage(CHARGING)],
    ],
)
@pytest.mark.parametrize("kind", ["pv", "battery"])
def test_a_split_that_cannot_be_known_is_a_fault(models, kind):
    with pytest.raises(UnitError, match="does not tell the panels' power from the battery's"):
        Registers(inverter(1000), *models).power_w(kind)


def test_an_inverter_that_lists_only_a_battery_is_not_read_as_panels():
    registers = Registers(inverter(1000), storage())
    with pytest.raises(UnitError, match="does not tell"):
        registers.power_w("pv")
    shared = Role("battery", "battery", frozenset({"power_w", "soc"}), ratings={"pv": "roof"})
    with pytest.raises(UnitError, match="does not tell"):
        registers.readings(registers.layout("battery", shared))
    assert list(asyncio.run(devices_of(registers.chain()))) == ["battery"]


def test_its_charge_can_be_read_while_the_power_comes_from_elsewhere():
    registers = Registers(inverter(1000), STRINGS, storage())
    layout = registers.layout("battery", Role("battery", "battery", frozenset({"soc"})))
    assert registers.readings(layout) == {"soc": pytest.approx(0.635)}


def test_a_battery_that_starts_after_the_box_is_noticed():
    registers = Registers(inverter(3900), gen24(4000), storage(OFF, most_w=0, soc=0))
    layout = registers.layout("pv")
    assert registers.readings(layout) == {"power_w": -3900}
    registers.words = Registers(inverter(950), gen24(4000, charge=3000), storage()).words
    assert registers.readings(layout)["power_w"] == -4000


def test_inputs_that_were_dark_at_the_start_are_noticed():
    registers = Registers(inverter(-500), mppt(("", NO_UINT)), storage())
    layout = registers.layout("battery")
    registers.words = Registers(inverter(1000), mppt(("", 4000)), storage()).words
    with pytest.raises(UnitError, match="does not tell"):
        registers.readings(layout)


def test_a_moment_of_doubt_costs_one_reading_and_a_lasting_one_is_a_fault(monkeypatch):
    registers = Registers(inverter(-1000), storage(CHARGING))
    layout = registers.layout("battery")
    assert registers.readings(layout)["power_w"] == 1000
    registers.words = Registers(inverter(1000), storage(CHARGING)).words
    assert "power_w" not in registers.readings(layout)
    monkeypatch.setattr(sunspec_hybrid, "DOUBT_S", 0)
    with pytest.raises(UnitError, match="does not tell"):
        registers.readings(layout)


def test_a_power_and_its_scale_factor_come_in_one_request():
    """Fronius changes the factor with the power."""
    models = inverter(1000), storage(), gen24(1000, 1000, 1000, 1000, charge=3000)
    at = sunspec(*models)[1][160]
    assert any(at + 4 in span and at + 121 in span for span in Registers(*models).layout("pv").spans)


def test_a_hybrid_is_found_as_two_devices_that_share_an_inverter():
    registers = Registers(inverter(1000), RATING, gen24(4000, charge=3000), storage())
    found = asyncio.run(devices_of(registers.chain()))
    assert (found["pv"].readings["power_w"], found["battery"].readings["power_w"]) == (-4000, 3000)
    assert (found["pv"].inverter_w, found["battery"].inverter_w) == (None, 5000)
    unclear = asyncio.run(devices_of(Registers(inverter(1000), STRINGS, storage()).chain()))
    assert all("does not tell" in unclear[kind].fault for kind in ("pv", "battery"))


def test_osb_read_on_a_hybrid(tmp_path, modbus):
    units = modbus({1: sunspec(inverter(1000), gen24(2500, 1500, charge=3000), storage())[0]})
    tables = [device(kind, kind, units.driver("sunspec")) for kind in ("pv", "battery")]
    result = osb("read", "--json", "--config", write_home(tmp_path, *tables))
    assert json.loads(result.stdout) == {"pv": {"power_w": -4000}, "battery": {"power_w": 3000, "soc": 0.635}}
