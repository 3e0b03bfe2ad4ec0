"""The pool's bid in the auction, from the command through the API to the book of commitments."""

import json
import math
import socket
from subprocess import CompletedProcess

import pytest
from click.testing import CliRunner

from aggregator.cli import aggregator
from aggregator.database.lines import DELIVERY, Line
from aggregator.market.cli import market
from aggregator.prequalification.score import score_of
from aggregator.settlement.standing import withdraw
from common.errors import AgentError
from local_control.vocabulary import iso
from tests.support.pool import NOON

TENDER = {"rise_s": 30, "duration_s": 1200, "power_w": 90_000}
HOMES = tuple("abcdefghij")
# Ten newcomers of 2 kW, each 0.9 reliable: less two sigmas of drop-outs, and less the hedge.
FIRM_W = math.floor((18_000 - 2 * math.sqrt(10 * 0.9 * 0.1 * 2000**2)) * 0.85)


def prequalify(office, product="afrr", up_w=50_000, rise_s=8, duration_s=3600, more=""):
    given = (
        f"--product {product} --up-w {up_w} --down-w 700 --rise-s {rise_s} --duration-s {duration_s} {more}"
    )
    assert office.do(lambda pool: pool.osb("prequalification", *given.split())).returncode == 0


def ask(office, tender=TENDER, **wish):
    return office.program("prequalification/bid", {"tender": tender, **wish})


def command(office, *more):
    """On this thread, since the pool's own must be free to answer."""
    tender = [part for key, value in TENDER.items() for part in (f"--{key.replace('_', '-')}", value)]
    given = ["bid", *tender, *more, "--config", office.pool.config, "--state", office.folder]
    try:
        done = CliRunner().invoke(aggregator, [*map(str, given)], catch_exceptions=False)
    except AgentError as error:
        return CompletedProcess(given, error.exit_status, "", str(error))
    return CompletedProcess(given, done.exit_code, done.stdout, done.stderr)


def offering(office, **offered):
    def work(pool):
        for name, home in pool.homes.items():
            home.offered = offered
            pool._listen(name, home.greeting(pool.time))

    office.do(work)


@pytest.fixture
def ten(open_office):
    return open_office(homes=HOMES, authority=False)


def test_it_is_no_more_than_was_tested_or_tendered_and_its_price_covers_its_cost(ten):
    assert "no prequalification is recorded" in ask(ten)["detail"]
    prequalify(ten, up_w=9000, rise_s=60, duration_s=600)
    made = ask(ten)
    # Kappa is 0.4 * 30 / 60 + 0.4 * 600 / 1200 + 0.2 * 9 / 90. Ten minutes at 0.07 EUR/kWh cost 11.67 EUR/MW.
    own = {"id": "virtual", "rise_s": 60, "duration_s": 600, "power_w": 9000, "eur_mw": 27.78, "score": 1}
    assert (made["bid"], made["kappa"], made["start"]) == (own, 0.42, iso(NOON + 900))
    assert "newcomer" in made["remarks"][0]
    assert ask(ten, direction="down")["bid"]["power_w"] == 700
    small = ask(ten, {"rise_s": 60, "duration_s": 300, "power_w": 5000}, cost_eur_mw=10)["bid"]
    assert [small[key] for key in ("duration_s", "power_w", "eur_mw")] == [300, 5000, 10]


def test_it_is_no_more_than_the_homes_can_hold(ten):
    prequalify(ten)
    assert ask(ten)["bid"]["power_w"] == FIRM_W
    offering(ten, wh=500)
    assert ask(ten, TENDER | {"duration_s": 1800})["bid"]["power_w"] == FIRM_W // 2
    offering(ten, fast=False)
    assert "can hold no power up" in ask(ten)["detail"]
    prequalify(ten, "activation")
    assert ask(ten)["bid"]["power_w"] == FIRM_W
    assert "can hold no power" in ask(ten, start=iso(NOON + 41 * 3600))["detail"]
    for start, cause in (NOON - 1, "has already passed"), (NOON + 48 * 3600, "beyond the homes' offers"):
        assert cause in ask(ten, start=iso(start))["detail"]


