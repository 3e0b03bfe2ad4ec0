import json
import os
import tty

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import part
from drivers.p1 import driver
from drivers.p1.telegram import MAX_TELEGRAM_BYTES, Stream, Telegram, checksum
from tests.support.drivers import device, public_data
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
