import asyncio
import os
import random
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from agent.analysis.period import Period
from agent.storage import retention
from agent.storage import writer as writing
from agent.storage.reader import FILE_NAME, VERSION, StoreError, StoreReader
from agent.storage.store import Store
from agent.storage.writer import StoreWriter
from local_control.flexibility.services import ack
from local_control.gateway import Gateway
from local_control.journal import Record, Routine
from tests.support.bench import CONFIG
from tests.support.reports import reports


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


def test_a_store_that_cannot_be_written_stops_nothing_and_catches_up(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "RETRY_S", 0)

    async def scenario(store):
        sent = []
        writer = StoreWriter(store, sent.append, keeps_reports=True)
        running = asyncio.create_task(writer.run())
        store._db.execute("PRAGMA query_only = ON")
        writer.add([Record("state", "a", {"n": 1})], [ack("a", None)])
        await writer.flush(10)
        assert sent == [ack("a", None)]
        assert "cannot be written" in writer.fault
        writer.add([], [])
        await writer.flush(10)
        running.cancel()
        assert writer.fault is None

    with closing(Store(tmp_path)) as store:
        asyncio.run(scenario(store))
        assert store.load()["state"]["a"] == {"n": 1}


def test_while_the_store_fails_an_ack_can_wait_for_it_and_a_report_is_still_found(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "RETRY_S", 0)
    [report], waits, goes = reports(1), ack("waits", None), ack("goes", None)

    async def scenario(store):
        sent, start = [], int(report.start.timestamp())
        writer = StoreWriter(store, sent.append, keeps_reports=True)
        running = asyncio.create_task(writer.run())
        store._db.execute("PRAGMA query_only = ON")
        writer.add([Record("state", "a", {"n": 1})], [report, waits, goes], if_stored=[waits])
        assert await writer.reports([start, start + 900]) == {start: report}
        assert sent == [report, goes]
        writer.add([], [])
        await writer.flush(10)
        running.cancel()
        assert sent == [report, goes, waits]

    with closing(Store(tmp_path)) as store:
        asyncio.run(scenario(store))
        assert list(store.waiting_reports()) == [report]


def stored(folder, version=VERSION):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.executescript((Path(__file__).with_name("stores") / f"{version}.sql").read_text())
    return folder


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_store_of_each_format_opens_whole(tmp_path, version):
    with closing(Store(stored(tmp_path, version))) as store:
        assert (store.version, store.damaged) == (VERSION, False)
        gateway, period = Gateway(CONFIG.home, store.load()), Period.read(store, CONFIG.home, store.slots())
        assert [report.commands for report in store.unsent_reports()] == [["done"]]
    assert [order.id for order in gateway.services.orders] == ["activation", "droop", "cap"]
    assert gateway.services.earlier_ack("done").status == "accepted"
    assert gateway.home.devices["heat_pump"].comfort.preferred_c == 22
    assert gateway.household.steerable[0].model.earned == 1
    assert (period.household()["measured_h"], period.delivery()["slots"]) == (1, 1)
    assert gateway.step(gateway.household.history.end * 900 + 60, {}, []).failure is None


def test_routine_records_spare_the_card_and_outlive_a_kill(tmp_path):
    def after_a_kill(tear=None):
        shutil.rmtree(copy := tmp_path / "copy", ignore_errors=True)
        shutil.copytree(tmp_path / "state", copy)
        if tear:
            os.truncate(copy / tear, 20)
        with closing(Store(copy)) as store:
            return store.load()["state"]["ledger"]

    with closing(Store(tmp_path / "state")) as store, closing(StoreReader(tmp_path / "state")) as card:
        for turn in 1, 2:
            store.write([Routine("state", "ledger", turn)])
        assert "ledger" not in dict(card.rows("state"))
        assert (after_a_kill(), after_a_kill(tear="spool-0")) == (2, 1)
        store.write([Record("offers", "o", 1)])
        assert (after_a_kill(), "ledger" in dict(card.rows("state"))) == (2, False)
        store.write([Record("state", "ledger", 3)])
        assert after_a_kill() == dict(card.rows("state"))["ledger"] == 3


def test_what_can_be_read_of_a_store_that_was_cut_short_is_kept(tmp_path):
    with closing(Store(tmp_path)) as store:
        store.write([Record("state", "wishes", {"paused": True})])
        store.write([Record("history", str(slot), {"grid_w": slot}) for slot in range(1000)])
    os.truncate(tmp_path / FILE_NAME, (tmp_path / FILE_NAME).stat().st_size - 5000)
    with closing(Store(tmp_path)) as store:
        assert store.damaged
        assert store.load()["state"]["wishes"] == {"paused": True}
        assert 500 < len(store.slots()) < 1000
        store.forget_damage()
    with closing(Store(tmp_path)) as store:
        assert not store.damaged
        store.erase_past()
    assert list(tmp_path.glob("*damaged*")) == []


def test_the_gateway_starts_whatever_has_happened_to_the_file(tmp_path):
    whole, chance, noticed = (stored(tmp_path) / FILE_NAME).read_bytes(), random.Random(3), 0
    for turn in range(60):
        content = bytearray(whole[: chance.randrange(len(whole))] if turn % 3 == 0 else whole)
        for _ in range(turn if content else 0):
            content[chance.randrange(100, len(content))] ^= 1 << chance.randrange(8)
        (folder := tmp_path / str(turn)).mkdir()
        (folder / FILE_NAME).write_bytes(content)
        with closing(Store(folder)) as store:
            store.resume(partial(Gateway, CONFIG.home))
            store.write([Record("state", "after", 1)])
            assert store.damaged == (folder / f"{FILE_NAME}.damaged-1").exists()
            noticed += store.damaged
    assert noticed > 30


def test_old_history_is_thinned_by_its_count_and_not_by_the_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(retention, "WHOLE_DAYS", 2)
    monkeypatch.setattr(retention, "KEPT_DAYS", 3)
    row = {"grid_w": 1, "room.temperature_c": 20}
    with closing(Store(tmp_path)) as store:
        for day in 0, 1, 2, 9000:
            store.write([Record("history", str(96 * day + slot), row) for slot in range(96)])
        assert [row for _, row in store.rows("history")] == [{"grid_w": 1}] * 96 + [row] * 192
