import json
import os
import tty

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import part
from drivers.p1 import driver
from drivers.p1.telegram import MAX_TELEGRAM_BYTES, Stream, Telegram, checksum
from tests.support.drivers import by_phase, device, public_data
from tests.support.p1 import telegram
from tests.support.processes import wait_for


def test_the_checksum_is_crc16_arc():
    assert checksum(b"123456789") == 0xBB3D


@pytest.mark.parametrize(
    "data",
    [
        telegram(0.1, 1.35),
        telegram(0.1, 1.35, version=""),
        telegram(0.1, 1.35, version="0-0:96.1.4(50217)", star=""),
        telegram(0.1, 1.35).replace(b"\r\n", b"\n"),
        bytes(byte | (byte.bit_count() & 1) << 7 for byte in telegram(0.1, 1.35, version="")),
    ],
    ids=["DSMR 5", "DSMR 2.2", "Belgian", "LF", "parity bits"],
)
def test_each_variant_reads_the_same(data):
    assert Stream().feed(data) == [Telegram("ABC5\\meter", -1250, 202_300, 204_300)]


@pytest.mark.parametrize("data", [telegram().replace(b"00.750", b"90.750"), telegram()[:-6] + b"\r\n"])
def test_a_damaged_telegram_is_dropped(data):
    stream = Stream()
    assert [each.power_w for each in stream.feed(data + telegram(0.5))] == [500]
    assert stream.damaged == 1


@given(st.binary(max_size=50), st.integers(1, 400))
def test_noise_and_any_chunking_lose_no_whole_telegram(noise, size):
    data, stream = noise + telegram(1)[40:] + telegram(2) + telegram(3)[:90] + telegram(4), Stream()
    found = [each for start in range(0, len(data), size) for each in stream.feed(data[start : start + size])]
    assert [each.power_w for each in found] == [2000, 4000]


def test_an_endless_telegram_is_not_kept():
    stream = Stream()
    for _ in range(100):
        stream.feed(b"/" + b"x" * 4000)
    assert len(stream._buffer) <= MAX_TELEGRAM_BYTES


def test_published_telegrams():
    files = public_data("files")
    expected = {
        k: v for k, v in json.loads((files / "expected.json").read_text()).items() if v["kind"] == "p1"
    }
    assert expected
    for name, right in expected.items():
        found = Stream().feed((files / name).read_bytes())
        assert len(found) == right["telegrams"], name
        assert found[0].power_w / 1000 == pytest.approx(right["first_import_kw"] - right["first_export_kw"])
        assert found[0].import_wh / 1000 == pytest.approx(right["first_import_kwh"])
        assert found[0].export_wh / 1000 == pytest.approx(right["first_export_kwh"])


def phase(number, in_kw=None, out_kw=None, amperes=None, volts=None):
    given = (1, in_kw, "kW"), (2, out_kw, "kW"), (11, amperes, "A"), (12, volts, "V")
    return "".join(
        f"{20 * number + at}.7.0({value}*{unit}) " for at, value, unit in given if value is not None
    )


MIXED = phase(1, 2.6, 0, 10, 250) + phase(2, 0, 3.9, 16, 250) + phase(3, 0, 0, 0, 250)


@pytest.mark.parametrize(
    ("phases", "currents_a"),
    [
        pytest.param(MIXED, [10.4, -15.6, 0], id="whole amperes"),
        pytest.param(phase(1, 0, 1.3, 9, 250), [-8.5], id="reactive"),
        pytest.param(phase(1, 0, 1.3, 5.61, 250), [-5.61], id="Belgian"),
        pytest.param(
            phase(1, 2.3, 0, 10) + phase(2, 0, 3.68, 16) + phase(3, 0, 0, 0), [10, -16, 0], id="no volts"
        ),
        pytest.param(phase(1, 0, 1.15), [-5], id="only power"),
        pytest.param(phase(1, amperes=5, volts=250), [-5.2], id="one current"),
        pytest.param(
            phase(1, 0, 1.3, 5, 250) + phase(2, 0, 0, 0, 0) + phase(3, 0, 0, 0, 1), [-5.2], id="one of three"
        ),
        pytest.param("".join(phase(n, amperes=5, volts=230) for n in (1, 2, 3)), [], id="no direction"),
        pytest.param("".join(phase(n, 0, None, 2) for n in (1, 2, 3)), [], id="only import"),
        pytest.param(phase(1, 0, 1.3, 5, 250) + phase(2, amperes=3), [], id="one direction lacks"),
        pytest.param(phase(1, volts=230), [], id="only volts"),
        *(
            pytest.param(
                phase(1, 0, 0.6, 5, 230) + phase(2, 0, 0, a, 0) + phase(3, 0, 0.7, 5, 230),
                [],
                id="no neutral",
            )
            for a in (0, 7.74)
        ),
    ],
)
def test_currents_are_given_only_with_their_direction(phases, currents_a):
    (found,) = Stream().feed(telegram(0, 1.3, phases=phases))
    assert found.currents == pytest.approx(by_phase(*currents_a))


@pytest.mark.parametrize(
    ("name", "currents_a"),
    [
        ("Iskra_AM550.telegram", [0.52, 1.02, 0.67]),
        ("flu5_extra.telegram", [0.19, 0.8, -1.39]),
        ("flu5_invalid_gasmeter.telegram", [5.26]),
        ("Landis_Gyr_E350.telegram", []),
    ],
)
def test_published_currents(name, currents_a):
    (found,) = Stream().feed(public_data(f"files/p1/{name}").read_bytes())
    assert found.currents == pytest.approx(by_phase(*currents_a), abs=0.005)


@pytest.mark.parametrize(("invert", "sign"), [("false", 1), ("true", -1)])
def test_the_currents_arrive_and_turn_with_the_power(bridge, run_drivers, invert, sign):
    bridge.data = telegram(0, 1.3, phases=MIXED)
    running = run_drivers(device("grid", "grid_meter", bridge.driver.replace("}", f", invert = {invert} }}")))
    running.until("grid", power_w=-1300 * sign, **by_phase(10.4 * sign, -15.6 * sign, 0))


def test_a_port_that_goes_silent_is_stale_and_then_reopened(bridge, run_drivers, monkeypatch):
    monkeypatch.setattr(driver, "SILENT_AFTER_S", 1)
    monkeypatch.setattr(part, "STALE_AFTER_S", 0.1)
    running = run_drivers(device("grid", "grid_meter", bridge.driver))
    running.until("grid", power_w=750)
    bridge.data = b""
    running.until_fault("is silent")
    wait_for(lambda: running.lost("grid") == ["power_w"])
    wait_for(lambda: bridge.connections > 1)
    bridge.data = telegram(0.2)
    running.until("grid", power_w=200)
    assert running.faults() == []


def test_a_serial_port_is_read_and_its_loss_explained(run_drivers):
    meter, cable = os.openpty()
    tty.setraw(cable)
    running = run_drivers(device("grid", "grid_meter", f'{{ type = "p1", url = "{os.ttyname(cable)}" }}'))
    wait_for(lambda: os.write(meter, telegram()) and running.values("grid") == {"power_w": 750})
    os.close(cable)
    os.close(meter)
    running.until_fault("/dev/serial/by-id")
