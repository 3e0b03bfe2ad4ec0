from pathlib import Path

import pytest

from agent.config import load_config
from common.errors import BadInputError
from tests.support.mqtt_home import DEVICES, config
from tests.support.processes import osb

GOOD = "# Café\n" + config("mqtt://127.0.0.1:1883", devices=DEVICES)
EXAMPLES = sorted((Path(__file__).parents[2] / "config").glob("*.toml"))


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "home.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(tmp_path / "home.toml", to_run=True)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("cp1252"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace(" = ", "\u00a0= "),
        GOOD.replace("[gateway]", "[Gateway]").replace('kind = "hvac"', 'KIND = "HVAC"'),
        GOOD.replace("Europe/Amsterdam", "europe/amsterdam").replace('room = "room"', 'room = "Room"'),
        GOOD.replace("rated_w = 2000", 'rated_w = "2000"'),
    ],
    ids=range(8),
)
def test_a_file_as_people_save_it_reads_the_same(load, saved):
    assert load(saved) == load(GOOD)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volume_l", "volumen", "devices.boiler.volumen: unknown key; the nearest known one is 'volume_l'"),
        (
            "min_c = 45",
            "mn_c = 45",
            "devices.boiler.comfort.mn_c: unknown key; the nearest known one is 'min_c'",
        ),
        ("[web]", "[wbe]", "wbe: unknown key; the nearest known one is 'web'"),
        ("volume_l = 150", "", "devices.boiler.volume_l: is missing"),
        ("volume_l = 150", "volume_l = -1", "devices.boiler.volume_l: must be greater than or equal to 5"),
        ("volume_l = 150", "volume_l = nan", "devices.boiler.volume_l: must be a finite number"),
        ("volume_l = 150", "volume_l = 150 l", "write the number alone"),
        ("volume_l = 150", "volume_l = 150\nphases = 1", "boiler.phases: must be a list in square brackets"),
        (
            "volume_l = 150",
            "volume_l = 150\nphases = [1, 4]",
            "boiler.phases: must list each of its phases once",
        ),
        ("latitude = 52.1", "latitude = 52,1", "with a decimal point"),
        ("min_c = 45", "min_c = 65", "devices.boiler.comfort: needs min_c <= preferred_c <= max_c"),
        (
            '"water_heater"',
            '"waterheater"',
            "devices.boiler.kind: unknown kind 'waterheater'; the nearest is",
        ),
        ('room = "room"', 'room = "rom"', "devices.heat_pump.room: no room_sensor is named 'rom'"),
        ("Europe/Amsterdam", "Amsterdam", "the nearest is 'Europe/Amsterdam'"),
        ('id = "test"', 'id = "a/#"', "gateway.id: must be 1 to 64 letters"),
        ('"127.0.0.1:0"', '"8080"', "web.listen: must be a host and a port"),
        ('\nurl = "mqtt://127.0.0.1', '\nurl = "mqtt://broker.example', "aggregator: url is not encrypted"),
        ('\nurl = "mqtt:', '\nca_file = "no.pem"\nurl = "mqtts:', "aggregator.ca_file: "),
        (', command_topic = "home/boiler/set"', "", "devices.boiler.driver.command_topic: is missing"),
        ('"home/grid"', '"home/#"', "devices.grid.driver.state_topic: must be one topic"),
        ('"room_sensor"', '"grid_meter"', "a home has one grid_meter"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_cause(load, old, new, message):
    assert old in GOOD
    with pytest.raises(BadInputError, match=r"home\.toml, line \d+: ") as error:
        load(GOOD.replace(old, new))
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "gateway: is missing"),
        ("#" * 300_000, "larger than the limit"),
        ("a = " + "[" * 9000, "nested deeper"),
    ],
    ids=["empty", "large", "deep"],
)
def test_a_file_that_is_no_configuration(load, content, message):
    with pytest.raises(BadInputError, match=message):
        load(content)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_check_says_what_it_understood_of_each_example(example):
    result, home = osb("check", example), load_config(example).home
    assert result.returncode == 0
    assert all(name in result.stdout for name in (home.id, *home.devices))
    assert "no driver" not in result.stdout


def test_bad_input_ends_with_status_2_and_one_line(tmp_path):
    result = osb("check", "--config", tmp_path / "absent.toml")
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == f"osb: {tmp_path}/absent.toml: cannot be read: No such file or directory\n"
