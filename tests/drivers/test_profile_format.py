"""What a profile may say, and what follows from it, with no device."""

import subprocess
import sys
import tomllib

import pytest

from agent.config import load_config
from common.errors import BadInputError
from drivers.catalogue import shipped
from drivers.profiles.amounts import Amount
from tests.support.drivers import device, write_home
from tests.support.profiles import HYBRID

VALUES = {"a": 300.0, "b": -40.0, "flags": 6.0, "none": None, "state": "Charging"}
POWERS = HYBRID[HYBRID.index("power_charge") : HYBRID.index("release =")]
MODES = 'hold = [{ write = "work_mode", value = 5 }]\ncharge = [{ write = "direction", value = 1 }]\n'
HEAT_PUMP = """name = "Heat pump"
registers = { state = { address = 1 } }
[hvac.steps]
blocked = [{ write = "state", value = 1 }]
normal = [{ write = "state", value = 0 }]
recommended = [{ write = "state", value = 2 }]
forced = [{ write = "state", value = 3 }]
release = [{ write = "state", value = 0 }]
"""


@pytest.fixture
def load(tmp_path):
    def loaded(*changes, kind="battery", url="tcp://inverter", driver="", settings="", text=HYBRID):
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "acme.toml").write_text(text)
        table = f'{{ type = "modbus", url = "{url}", profile = "acme.toml"{driver} }}'
        room = '[devices.room]\nkind = "room_sensor"'
        config = load_config(write_home(tmp_path, device("it", kind, table, settings), room))
        return config.home.devices["it"], config.wiring["it"][0].settings

    return loaded


@pytest.mark.parametrize(
    ("amount", "expected"),
    [
        ("7", 7),
        ('"A"', 300),
        ('{ sum = ["a", { of = "b", scale = -0.5 }, 1] }', 321),
        ('{ product = ["a", "b"], scale = 0.1 }', -1200),
        ('{ sum = ["a", "none"] }', None),
        ('{ product = [0, "none"] }', None),
        ('{ sum = ["a", { of = "none", if_absent = 0 }] }', 300),
        ("{ product = [{ of = 2, scale = 1e300 }, 1e20], bit = 0 }", None),
        ('{ of = "flags", bit = 0 }', 0),
        ('{ of = "flags", bit = 2 }', 1),
        ('{ of = "flags", map = { 0x06 = 2, 7 = 3 } }', 2),
        ('{ of = "flags", map = { 7 = 3 } }', None),
        ('{ of = "b", map = { -40 = 3 } }', 3),
        ('{ of = "state", map = { CHARGING = 1 } }', 1),
        ('{ of = "b", magnitude = true }', 40),
        ('{ of = "a", sign_from = "b" }', -300),
        ('{ of = "b", sign_from = "a" }', 40),
        ('{ of = "a", sign_from = "none" }', None),
        ('{ of = "b", negative_if = { of = "flags", bit = 0 } }', 40),
        ('{ of = "a", negative_if = { of = "flags", bit = 1 } }', -300),
        ('{ of = "b", percent_of = 200, scale = 10 }', -200),
        ('{ of = "a", percent_of = 0 }', None),
        ('{ of = "a", scale = 2, max = "a" }', 300),
        ('{ of = "b", min = 0 }', 0),
        ('{ of = "a", max = "none" }', None),
    ],
)
def test_amounts(amount, expected):
    assert Amount.model_validate(tomllib.loads(f"it = {amount}")["it"]).value(VALUES) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("release =", "# release =", r"line \d+: battery.steps: needs a release"),
        ("release = [", "release = []\n#", None),
        ("power_discharge =", "#", "has power_charge, and so needs power_discharge too"),
        (
            "power_charge =",
            "power_chrage =",
            "'power_chrage' is not known here; the nearest is 'power_charge'",
        ),
        ('soc = "level"', 'soc = "levle"', r"line \d+: battery.readings.soc: 'levle' .* nearest is 'level'"),
        ('soc = "level"', 'charge = "level"', "'charge' is not known here"),
        ('soc = "level"', 'soc = "level / 100"', "'level / 100' is not known here"),
        ('soc = "level"', 'soc = ["level"]', "to add, write { sum"),
        ('soc = "level"', "soc = true", "must be a name or a number"),
        ('soc = "level"', 'soc = "level"\nSoC = 1', "twice, in different letter case"),
        ('soc = "level"', "soc = { sum = [{ sum = [{ sum = [{ sum = [1] }] }] }] }", "deeper than 4"),
        ('soc = "level"', 'soc = "max_charge_w"', "'max_charge_w' is not known here"),
        ("bit = 2", "bits = 2", "negative_if.bits: unknown key; the nearest known one is 'bit'"),
        ("if_absent", "if_absnt", "sum.2.if_absnt: unknown key; the nearest known one is 'if_absent'"),
        ("otherwise", "otherwize", "release.2.otherwize: unknown key; the nearest known one is 'otherwise'"),
        (
            "address = 200",
            "adress = 200",
            "work_mode.adress: unknown key; the nearest known one is 'address'",
        ),
        ("address = 202", "address = 203", "'setpoint' cannot follow 'direction' in one request"),
        ("address = 102", "address = 65535", "leaves no room for its 2 words"),
        ('"int32"', '"int32", function = 6', "6 writes one word"),
        ('write = "work_mode"', 'write = "level"', "'level' is only for reading"),
        ("value = 4", "value = -4", "first.1: the value does not fit register 200"),
        (
            "address = 200",
            "address = 200, valid = [0, 3]",
            "first.1: the value is not valid for register 200",
        ),
        ('[1, "power_w"]', "[1, 500]", "power_charge: never writes power_w"),
        ('[1, "power_w"]', "[1]", "one value for each register"),
        ("value = 0", 'value = "power_w"', "release.1.value: 'power_w' is not known here"),
        ("repeat_s = 20", "repeat_s = 45", "needs a repeat_s of at most half as long"),
        ("flow = {", "power_w = { address = 1 }\nflow = {", "is already the name of a command"),
        ("address = 106,", 'address = 106, exponent = "nothing",', "exponent: 'nothing' is not known"),
        ("address = 106,", "address = 106, write_only = true,", "'level' cannot be read"),
        ("port = 1502", 'table = "coil"', "modbus.table: must be 'holding' or 'input'"),
        ("[pv.readings]", "[pv]\nfast = false\n[pv.readings]", "pv.fast: is only for a battery"),
        ("[battery]\n", "[batery]\n", "batery: unknown key; the nearest known one is 'battery'"),
    ],
)
def test_a_mistake_is_named_when_the_profile_is_loaded(load, old, new, message):
    changes = [(old, new)]
    if message is None:  # An empty release is sound only with a watchdog.
        load(*changes)
        changes, message = [*changes, ("watchdog_s = 60", "")], "must write something, unless"
    with pytest.raises(BadInputError, match=f"acme.toml.*{message}"):
        load(*changes)


