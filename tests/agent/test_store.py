import asyncio
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from agent.analysis.period import Period
from agent.storage.keeper import Keeper
from agent.storage.store import FILE_NAME, VERSION, Store, StoreError
from local_control.gateway import Gateway
from local_control.journal import Record
from local_control.services import ack
from tests.support.bench import CONFIG


def test_records_come_back_in_the_order_of_their_first_writing(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.write(
            [Record("commands", name, {"n": 1}) for name in ("z", "'; DROP TABLE state; --", "a", "m")]
        )
        store.write([Record("commands", "z", {"n": 2}), Record("commands", "a", None)])
    with closing(Store(tmp_path)) as store:
        kept = list(store.load()["commands"].items())
    assert kept == [("z", {"n": 2}), ("'; DROP TABLE state; --", {"n": 1}), ("m", {"n": 1})]


def test_a_store_of_a_later_version_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute(f"PRAGMA user_version = {VERSION + 1}")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(StoreError, match="upgrade osb"):
        Store(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_two_agents_cannot_share_a_folder(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(StoreError, match="another osb"):
        Store(tmp_path)


def test_a_store_that_cannot_be_written_stops_nothing_and_catches_up(tmp_path):
    async def scenario(store):
        sent = []
        keeper = Keeper(store, sent.append, keeps_reports=True)
        running = asyncio.create_task(keeper.run())
        store._db.execute("PRAGMA query_only = ON")
        keeper.add([Record("state", "a", {"n": 1})], [ack("a", None)])
        await keeper.flush()
        assert sent == [ack("a", None)]
        assert "cannot be written" in keeper.fault
        store._db.execute("PRAGMA query_only = OFF")
        keeper.add([], [])
        await keeper.flush()
        running.cancel()
        assert keeper.fault is None

    with closing(Store(tmp_path)) as store:
        asyncio.run(scenario(store))
        assert store.load()["state"] == {"a": {"n": 1}}


def test_a_store_of_format_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "osb.sqlite")) as database:
        database.executescript((Path(__file__).with_name("stores") / "1.sql").read_text())
    with closing(Store(tmp_path)) as store:
        gateway, period = Gateway(CONFIG.home, store.load()), Period.read(store, CONFIG.home, store.slots())
        assert [report.commands for report in store.unsent_reports()] == [["done"]]
    assert [order.id for order in gateway.services.orders] == ["activation", "droop", "cap"]
    assert gateway.services.earlier_ack("done").status == "accepted"
    assert gateway.home.devices["heat_pump"].comfort.preferred_c == 22
    assert gateway.household.steerable[0].model.earned == 1
    assert (period.household()["measured_h"], period.delivery()["slots"]) == (1, 1)
    assert gateway.step(gateway.household.history.end * 900 + 60, {}, []).failure is None
