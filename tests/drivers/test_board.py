"""The real Adafruit classes on a fake bus, and gpiozero on its mock pins."""

import struct
import sys

import gpiozero
import pytest
from gpiozero.pins.mock import MockFactory

from drivers.board import air, climate, light, pi
from tests.support.drivers import FAKE_PI, device, write_home
from tests.support.processes import osb, wait_for

LIGHT, AIR, DHT = '{ type = "tsl2561" }', '{ type = "ccs811" }', '{ type = "dht22", pin = 4 }'


@pytest.fixture
def bus(monkeypatch):
    monkeypatch.syspath_prepend(FAKE_PI)
    for module, name in (light, "EVERY_S"), (air, "EVERY_S"), (climate, "EVERY_S"), (climate, "RETRY_S"):
        monkeypatch.setattr(module, name, 0.03)
    monkeypatch.setattr(air, "WARM_UP_S", 0)
    bus = pi.board().BUS
    bus.reset()
    yield bus
    bus.working.set()


@pytest.fixture
def samples(bus):
    import pulseio

    pulseio.samples.clear()
    pulseio.samples.append((21.5, 48.0, 0))
    return pulseio.samples


@pytest.fixture
def pin(monkeypatch):
    monkeypatch.setattr(gpiozero.Device, "pin_factory", MockFactory())
    return gpiozero.Device.pin_factory.pin


def test_light_tells_dark_from_blinded(bus, run_drivers):
    running = run_drivers(device("room", "room_sensor", LIGHT))
    running.until("room", illuminance_lx=pytest.approx(16 * (3.04 - 6.2 * 0.2**1.4), abs=0.1))
    for counts, lux in (0, 0), (65_535, 40_000):
        bus.chips[0x39].shine(counts, counts)
        running.until("room", illuminance_lx=lux)


def test_air_waits_until_warm_is_compensated_and_keeps_its_baseline(bus, samples, run_drivers, monkeypatch):
    monkeypatch.setattr(air, "WARM_UP_S", 3)
    monkeypatch.setattr(air, "SAVE_BASELINE_S", 0.2)
    chip, offset = bus.chips[0x5A], DHT.replace(" }", ", offsets = { temperature_c = -1.5 } }")
    running = run_drivers(
        device("room", "room_sensor", f"[{offset}, {AIR}]"),
        saved={"driver:room:1:ccs811": {"baseline": 0xBEEF}},
    )
    wait_for(lambda: chip.boxes.get(chip.ENVIRONMENT) == struct.pack(">2H", 48 * 512, (20 + 25) * 512))
    assert running.values("room") == {"temperature_c": 20, "humidity_pct": 48}
    assert chip.boxes[chip.BASELINE] == b"\x34\x12"
    running.until("room", co2_ppm=650, tvoc_ppb=38)
    assert chip.boxes[chip.BASELINE] == b"\xef\xbe"
    monkeypatch.setitem(chip.boxes, chip.BASELINE, b"\x01\x02")
    wait_for(lambda: running.saved() == {"driver:room:1:ccs811": {"baseline": 0x0201}})


def test_a_flipped_bit_in_the_air_sensor_is_not_passed_on(bus, run_drivers):
    running = run_drivers(device("room", "room_sensor", AIR))
    running.until("room", co2_ppm=650)
    bus.chips[0x5A].smell(33_580, 38)
    running.until_fault("out of range; check the CCS811")
    assert running.values("room")["co2_ppm"] == 650


def test_bad_dht22_reads_are_retried_and_never_passed_on(samples, run_drivers):
    samples.clear()
    samples.extend([(30, 50, 1), (3000, 50, 0), (-3.5, 80, 0)])
    running = run_drivers(device("room", "room_sensor", DHT))
    assert wait_for(lambda: running.values("room")) == {"temperature_c": -3.5, "humidity_pct": 80}
    assert running.faults() == []
    samples.append((30, 50, 1))
    running.until_fault("Checksum did not validate")
    assert len(sys.modules["pulseio"].opened) <= 1


def test_a_hung_bus_holds_up_nothing_else(bus, samples, run_drivers, monkeypatch):
    monkeypatch.setattr(pi, "HUNG_AFTER_S", 2)
    running = run_drivers(device("room", "room_sensor", f"[{LIGHT}, {DHT}]"))
    wait_for(lambda: "illuminance_lx" in running.values("room"))
    bus.working.clear()
    running.until_fault("I2C hangs")
    samples.append((23, 40, 0))
    running.until("room", temperature_c=23)
    bus.working.set()
    wait_for(lambda: running.faults() == [])


def test_an_absent_chip_is_named(bus, run_drivers):
    del bus.chips[0x39]
    fault = run_drivers(device("room", "room_sensor", LIGHT)).until_fault("room: ")
    assert fault == "room: No I2C device at address: 0x39; check the TSL2561's wiring and address"


def test_any_of_three_motion_sensors_counts(pin, run_drivers):
    running = run_drivers(device("room", "room_sensor", '{ type = "motion", pins = [17, 27, 22] }'))
    running.until("room", motion=False)
    pin(27).drive_high()
    running.until("room", motion=True)
    pin(27).drive_low()
    running.until("room", motion=False)


def test_a_contact(pin, run_drivers):
    running = run_drivers(device("grid", "grid_meter", '{ type = "contact", pin = 5 }'))
    running.until("grid", contact=False)
    pin(5).drive_low()
    running.until("grid", contact=True)


def test_a_relay_leaves_its_device_on_when_released(pin, run_drivers):
    relay = '{ type = "relay", pin = 23, normally_closed = true, active_low = true }'
    running = run_drivers(device("boiler", "water_heater", relay))
    running.until("boiler", on=True)
    running.write("boiler", on=False)
    assert not pin(23).state
    running.until("boiler", on=False)
    running.write("boiler", release=True)
    assert pin(23).state


def test_sg_ready_states(pin, run_drivers):
    pump = device("pump", "hvac", '{ type = "sg_ready", pins = [23, 24] }', 'control = "sg_ready"')
    running = run_drivers(pump, device("room", "room_sensor", '{ type = "motion", pins = [17] }'))
    for command, contacts in (
        ({"sg_ready": 1}, (1, 0)),
        ({"sg_ready": 3}, (0, 1)),
        ({"release": True}, (0, 0)),
    ):
        running.write("pump", **command)
        assert (pin(23).state, pin(24).state) == contacts


def test_on_a_machine_that_is_no_pi_the_error_says_so(tmp_path):
    if pi.GPIO_FILE.exists():
        pytest.skip("this machine has pins")
    drivers = [LIGHT, AIR, DHT, '{ type = "motion", pins = [17] }']
    home = write_home(tmp_path, *(device(f"s{n}", "room_sensor", driver) for n, driver in enumerate(drivers)))
    result = osb("read", "--config", home)
    assert result.returncode == 1
    assert result.stderr.splitlines() == [f"osb: s{n}: {pi.NO_PI}" for n in range(4)]