def test_a_profile_serves_only_the_kinds_that_it_has_a_section_for(load):
    with pytest.raises(BadInputError, match="profile: Acme hybrid has no section for the kind water_heater"):
        load(kind="water_heater")
    with pytest.raises(BadInputError, match="takes the command limit_w; this profile only reads it"):
        load(kind="pv", settings="curtailable = true")
    with pytest.raises(BadInputError, match='takes the command mode; set control = "power"'):
        load(settings='control = "mode"')
    with pytest.raises(BadInputError, match='takes the command on; set control = "sg_ready"'):
        load(text=HEAT_PUMP, kind="hvac", settings='control = "switch"')


PARAMETER = "[registers]", '[parameters]\nusual = { label = "Its work mode", max = 3 }\n[registers]'


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("", "usual is missing: Its work mode"),
        ("usual = 4", "at most 3"),
        ("usuel = 1", "nearest is 'usual'"),
    ],
)
def test_parameters_are_checked(load, given, message):
    with pytest.raises(BadInputError, match=f"home.toml.*driver.parameters: .*{message}"):
        load(PARAMETER, driver=f", parameters = {{ {given} }}")


@pytest.mark.parametrize(
    ("changes", "control", "changes_per_day", "fast"),
    [
        ([], "power", None, True),
        ([("scale = 10, stored = false", "scale = 10")], "power", 27, False),
        ([("address = 201, stored = false", "address = 201, writes_per_day = 100")], "power", 100, False),
        ([("value = 4 }", "value = 4 }, { pause_s = 5 }")], "power", None, False),
        ([("value = 4 }", "value = 4, always = true }")], "power", 27, False),
        ([(POWERS, POWERS + MODES)], "power", None, True),
        ([(POWERS, MODES)], "mode", 13, False),  # hold writes the work mode twice
    ],
)
def test_a_battery_gets_the_settings_that_follow_from_its_steps(
    load, changes, control, changes_per_day, fast
):
    battery, _ = load(("watchdog_s = 60", "charges_on_hold = true"), *changes)
    assert (battery.control, battery.changes_per_day, battery.fast) == (control, changes_per_day, fast)
    assert battery.charges_on_hold


def test_writing_anew_after_each_watchdog_comes_off_the_budget(load):
    stored = ("scale = 10, stored = false", "scale = 10"), ("watchdog_s = 60", "watchdog_s = 21_600")
    assert load(*stored)[0].changes_per_day == 27 - 4


