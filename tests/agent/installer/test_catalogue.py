"""From a profile and an address to configuration, and the table of devices in the manual."""

import asyncio
import json
import subprocess
import sys
import tomllib
from zipfile import ZipFile

import pytest

from agent.config import load_config
from agent.installer import cli
from agent.installer.bundle import write_bundle
from agent.installer.catalogue import listing, served_by
from agent.installer.discovery import as_url, discover
from agent.installer.doctor import Finding
from agent.installer.suggestion import as_toml
from common.errors import BadInputError
from drivers.catalogue import shipped
from drivers.driver import DriverError
from drivers.modbus.profile import BUILT_IN
from scripts import devices
from tests.drivers.test_sunspec_hybrid import gen24, inverter, storage
from tests.support.catalogue import goodwe, sessy
from tests.support.drivers import device, write_home
from tests.support.modbus import RATING, eastron, sunspec
from tests.support.processes import free_port, osb

ACME = """
name = "Acme"
about = { brand = "Acme", models = ["A"], sources = ["one", "two"], tested_against = "nothing" }
parameters = { clamp = { label = "The ratio of its clamps", min = 1 } }
pv.readings.power_w = { of = "sun", scale = -1 }
battery.readings = { power_w = { product = ["flow", "clamp"] }, soc = 0.5 }
battery.ratings = { capacity_wh = "size", max_charge_w = "most", inverter_w = "rated" }
battery.steps = { power = [{ write = "told", value = "power_w" }], release = [{ restore = "told" }] }

[registers]
told = { address = 9, type = "int16" }
sun = { address = 1 }
flow = { address = 2 }
size = { address = 3 }
most = { address = 4 }
rated = { address = 5 }
"""


def test_a_hybrid_is_printed_whole_and_can_be_pasted(tmp_path, modbus):
    units = modbus(goodwe())
    result = osb("discover", "--modbus", units.url.removeprefix("tcp://"), "--profile", "GoodWe-Hybrid")
    home = write_home(tmp_path, result.stdout)
    readings = json.loads(osb("read", "--json", "--config", home).stdout)
    assert {name: each["power_w"] for name, each in readings.items()} == {
        "solar": -4000,
        "battery": 3000,
        "grid": -600,
    }
    battery = load_config(home).home.devices["battery"]
    assert (battery.pv, battery.control, "control" in result.stdout) == ("solar", "mode", False)
    assert "inverter_w = 5000  # check this" in result.stdout
    assert {function for _, function, *_ in units.requests} == {3}


def test_a_login_is_taken_from_the_environment_and_a_wrong_one_is_named(cleanup, monkeypatch, tmp_path):
    cleanup((battery := sessy('p"w\\')).close)
    options = "discover", "--http", f"127.0.0.1:{battery.port}", "--profile", "sessy", "--username", "me"
    monkeypatch.setenv("OSB_DEVICE_PASSWORD", 'p"w\\')
    home = write_home(tmp_path, osb(*options).stdout)
    assert json.loads(osb("read", "--json", "--config", home).stdout) == {
        "battery": {"power_w": -800, "soc": 0.4}
    }
    refused = osb(*options, "--password", "hunter2")
    assert (refused.returncode, "password" in refused.stderr, "hunter2" in refused.stderr) == (1, True, False)


def test_every_profile_needs_no_more_than_the_page_asks_for():
    for each in shipped():
        keys = {"username": "me", "password": "mine"} if each.login else {}
        needed = {
            name: about.get("min", 1) for name, about in each.parameters.items() if "default" not in about
        }
        with pytest.raises(DriverError, match=r"127\.0\.0\.1 port"):
            asyncio.run(served_by(each, f"127.0.0.1:{free_port()}", keys | {"parameters": needed}))


@pytest.fixture
def acme(tmp_path, monkeypatch, modbus):
    (tmp_path / "acme.toml").write_text(ACME)
    monkeypatch.setitem(BUILT_IN, "acme", tmp_path / "acme.toml")

    def printed(words):
        keys = {"parameters": {"clamp": 2}}
        return as_toml(asyncio.run(served_by(listing("acme"), modbus({1: words}).url, keys)))

    return printed


def test_ratings_that_the_device_tells_are_filled_in_unless_they_cannot_be_right(acme):
    lines = acme({1: 900, 2: 150, 3: 7, 4: 4200, 5: 8000}).splitlines()
    assert {"max_charge_w = 4200", "inverter_w = 8000", "capacity_wh = 10000  # check this"} <= set(lines)
    assert "# Acme: power_w = 300, soc = 0.5" in lines


def test_a_part_that_cannot_be_read_is_named_and_not_linked(acme):
    printed = acme({2: 150, 3: 9000, 4: 4200, 5: 8000})
    (table,) = tomllib.loads(printed)["devices"].values()
    assert (table["capacity_wh"], table.keys() & {"pv", "inverter_w"}) == (9000, set())
    assert "refused register 1" in printed


