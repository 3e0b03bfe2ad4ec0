import os
import subprocess
import sys
import tty
from zipfile import ZipFile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.config import load_config
from agent.installer.bundle import write_bundle
from common.errors import BadInputError
from drivers.p1.frames import MAX_FRAME_BYTES, Receiver
from tests.support.drivers import device, write_home
from tests.support.p1 import KEY, SMARTY, encrypted, telegram
from tests.support.processes import wait_for

OTHER = "0F" * 16
# Written by the library dlms-cosem 21.3.2, with KEY and SMARTY.
FOREIGN = bytes.fromhex(
    "db085341473132333435393000000102fc1c36f743214ecbab0f88429b2384516c427d35f63fe263"
    "284069f57ec6fbac5927215385c8090f7204795080cac2f98ed3fb01"
)
MBUS = bytes.fromhex("68fafa6853ff000167") + encrypted(b"\x0f" * 230, security=0x20)
HDLC = bytes.fromhex("7ea067cf022313fbf1e6e700") + encrypted(b"\x0f" * 70, security=0x20)


def receiver():
    return Receiver(bytes.fromhex(KEY), bytes.fromhex(SMARTY))


def meter(url, **keys):
    more = "".join(f', {name} = "{key}"' for name, key in keys.items())
    return device("grid", "grid_meter", f'{{ type = "p1", url = "{url}"{more} }}')


def test_another_implementations_frame_is_read():
    assert [each.power_w for each in receiver().feed(FOREIGN)] == [286]


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (encrypted(telegram()), {"key": KEY}),
        (
            encrypted(telegram()),
            {"key": " " + bytes.fromhex(KEY).hex(" "), "authentication_key": "30" + SMARTY},
        ),
        (encrypted(telegram(), authentication_key=OTHER), {"key": "0x" + KEY, "authentication_key": OTHER}),
        (encrypted(telegram(), security=0x20), {"key": bytes.fromhex(KEY).hex(":")}),
        (telegram(), {"key": KEY}),
    ],
    ids=["Luxembourg", "as typed", "Austria", "with no tag", "decrypted by the bridge"],
)
def test_it_is_read_with_its_key(bridge, run_drivers, data, keys):
    bridge.data = data
    run_drivers(meter(bridge.url, **keys)).until("grid", power_w=750)


@pytest.mark.parametrize(
    ("data", "keys", "words"),
    [
        (encrypted(telegram()), {}, "sends encrypted telegrams; ask the grid operator for the key"),
        (encrypted(telegram()), {"key": OTHER}, "the key is wrong"),
        (encrypted(telegram(), security=0x20), {"key": OTHER}, "the key is wrong"),
        (
            encrypted(telegram(), authentication_key=OTHER),
            {"key": KEY},
            "authentication_key is missing or wrong",
        ),
        (encrypted(b"\x0f" + bytes(90)), {"key": KEY}, "sends DLMS"),
        (MBUS, {}, "M-Bus frames"),
        (MBUS, {"key": KEY}, "M-Bus frames"),
        (HDLC, {}, "DLMS in HDLC frames"),
        (b"\x1b" * 4 + b"\x01" * 4 + b"\x76\x05", {}, "sends SML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_called_by_its_name(bridge, run_drivers, data, keys, words):
    bridge.data = data
    running = run_drivers(meter(bridge.url, **keys))
    fault = running.until_fault(words)
    assert not any(text in fault for text in ("cable", KEY, OTHER))
    assert running.values("grid") == {}


def test_on_a_serial_port_no_other_baud_rate_hides_the_cause(run_drivers, cleanup):
    meter_end, cable = os.openpty()
    cleanup(os.close, meter_end)
    cleanup(os.close, cable)
    tty.setraw(cable)
    os.set_blocking(meter_end, False)
    running = run_drivers(meter(os.ttyname(cable)))
    faults = wait_for(lambda: os.write(meter_end, encrypted(telegram())) and running.faults())
    assert "encrypted" in faults[0]


def test_damage_is_not_blamed_on_the_key():
    frame, reading = bytearray(encrypted(telegram())), receiver()
    frame[100] ^= 1
    assert (reading.feed(bytes(frame)), reading.damaged, reading.unreadable) == ([], 1, None)


@given(st.binary(max_size=50), st.integers(1, 400), st.integers(0, 200))
def test_noise_and_any_chunking_lose_no_whole_frame(noise, size, cut):
    frames = [encrypted(telegram(n), counter=n) for n in range(4)]
    data, reading = noise + frames[0][40:] + frames[1] + frames[2][:cut] + frames[3], receiver()
    found = [each for start in range(0, len(data), size) for each in reading.feed(data[start : start + size])]
    assert [each.power_w for each in found] == [1000, 3000]


def test_an_endless_frame_is_not_kept():
    reading = receiver()
    reading.feed(b"\xdb\x08SAG12345\x82\xff\xff\x30")
    for _ in range(10):
        reading.feed(b"x" * 4000)
    assert len(reading._buffer) <= MAX_FRAME_BYTES
    assert len(reading.feed(encrypted(telegram()))) == 1


@pytest.mark.parametrize("key", [KEY[:-1], KEY + "00", KEY[:-1] + "O"])
def test_a_mistyped_key_is_refused_and_not_repeated(tmp_path, key):
    with pytest.raises(BadInputError, match=r"driver\.key: must be 32 hexadecimal digits") as refusal:
        load_config(write_home(tmp_path, meter("/dev/ttyUSB0", key=key)))
    assert KEY[:12] not in str(refusal.value)


def test_the_keys_stay_out_of_a_support_bundle(tmp_path):
    home = write_home(
        tmp_path, meter("/dev/ttyUSB0", key=bytes.fromhex(KEY).hex(" "), authentication_key=OTHER)
    )
    write_bundle(tmp_path / "bundle.zip", home, None, [], None)
    with ZipFile(tmp_path / "bundle.zip") as bundle:
        text = "".join(bundle.read(name).decode() for name in bundle.namelist()).upper().replace(" ", "")
    assert "TTYUSB0" in text
    assert KEY not in text
    assert OTHER not in text


def test_with_no_key_the_cipher_is_not_imported():
    program = (
        f"import sys, drivers.p1.driver as p1; p1.Receiver().feed({encrypted(telegram())!r});"
        "sys.exit('cryptography' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
