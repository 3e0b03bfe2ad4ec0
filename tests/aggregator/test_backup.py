"""Backups, books that are restored from before a run, and the move to PostgreSQL."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from aggregator.authority.register import Register, found
from aggregator.books import Books, only_one
from aggregator.settlement import summary
from local_control.vocabulary import SLOT_S
from tests.support.pool import NOON, PaperPool, ReportingHome
from tests.support.processes import osb

RELEASED = Path(__file__).parents[1] / "released/1"


@pytest.fixture
def pool(tmp_path, database):
    """A backup was made when one slot was due. That slot and a second have since been paid."""
    pool = PaperPool({"a": ReportingHome()}, tmp_path / "state")
    pool.deliver(up_w=2000)
    assert pool.osb("backup", tmp_path / "backup.zip").returncode == 0
    pool.run(SLOT_S - 20, 10)
    pool.deliver(up_w=2000)
    assert pool.settle().pay_eur == 0.15
    return pool


def restore(pool):
    pool.books.close()
    done = pool.osb("restore", pool.folder.with_name("backup.zip"))
    assert done.returncode == 0, done.stderr
    pool.restart()
    pool.run(60, 10)
    return done.stdout


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_restored_books_take_in_the_later_run_and_pay_nothing_again(pool):
    written, before = files(pool.folder / "statements"), summary.runs(pool.books)
    assert "The books that were there are kept as" in restore(pool)
    printed = pool.osb("settle").stdout
    assert printed.startswith("Nothing")
    assert "did not know run 1" in printed
    assert (files(pool.folder / "statements"), summary.runs(pool.books)) == (written, before)
    assert pool.osb("reports").stdout == "Waiting: none.\n"
    pool.osb("reissue", 1)
    assert files(pool.folder / "statements/reissued") == written


def test_without_the_later_runs_folders_it_pays_only_on_a_persons_word(pool):
    kept = shutil.move(pool.folder / "statements", pool.folder.with_name("elsewhere"))
    assert "--after-restore" in restore(pool)
    assert "would be paid again" in pool.osb("settle").stderr
    shutil.move(kept, pool.folder / "statements")
    assert pool.osb("settle", "--after-restore").stdout.startswith("Nothing")


def test_a_statement_that_was_changed_stops_the_settlement_and_is_never_misread(pool):
    restore(pool)
    path = pool.folder / "statements/run-1/members/a.csv"
    path.write_text(path.read_text().replace(",", ";"))
    done = pool.osb("settle")
    assert (done.returncode, "members/a.csv has been changed" in done.stderr) == (1, True)
    assert pool.books.value("SELECT count(*) FROM ledger") == 0


def test_released_books_from_before_a_released_run_pay_nothing_again(tmp_path):
    state = shutil.copytree(RELEASED / "pool", tmp_path / "pool")
    with closing(sqlite3.connect(state / "aggregator.sqlite")) as books:
        books.executescript("UPDATE reports SET run = NULL, pay_eur = NULL; DELETE FROM runs")
    written = files(state / "statements/run-1")
    done = osb("aggregator", "settle", "--config", RELEASED / "pool.toml", "--state", state)
    assert done.stdout.startswith("Run 2: 0.45 EUR to 2 members, for 2 reports")
    assert files(state / "statements/run-1") == written


def test_a_whole_cooperative_comes_back_on_an_empty_machine(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    found(old / "authority", "127.0.0.1", 8443, 8883, 365)
    Register(old / "authority").operator("oak", old)
    broker = (
        'url = "mqtts://127.0.0.1"\nca_file = "authority.pem"\ncert_file = "oak.pem"\nkey_file = "oak.key"'
    )
    (old / "pool.toml").write_text(
        f'[pool]\nname = "oak"\ntimezone = "UTC"\nauthority = "authority"\n[broker]\n{broker}'
    )
    shutil.copytree(RELEASED / "pool", old / "pool")

    def run(command, folder, file="backup.zip"):
        return osb(
            "aggregator",
            command,
            tmp_path / file,
            "--config",
            folder / "pool.toml",
            "--state",
            folder / "pool",
        )

    with only_one(old / "pool", "run"):
        assert (
            "another osb aggregator run" in run("backup", old).stderr
        )  # A released one cannot be upgraded under.
    assert run("backup", old).returncode == 0
    assert (tmp_path / "backup.zip").stat().st_mode & 0o777 == 0o600
    assert run("restore", new).returncode == 0
    same = {path: content for path, content in files(old).items() if path.suffix not in (".sqlite", ".lock")}
    assert same.items() <= files(new).items()
    assert (new / "oak.key").stat().st_mode & 0o777 == 0o600
    assert Register(new / "authority").members() == Register(old / "authority").members()
    assert summary.runs(Books(new / "pool")) == summary.runs(Books(old / "pool")) != []

    (tmp_path / "cut.zip").write_bytes((tmp_path / "backup.zip").read_bytes()[:5000])
    assert "is damaged" in run("restore", new, "cut.zip").stderr
    with only_one(new / "pool", "run"):
        assert "another osb aggregator run" in run("restore", new).stderr


@pytest.mark.cluster
def test_released_books_move_to_postgresql_whole_with_what_they_have_paid(tmp_path, postgres):
    state, config = shutil.copytree(RELEASED / "pool", tmp_path / "pool"), tmp_path / "pool.toml"
    released = (RELEASED / "pool.toml").read_text().replace('"oak"', '"moved"')
    config.write_text(f'{released}\n[cluster]\ndatabase = "{postgres.url}"')

    def run(*command, config=config):
        return osb("aggregator", *command, "--config", config, "--state", state)

    before = run("runs", config=RELEASED / "pool.toml").stdout
    assert "run osb aggregator move" in run("settle").stderr
    assert run("move").stdout == "The books are now in the database postgres at 127.0.0.1.\n"
    assert "have moved to PostgreSQL" in run("settle", config=RELEASED / "pool.toml").stderr
    assert run("runs").stdout == before
    assert run("settle").stdout.startswith("Run 2: 0.45 EUR to 2 members, for 2 reports")
    books = Books(state, postgres.url, "moved")
    assert len(list(books.live_orders())) == 5
    assert dict(books.by_slot("afrr", 0))[int(NOON + 7 * 3600) // SLOT_S + 4][0] == 1700
    shutil.copy(RELEASED / "pool/aggregator.sqlite", state)
    assert "already has books" in run("move").stderr