def test_what_is_ordered_is_not_bid_again(ten):
    prequalify(ten)
    ten.do(lambda pool: pool.order("activate", 1800, 900, up_w=10_000, id="evening"))
    made = ask(ten)
    assert (made["bid"]["power_w"], "the order evening" in made["remarks"][-1]) == (FIRM_W // 2, True)
    assert ask(ten, start=iso(NOON + 3600))["bid"]["power_w"] > FIRM_W // 2


def test_a_final_afrr_bid_is_kept_whole_and_the_book_takes_a_bid_that_wins(open_office):
    office = open_office(homes=HOMES, authority=False, afrr={"step_w": 5000, "gate_s": 900})
    office.do(lambda pool: pool.run(900, 100))
    prequalify(office)
    assert ask(office)["bid"]["power_w"] == FIRM_W  # An open bid gives way.
    made = ask(office, start=iso(NOON + 1800))
    assert made["bid"]["power_w"] == FIRM_W - 10_000
    won = {"type": "activate", "id": "won", "up_w": made["bid"]["power_w"]}
    answer = office.program("order", won | {key: made[key] for key in ("start", "end")})
    assert (answer["status"], answer["remark"]) == ("accepted", None)


def test_the_score_is_of_the_deliveries_that_stand_paid_or_not(office):
    office.deliver()
    prequalify(office)
    made = ask(office, cost_eur_mw=8)
    assert (made["bid"]["score"], made["deliveries"], made["remarks"]) == (0.8, 2, [])
    assert made["bid"]["eur_mw"] == pytest.approx(8 / (0.8 * made["kappa"]), abs=0.011)

    def work(pool):
        pool.settle()
        paid = pool.books.sql("SELECT * FROM ledger WHERE home = 'a' AND kind = 'delivery'").fetchone()
        paid = Line._make(paid[: len(Line._fields)])
        withdraw(pool.books, paid, "wrong")
        pool.books.make_due(
            Line("a", paid.slot, DELIVERY, "anew", requested_up=3 * paid.requested_up, eta=0.6)
        )
        return score_of(pool.books, "ab")

    assert office.do(work) == (pytest.approx(1 - math.sqrt((3 * 0.36 + 0.04) / 4), abs=0.002), 2)


def test_the_command_asks_the_running_pool(ten):
    assert command(ten, "--url", ten.url).returncode == 1
    prequalify(ten, more="--tested 2020-01-01")
    done = command(ten, "--url", ten.url)
    assert done.stdout.startswith(
        f"{FIRM_W / 1000} kW up from 2026-02-10T11:15:00Z, within 8 s and for 1200 s"
    )
    assert "Mind: a new prequalification is due" in done.stderr
    wrong = command(ten, "--url", ten.url, "--start", "18:00")
    assert (wrong.returncode, "start: must be an ISO 8601 time" in wrong.stderr) == (2, True)

    ten.pool._tables["web"]["listen"] = ten.url.split("/")[2]
    assert json.loads(command(ten, "--json").stdout) == ask(ten)["bid"]
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "no pool answers" in command(ten, "--url", f"http://127.0.0.1:{deaf.getsockname()[1]}").stderr
    ten.pool._tables["web"]["api_key"] = "x" * 24
    assert "has another web.api_key" in command(ten).stderr
    del ten.pool._tables["web"]["api_key"]
    assert "web.api_key: is not set" in command(ten).stderr


def test_the_real_auction_takes_the_bid_and_pays_its_cost(ten, tmp_path):
    ten.deliver()
    prequalify(ten, up_w=8000, rise_s=45)
    own = json.loads(command(ten, "--url", ten.url, "--cost-eur-mw", 4000, "--json").stdout)
    # The rival is cheaper but too small, so the pool's bid sets the price.
    rival = {"id": "gas", "rise_s": 1, "duration_s": 1200, "power_w": 85_000, "eur_mw": 1}
    (file := tmp_path / "auction.json").write_text(json.dumps({"tender": TENDER, "bids": [own, rival]}))
    held = json.loads(CliRunner().invoke(market, ["auction", str(file), "--json"]).stdout)
    assert (own["score"], held["accepted"], held["price_eur_mw"]) == (0.8, ["virtual", "gas"], own["eur_mw"])
    assert held["pay_eur"]["virtual"] == pytest.approx(4000 * 0.008, abs=0.001)
