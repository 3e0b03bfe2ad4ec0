"""Each parser gives a result or one of our errors, in bounded memory, on mangled input and on floods."""

import io
import json
import tracemalloc
from contextlib import suppress
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.config import load_config
from agent.cosim import _read_step
from agent.feeds.sources import read_weather
from agent.files.prices import parse_prices
from agent.files.series import read_series
from agent.fleet.backup import Places, back_up, restore
from agent.fleet.boot_file import read_boot_file
from agent.storage.spool import Spool
from agent.storage.store import Store
from agent.wiring import FilesBeside
from common.enrolment import Token
from common.errors import AgentError
from common.files.meter import read_meter
from common.files.stamps import ReadingOptions
from common.files.table import parse_table
from drivers.modbus.profile import Profile
from drivers.mqtt.driver import _decode
from drivers.mqtt.mapping import Source
from drivers.p1.telegram import Stream
from local_control.inbox import Delivery, parse_command
from tests.support.p1 import telegram
from tests.support.prices import entsoe_xml, omie

CHECKOUT = Path(__file__).parents[2]
MOST_BYTES = 64 * 2**20
ZONE = ReadingOptions(ZoneInfo("Europe/Amsterdam"))
TABLE = "time;load_w;price (EUR/MWh)\n" + "".join(
    f"25-10-2026 {hour:02}:00;{hour},5;80\n" for hour in (0, 1, 2, 2, 3, 4)
)
HOURS = [1_790_000_000 // 3600 * 3600 + 3600 * hour for hour in range(3)]
PIECES = [
    b"\0",
    b"\xff\xfe",
    b"\n",
    b'"',
    b"[",
    b"{",
    b"<",
    b"-",
    b"0",
    b"9" * 30,
    b"1e999",
    b"nan",
    b"null",
    b";",
    b"=",
    b"\xc2\xb2",
]


def in_file(read):
    def parse(data, folder):
        (folder / "file").write_bytes(data)
        return read(folder / "file")

    return parse


def backup_of(folder):
    Store(folder / "old").close()
    back_up(folder / "backup", Places(CHECKOUT / "config/minimal.toml", folder / "old", folder / "none"))
    return (folder / "backup").read_bytes()


def spool_of(folder):
    Spool(folder).save("batch", {("state", "a"): "1"})
    return (folder / "spool-1").read_bytes()


def workbook(_):
    import openpyxl

    book = openpyxl.Workbook()
    for line in TABLE.splitlines():
        book.active.append(line.split(";"))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def recover(data, folder):
    (folder / "spool-1").write_bytes(data)
    return Spool(folder).recover("batch")


def prices(data, _):
    return parse_prices("file", data, ZONE)


def series(data, _):
    return read_series(parse_table("file", data), ZONE, ["load_w"], 900)


PARSERS = {
    "configuration": (in_file(load_config), (CHECKOUT / "config/wired-box.toml").read_text()),
    "profile": (
        in_file(lambda path: FilesBeside(path).read(path, Profile)),
        (CHECKOUT / "drivers/modbus/profiles/eastron-sdm630.toml").read_text(),
    ),
    "osb.txt": (
        lambda data, _: read_boot_file(data).used_up(),
        f"name = a\nwifi = b\nwifi_password = 12345678\ntoken = {Token('a:1', bytes(16), bytes(16))}",
    ),
    "backup": (
        in_file(lambda path: restore(path, Places(*(path.with_name(n) for n in "csz")), True)),
        backup_of,
    ),
    "spool": (recover, spool_of),
    "table": (series, TABLE),
    "meter export": (
        lambda data, _: read_meter(parse_table("file", data), ZONE),
        TABLE.replace("load_w", "import kWh").replace(":00;2,5", ":00;0,5"),
    ),
    "workbook": (series, workbook),
    "price table": (prices, TABLE),
    "ENTSO-E": (prices, entsoe_xml(("2026-01-01T00:00Z", "2026-01-01T02:00Z", "PT60M", {1: 10, 2: 20}))),
    "OMIE": (prices, omie((2026, 1, 5), range(96))),
    "Energy-Charts": (prices, json.dumps({"unix_seconds": HOURS, "price": [1, 2, 3], "unit": "EUR / MWh"})),
    "Open-Meteo": (
        lambda data, _: read_weather("feed", data),
        json.dumps(
            {"hourly": {"time": HOURS, "temperature_2m": [1, 2, 3], "shortwave_radiation": [0, 5, 9]}}
        ),
    ),
    "P1": (lambda data, _: Stream().feed(data), telegram()),
    "device message": (lambda data, _: Source(path="a.0").read("power_w", _decode(data)), '{"a": [5]}'),
    "command": (
        lambda data, _: parse_command(Delivery(data, False)).command,
        '{"type": "cap", "id": "a", "start": "2026-01-01T00:00Z", '
        '"end": "2026-01-01T01:00Z", "max_import_w": 1}',
    ),
    "co-simulation": (
        lambda data, _: _read_step(1, data),
        '{"time": "2026-01-01T00:00Z", "readings": {"a": {}}, "inbox": []}',
    ),
}


@pytest.fixture(params=PARSERS)
def parser(request, tmp_path):
    parse, good = PARSERS[request.param]
    good = good(tmp_path) if callable(good) else good
    good = good.encode() if isinstance(good, str) else good
    assert parse(good, tmp_path)

    def survives(data):
        tracemalloc.start()
        try:
            with suppress(AgentError):
                parse(data, tmp_path)
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
        finally:
            tracemalloc.stop()

    return survives, good


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 9999), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=8)),
        min_size=1,
        max_size=4,
    )
)
def test_mangled_input(parser, edits):
    survives, data = parser
    for place, length, piece in edits:
        at = place % (len(data) + 1)
        data = data[:at] + piece + data[at + length :]
    survives(data)


def test_floods(parser):
    """Work that grew with the square of these would not end."""
    survives, good = parser
    for piece in b"[", b"9", b" ", b'"', b"<a>", b"/", b"a.", b"(", b"\\":
        for at in 0, len(good) // 2:
            survives(good[:at] + piece * (15_000 // len(piece)) + good[at:])
            survives(good[:at] + piece * (200_000 // len(piece)) + good[at:])
