"""The configuration, the books and the terminal's commands."""

import json
from base64 import b64encode
from contextlib import closing

import pytest
import tomlkit
from click.testing import CliRunner

from aggregator.books import books_of
from aggregator.settings import load_settings
from aggregator.settlement.entries import revenue
from aggregator.uftp import messages as m
from aggregator.uftp.mail import Mail
from aggregator.uftp.sealing import load_key, public_key, save_key
from aggregator.uftp_cli import uftp
from common.errors import BadInputError
from tests.support.uftp import AGR_KEY, DSO, DSO_KEY, POINT, Street, secret_of, tables

POOL = {"pool": {"name": "oak", "timezone": "Europe/Amsterdam"}, "broker": {"url": "mqtt://127.0.0.1"}}


def loaded(folder, *changes):
    """Each change is the way to a key, and its value."""
    table = json.loads(json.dumps(POOL | tables()))
    for *way, key, value in changes:
        inner = table
        for step in way:
            inner = inner[step]
        inner[key] = value
    (folder / "pool.toml").write_text(tomlkit.dumps(table))
    return load_settings(folder / "pool.toml")


def two_points(lane, address=POINT + "1"):
    points = [*tables()["uftp"]["points"], {"group": "lane", "operator": DSO, "address": address}]
    return ("groups", "lane", lane), ("uftp", "points", points)


def terminal(street, *arguments):
    street.books.commit()
    given = [*arguments, "--config", str(street.config), "--state", str(street.folder)]
    return CliRunner().invoke(uftp, given, catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("no shards", [("pool", "shards", 2)]),
        ("no time zone Atlantic/Canary", [("pool", "timezone", "Atlantic/Canary")]),
        ("needs homes in .groups. under 'road'", [("uftp", "points", 0, "group", "road")]),
        ("must be one of grid.example", [("uftp", "points", 0, "operator", "other.example")]),
        ("points.1.address: must be an entity address", [("uftp", "points", 0, "address", "871")]),
        ("nearest known one is 'delivery'", [("uftp", "points", 0, "deliver", "caps")]),
        (
            "only be delivered as caps",
            [("uftp", "points", 0, "orders", "limits"), ("uftp", "points", 0, "delivery", "activations")],
        ),
        ("operators.1.url: must look like https", [("uftp", "operators", 0, "url", "http://grid.example/")]),
        ("must be a public Ed25519 key", [("uftp", "operators", 0, "keys", [secret_of(DSO_KEY)])]),
        ("listen needs tls_cert_file", [("uftp", "listen", "[::]:8091")]),
        ("two points have the address", two_points(["lane-*"], POINT)),
        ("could share a home", two_points(["street-7"])),
        ("could share a home", two_points(["*-north"])),
        ("could share a home", two_points(["s[a-z]reet?1"])),
    ],
)
def test_a_configuration_that_cannot_work_is_refused(tmp_path, cause, changes):
    with pytest.raises(BadInputError, match=cause):
        loaded(tmp_path, *changes)


def test_keys_addresses_and_groups_as_people_are_given_them(tmp_path):
    published = "cs1." + b64encode(DSO_KEY.public_key().public_bytes_raw() + bytes(32)).decode()
    changes = [
        ("uftp", "operators", 0, "keys", [published]),
        ("uftp", "operators", 0, "domain", "Grid.Example"),
    ]
    settings = loaded(
        tmp_path, *changes, *two_points(["street", "s[!t]*", "?lane-*"], "871685900000000001")
    ).uftp
    assert (settings.operators[0].domain, settings.operators[0].keys) == (DSO, (public_key(DSO_KEY),))
    assert (settings.points[1].address, settings.key_file) == (
        "ean.871685900000000001",
        tmp_path / "uftp.key",
    )


def test_a_key_is_made_once(tmp_path):
    with pytest.raises(BadInputError, match="make it with osb aggregator uftp key"):
        load_key(tmp_path / "k")
    first, second = (CliRunner().invoke(uftp, ["key", str(tmp_path / "k")]).stdout for _ in range(2))
    assert first == second == public_key(load_key(tmp_path / "k")) + "\n"


def test_books_that_lack_the_tables_get_them(database, tmp_path):
    street = Street(tmp_path)
    for table in "uftp_messages", "uftp_days":
        street.books.sql(f"DROP TABLE {table}")
    street.books.commit()
    street.restart()
    assert [each.revision for each in street.live(60)] == [1, 1]


def test_what_waits_outlives_a_backup_raises_an_alarm_and_lapses(database, tmp_path):
    street = Street(tmp_path / "state")
    save_key(tmp_path / "uftp.key", AGR_KEY)
    street.reachable = False
    street.post(street.request())
    assert street.osb("backup", tmp_path / "backup.zip").returncode == 0
    street.books.close()
    (tmp_path / "uftp.key").unlink()
    assert street.osb("restore", tmp_path / "backup.zip").returncode == 0
    assert public_key(load_key(tmp_path / "uftp.key")) == public_key(AGR_KEY)
    street.restart()
    street.live(240)
    assert street.uftp_alarms() == {}
    street.live(120)
    assert "2 UFTP messages wait" in street.uftp_alarms()[f"unreachable:{DSO}"]
    street.live(900)
    street.reachable = True
    assert [type(each) for each in street.live(120)] == [m.FlexRequestResponse], "the offer has expired"
    assert street.uftp_alarms() == {}
    street.jump(401 * 86_400)
    street.live(60)
    with closing(books_of(street.settings, street.folder)) as books:
        assert {letter.kind for letter in Mail(books).latest(100)} == {"D-Prognosis", "D-PrognosisResponse"}


def test_the_terminal_shows_what_was_said_and_closes_a_dispute(tmp_path):
    street = Street(tmp_path / "state")
    save_key(tmp_path / "uftp.key", AGR_KEY)
    street.tell(order := street.order_of(street.offered(), order_reference="A\x9b1"))
    street.tell(street.settlement(street.item(order, 6000)))
    assert terminal(street, "status", "--day", "2026-02-10").splitlines()[:3] == [
        "street 2026-02-10: amber; the grid operator has ordered",
        "  asked 1.5 kWh, offered 1.5 kWh, ordered 1.5 kWh, delivered 0.0 kWh",
        f"  order A\\x9b1: deviation, {order.price:.2f} EUR, disputed",
    ]
    assert f"in  {DSO}  {order.message_id}  FlexOrder  accepted" in terminal(street, "messages")
    assert 'Power="-3000"' in terminal(street, "messages", order.message_id)

    closing_it = "close", "street", "2026-02-10", order.order_reference, "--eur", "0.2"
    terminal(street, *closing_it)
    with pytest.raises(BadInputError, match="not in dispute"):
        terminal(street, *closing_it)
    street.live(60)
    assert ([entry["eur"] for entry in revenue(street.books, street.zone)], street.uftp_alarms()) == (
        [0.2],
        {},
    )
    terminal(street, "test")
    assert [type(each) for each in street.collect()] == [m.TestMessage]