def test_a_sunspec_hybrid_shares_its_inverter_and_an_eastron_takes_its_unit(modbus):
    models = inverter(1000), RATING, storage(), gen24(4000, charge=3000)
    units = modbus({1: sunspec(*models)[0], 7: eastron(500)})
    (_, battery), _ = asyncio.run(discover(False, None, units.url, [1], {}, None))
    assert battery.settings == {"pv": "pv_1", "inverter_w": 5000}
    (meter,) = asyncio.run(served_by(listing("eastron-sdm630"), units.url, {"unit": 7}))
    assert (meter.kind, meter.readings["power_w"]) == ("grid_meter", 500)


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        (" ha.local ", "http://ha.local:8123"),
        ("10.0.0.5:80", "http://10.0.0.5:80"),
        ("ha.local/lovelace/0", "http://ha.local:8123/lovelace/0"),
        ("fd00::5", "http://[fd00::5]:8123"),
        ("[fd00::5]:81", "http://[fd00::5]:81"),
        ("https://ha.example", "https://ha.example"),
        ("/dev/ttyUSB0", "/dev/ttyUSB0"),
    ],
)
def test_an_address_is_completed(typed, url):
    assert as_url(typed, "http", 8123) == url


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--modbus 127.0.0.1 --profile goodwee", "the nearest is 'goodwe-hybrid'; osb discover --profiles"),
        ("--http 127.0.0.1", "--profile: is missing"),
        ("--http 127.0.0.1 --profile goodwe-hybrid", "needs one address, as --modbus"),
        ("--modbus 127.0.0.1:x --profile goodwe-hybrid", "--modbus: must be a serial port"),
        ("--modbus 127.0.0.1 --profile goodwe-hybrid --parameter a=1,5", "--parameter: must look like"),
        ("--modbus 127.0.0.1 --profile goodwe-hybrid --parameter a=1", "--parameter: GoodWe hybrid has no"),
        ("--home-assistant 127.0.0.1", "--token: is missing"),
    ],
)
def test_wrong_options_are_named(options, message, monkeypatch):
    monkeypatch.delenv("OSB_HOME_ASSISTANT_TOKEN", raising=False)
    with pytest.raises(BadInputError) as error:
        cli.discover.main(options.split(), standalone_mode=False)
    assert message in str(error.value)


def test_discover_loads_only_the_driver_that_it_is_asked_to_use():
    options = ["discover", "--home-assistant", f"127.0.0.1:{free_port()}", "--token", "t"]
    script = f"import atexit, sys, agent.cli; sys.argv[1:] = {options}\n"
    script += "atexit.register(lambda: print(*sys.modules)); agent.cli.main()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    loaded = set(done.stdout.split())
    assert (done.returncode, "drivers.home_assistant.connection" in loaded) == (1, True)
    assert not loaded & {"pymodbus", "zwave_js_server", "ocpp", "drivers.p1", "drivers.board", "serial"}


def test_the_bundle_hides_every_secret_that_a_driver_has(tmp_path):
    secrets = "ocpp-pw", "RFID77", "ey.token", "00112233 44556677 8899aabb ccddee01", "f" * 32, "sticker"
    password, card, token, key, other_key, pin = secrets
    tables = {
        "grid_meter": f'type = "p1", url = "/dev/x", Key = "{key}", authentication_key = "{other_key}"',
        "room_sensor": f'type = "home_assistant", url = "http://ha", entity = "sensor.a", token = " {token}"',
        "battery": f'type = "http", url = "http://b", profile = "sessy", username = "u", password = "{pin}"',
    }
    car = '[devices.car]\nkind = "ev"\ncapacity_wh = 50000\nmax_charge_w = 7400\n'
    car += f'driver = {{ type = "ocpp", id = "CP1", password = "{password}", cards = ["{card}"] }}'
    home = write_home(tmp_path, car, *(device(kind, kind, f"{{ {keys} }}") for kind, keys in tables.items()))
    write_bundle(tmp_path / "b.zip", home, None, [Finding("it", False, " and ".join(secrets))], None)
    with ZipFile(tmp_path / "b.zip") as bundle:
        text = "".join(bundle.read(name).decode() for name in bundle.namelist())
    assert [secret for secret in secrets if secret in text] == []
    assert all(words in text for words in ('id = "CP1"', 'profile = "sessy"', "(removed) and (removed)"))


def test_the_table_of_devices_is_that_of_the_profiles():
    published, listings = devices.PAGE.read_text("utf-8"), shipped()
    assert devices.page(published, listings) == published, "run python -m scripts.devices"
    assert all(f"[`{each.profile}`]" in published and each.tested_against in published for each in listings)