def test_a_heat_pump_is_steered_by_sg_ready_and_the_configuration_has_the_last_word(load):
    pump, _ = load(text=HEAT_PUMP, kind="hvac")
    assert (pump.control, pump.changes_per_day) == ("sg_ready", 27)
    assert load(text=HEAT_PUMP, kind="hvac", settings="changes_per_day = 10")[0].changes_per_day == 10


def test_port_and_unit_come_from_the_profile_unless_they_are_given(load):
    units = ("port = 1502", "port = 1502\nunit = 71"), ("[pv.readings]", "[pv]\nunit = 9\n[pv.readings]")
    assert load(*units, kind="pv")[1].describe() == "Acme hybrid on Modbus at inverter port 1502, unit 9"
    assert load(*units, kind="grid_meter")[1].unit == 71
    given = load(*units, kind="pv", url="tcp://inverter:502", driver=", unit = 1")[1]
    assert given.describe().endswith("port 502, unit 1")


def test_it_says_what_happens_if_the_box_dies(load):
    assert load()[1].describe().endswith("if the box dies, it takes back control within 60 s")
    assert load(("watchdog_s = 60", ""))[1].describe().endswith("it keeps its last command")
    unwatched = (POWERS, MODES), ("repeat_s = 20", 'repeat_s = 20\nunwatched = ["hold"]')
    assert load(*unwatched)[1].describe().endswith("within 60 s, except from hold")


def test_a_proof_is_about_what_is_read_and_written_and_nothing_else(load):
    check = "[battery]\n", '[battery]\nchecks = [{ value = "state", one_of = [0], advice = "Do it" }]\n'

    def digest(*changes, driver="", **more):
        changes = PARAMETER, ("otherwise = 0", 'otherwise = "usual"'), check, *changes
        driver += "" if "usual" in driver else ", parameters = { usual = 1 }"
        return load(*changes, driver=driver, **more)[1].needs_proof()

    same = [
        digest(url="tcp://192.168.1.9:502"),
        digest(driver=", timeout_s = 9, unit = 1"),
        digest(("Acme hybrid", "Other"), ("Its work mode", "Mode"), ("Do it", "Please do it")),
        digest(("address = 100", "address = 99")),
    ]
    other = [
        digest(driver=", unit = 2"),
        digest(driver=", invert = true"),
        digest(driver=", parameters = { usual = 2 }"),
        digest(("scale = 10", "scale = 100")),
        digest(("address = 104", "address = 107")),
        digest(("value = 4", "value = 3")),
        digest(("port = 1502", "low_word_first = true")),
        digest(("port = 1502", "function = 6")),
    ]
    assert set(same) == {digest()}
    assert len({digest(), *other, None}) == len(other) + 2
    assert digest(kind="pv") is None


def test_a_proof_outlasts_an_update(load):
    """If this changes for the same profile, every home stops steering until it is commissioned again."""
    assert load(text=HEAT_PUMP, kind="hvac")[1].needs_proof() == "083bfd1b0339ab5a"


def test_the_short_form_steers_with_no_proof(load):
    short = 'name = "Old"\nreadings = { soc = { address = 1 } }\ncommands = { power_w = { address = 2 } }'
    battery, driver = load(text=short)
    assert (driver.needs_proof(), battery.changes_per_day, battery.fast) == (None, None, True)


def test_every_shipped_profile_is_listed():
    listings = {listing.profile: listing for listing in shipped()}
    assert {listing.type for listing in listings.values()} == {"modbus", "http"}
    meter = listings["eastron-sdm630"]
    assert (meter.brand, meter.models, list(meter.kinds)) == ("Eastron", ("SDM630",), ["grid_meter"])


def modules_after(script):
    command = [sys.executable, "-c", f"import sys, pathlib\n{script}\nprint(*sys.modules)"]
    return set(subprocess.check_output(command, text=True).split())


def test_the_format_and_the_libraries_are_imported_only_where_they_are_used(tmp_path):
    line = '{{ type = "modbus", url = "tcp://inverter", profile = "{}" }}'.format
    meter, panels = (
        device("grid", "grid_meter", line("eastron-sdm630")),
        device("roof", "pv", line("sunspec")),
    )
    home = write_home(tmp_path, meter, panels)
    loaded = modules_after(f"import agent.config\nagent.config.load_config(pathlib.Path({str(home)!r}))")
    assert "drivers.modbus.driver" in loaded
    assert not {"drivers.profiles.amounts", "drivers.profiles.sequencer", "drivers.http"} & loaded
    assert not {"pymodbus", "aiohttp"} & modules_after(
        "import drivers.catalogue\ndrivers.catalogue.shipped()"
    )
