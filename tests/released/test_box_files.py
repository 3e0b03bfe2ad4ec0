"""A released box's configuration, device profile, store and backup."""

import json
import sqlite3
import tomllib
from contextlib import closing
from zipfile import ZipFile

import pytest

import drivers
from agent.config import load_config
from agent.devices import Devices
from agent.feeds.fetching import PriceFeed
from agent.storage.store import Store
from common.access import Access
from local_control.gateway import Gateway
from local_control.messages import Report
from tests.support.bench import START
from tests.support.drivers import device
from tests.support.processes import osb

STOPPED_AT = START + 20


def includes(now, released):
    """Whether all that was released is still there. A later release may add keys."""
    if isinstance(released, dict):
        return all(key in now and includes(now[key], value) for key, value in released.items())
    if isinstance(released, list):
        return len(now) == len(released) and all(map(includes, now, released))
    return now == released


def rows_of(file):
    with closing(sqlite3.connect(file)) as database:
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {
            table: {str(key): json.loads(value) for key, value in database.execute(f"SELECT * FROM {table}")}
            for table in tables
        }


def test_the_configuration_means_what_it_did(released):
    file = released / "config/home.toml"
    written, config = tomllib.loads(file.read_text()), load_config(file, to_run=True)
    wires = [wire.settings for each in config.wiring.values() for wire in each]
    assert len({wire.type for wire in wires} & set(drivers.TYPES)) == 11
    assert len({settings.kind for settings in config.home.devices.values()}) == 11
    for name, table in written["devices"].items():
        plain = {key: table[key] for key in table.keys() - {"driver", "schedule", "ready_by"}}
        assert includes(config.home.devices[name].model_dump(mode="json"), plain), name
    written["tariff"]["periods"] = [{"at": "07:00:00", "buy_eur_kwh": 0.31}, {"at": "23:00:00"}]
    assert includes(config.home.tariff.model_dump(mode="json"), written["tariff"])
    assert config.home.devices["heat_pump"].schedule[0].preferred_c == 19.5
    assert config.aggregator.describe() == "127.0.0.1 port 18883, TLS with a client certificate"


def test_the_profile_reads_and_writes_the_same_registers(released, modbus, run_drivers):
    units = modbus({1: {**dict.fromkeys(range(100, 202), 0), 100: 1500, 104: 625}})
    running = run_drivers(
        device("battery", "battery", units.driver(released / "config/battery-profile.toml"))
    )
    running.until("battery", power_w=-1500, soc=0.625)
    running.write("battery", power_w=-2000)
    assert [units.words[1][address] for address in (200, 201)] == [1, 200]


def test_the_store_resumes_with_its_commands_settings_and_spool(released):
    config = load_config(released / "config/home.toml")
    with closing(Store(released / "state")) as store:
        gateway, state = store.resume(lambda saved: (Gateway(config.home, saved), saved["state"]))
        assert not store.damaged
        unsent = store.unsent_reports()
    assert unsent == [Report.model_validate_json((released / "messages/report.json").read_text())]
    assert [order.id for order in gateway.services.orders] == ["cap", "droop", "activate", "stream-4"]
    assert gateway.services.earlier_ack("refused").reason.startswith("offer: unknown")
    assert gateway.home.devices["heat_pump"].comfort.preferred_c == 22
    assert gateway.home.tariff.favour == "co2"
    assert [part.memory for part in Devices(config.wiring, state).parts if part.memory] == [
        {"before": {"setpoint_c": 20.5}, "written": [23.0]},
        {"before": {"on": True}},
    ]
    assert len(PriceFeed(config.home, state, config.prices).cached()) == 1
    assert Access(released / "state").log_in("a throwaway password")

    answer = gateway.step(STOPPED_AT + 4, {"grid": {"power_w": 500}}, [])
    assert answer.failure is None
    assert gateway.target.services == ("stream-4",)


def test_records_are_stored_again_under_the_same_keys_and_in_the_same_form(released):
    """So a box that goes back to the release after a failed update can still read them."""
    before, home = rows_of(released / "state/osb.sqlite"), load_config(released / "config/home.toml").home
    gateway = Gateway(home, {table: dict(rows) for table, rows in before.items()})
    gateway.wish(gateway.overrides)
    again = {key: value for table, key, value in gateway.stop().records if table == "state"}
    assert again.keys() >= {"wishes", "ledger", "record", "hvac:heat_pump", "ev:car", "curtailable:lamp"}
    for key, value in again.items():
        released_value = {name: kept for name, kept in before["state"].get(key, {}).items() if name != "held"}
        assert includes(value, released_value), key
    models = {f"{each.settings.kind}:{each.name}": each.model for each in gateway.household.steerable}
    assert len(before["models"]) == 4
    for key, model in before["models"].items():
        assert includes(models[key].model_dump(mode="json"), model), key
    assert includes(gateway.price_weather.plain(), before["state"]["almanac"])


@pytest.mark.parametrize("source", ["state", "backup"])
def test_the_history_gives_the_figures_that_the_release_gave(released, tmp_path, source):
    places = "--config", released / "config/home.toml", "--state", released / "state"
    if source == "backup":
        places = "--config", tmp_path / "etc/home.toml", "--state", tmp_path / "state"
        done = osb("restore", released / "backup.zip", *places, "--zwave", tmp_path / "zwave")
        assert done.stdout.startswith("home-17 is restored"), done.stderr
    printed, now = (released / "printed/report.json").read_text(), osb("report", *places, "--json").stdout
    expected = json.loads(printed)
    del expected["household"]["saved_eur"], expected["household"]["peak_reduction_w"]  # estimates
    assert includes(json.loads(now), expected)


def test_a_backup_gives_back_every_file(released, tmp_path):
    places = "--config", tmp_path / "config/home.toml", "--state", tmp_path / "state"
    assert osb("restore", released / "backup.zip", *places, "--zwave", tmp_path / "zwave").returncode == 0
    with ZipFile(released / "backup.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist() if name != "backup.json"}
    assert len(files) == 9
    assert files == {name: (tmp_path / name).read_bytes() for name in files}
    assert load_config(tmp_path / "config/home.toml", to_run=True).home.id == "home-17"
