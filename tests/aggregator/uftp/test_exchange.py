"""The AGR over HTTP on loopback: with shapeshifter-uftp as the grid operator, and with servers that fail."""

import asyncio
import io
import re
import sqlite3
import ssl
import time
from contextlib import asynccontextmanager, closing
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest
import tomlkit
import trustme
from aiohttp import ClientSession, web

from aggregator.books import Books
from aggregator.congestion.seller import Seller
from aggregator.days import day_of
from aggregator.settlement.entries import revenue
from aggregator.uftp import listener
from aggregator.uftp.exchange import Exchange
from aggregator.uftp.mail import Mail
from aggregator.uftp.sealing import MAX_BYTES, envelope_of, public_key, save_key, seal
from common import backoff
from common.clock import Clock
from common.web import listening
from tests.support.aggregator import Aggregator
from tests.support.pool import offer
from tests.support.processes import free_port, wait_for
from tests.support.uftp import (
    AGR,
    AGR_KEY,
    DSO,
    DSO_KEY,
    POINT,
    CappedHome,
    Street,
    check_schema,
    secret_of,
    shapeshifter,
    tables,
)

pytestmark = pytest.mark.cooperative

XML = {"Content-Type": "text/xml; charset=utf-8"}


@pytest.fixture(autouse=True)
def no_waiting_and_no_proxy(monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_S", 0.01)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


class StreetClock(Clock):
    tick_s = 0.02

    def __init__(self, street):
        self.now = self.monotonic = lambda: street.time


async def until(condition):
    async with asyncio.timeout(20):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return result


@asynccontextmanager
async def serving(street, folder, url, oauth=None, **changes):
    """The street's AGR behind its listener. From here on, only HTTP carries its messages."""
    save_key(folder / "uftp.key", AGR_KEY)
    street.reachable, street.leads, street.ready = False, True, True
    given = tables(url)["uftp"] | changes
    given["operators"][0]["oauth"] = oauth
    settings = street.settings.uftp.model_validate(given).located(folder)
    exchange = Exchange(
        settings,
        street.books,
        StreetClock(street),
        lambda: street.leads and street.controller,
        lambda: street.ready,
    )
    exchange.task = asyncio.create_task(exchange.run())
    try:
        await until(lambda: exchange.url)
        yield exchange
    finally:
        exchange.task.cancel()
        await asyncio.wait([exchange.task])


@asynccontextmanager
async def operator(*statuses):
    """A server that answers with those statuses, and then with 200. It also hands out tokens."""
    statuses, posts, tokens = list(statuses), [], []

    async def message(request):
        sent = envelope_of(await request.read()).opened([public_key(AGR_KEY)])
        posts.append((type(sent).__name__, request.headers.get("Authorization")))
        return web.Response(status=statuses.pop(0) if statuses else 200, headers={"Location": "/token"})

    async def token(request):
        tokens.append(dict(await request.post()))
        return web.json_response({"access_token": f"t{len(tokens)}", "expires_in": 300})

    application = web.Application()
    application.add_routes([web.post("/uftp", message), web.post("/token", token)])
    async with listening(application, "127.0.0.1", 0) as url:
        yield url, posts, tokens


def test_the_whole_conversation_with_shapeshifter(tmp_path):
    import shapeshifter_uftp as su
    from shapeshifter_uftp.exceptions import ClientTransportException
    from xsdata.models.datatype import XmlDate

    street, dso = Street(acknowledges=False), shapeshifter(port := free_port())
    today = XmlDate.from_date(street.today)
    flex = {
        "isp_duration": "PT15M",
        "time_zone": "Europe/Amsterdam",
        "period": today,
        "congestion_point": POINT,
    }

    def heard(kind):
        found = next((each for each in dso.heard if isinstance(each, kind)), None)
        return found and dso.heard.pop(dso.heard.index(found))

    async def say(message, *answers):
        await asyncio.to_thread(dso.agr_client(AGR)._send_message, message)
        return [await until(lambda kind=kind: heard(kind)) for kind in answers]

    def request(start, **fields):
        isps = [
            su.FlexRequestISP(
                disposition="Requested", min_power=-9000, max_power=-3000, start=start, duration=2
            ),
            su.FlexRequestISP(
                disposition="Available", min_power=-9000, max_power=2000, start=start - 4, duration=4
            ),
            su.FlexRequestISP(
                disposition="Available", min_power=-9000, max_power=2000, start=start + 2, duration=4
            ),
        ]
        return su.FlexRequest(**flex, isps=isps, expiration_date_time="2026-02-10T12:20:00+01:00", **fields)

    async def talk():
        async with serving(street, tmp_path, f"http://127.0.0.1:{port}{listener.PATH}") as exchange:
            dso.agr_url = exchange.url
            await say(su.TestMessage(), su.TestMessageResponse)
            _, first = await say(asked := request(70, revision=1), su.FlexRequestResponse, su.FlexOffer)
            await say(su.FlexOfferResponse(flex_offer_message_id=first.message_id))
            revised = request(51, revision=2, conversation_id=asked.conversation_id)
            revocation, offered = await say(revised, su.FlexOfferRevocation, su.FlexOffer)
            assert revocation.flex_offer_message_id == first.message_id
            await say(su.FlexOfferRevocationResponse(flex_offer_revocation_message_id=revocation.message_id))
            await say(su.FlexOfferResponse(flex_offer_message_id=offered.message_id))

            (option,) = offered.offer_options
            isps = [su.FlexOrderISP(power=isp.power, start=isp.start) for isp in option.isps]
            terms = {"price": option.price, "currency": "EUR", "order_reference": "A-1"}
            order = su.FlexOrder(**flex, isps=isps, flex_offer_message_id=offered.message_id, **terms)
            response, prognosis = await say(order, su.FlexOrderResponse, su.DPrognosis)
            assert (response.result, prognosis.isps[50].power) == ("Accepted", 6000)
            await say(su.DPrognosisResponse(d_prognosis_message_id=prognosis.message_id))
            assert (await say(order, su.FlexOrderResponse))[0].rejection_reason == "Already Submitted"

            street.run(65 * 60, 60)
            powers = {"baseline_power": 9000, "ordered_flex_power": -3000, "delivered_flex_power": -3000}
            item = su.FlexOrderSettlement(
                isps=[su.FlexOrderSettlementISP(start=51, duration=2, actual_power=5990, **powers)],
                order_reference="A-1",
                period=today,
                congestion_point=POINT,
                price=option.price,
                net_settlement=option.price,
            )
            period = su.ContractSettlementPeriod(
                period=today, isps=[su.ContractSettlementISP(start=1, reserved_power=0)]
            )
            settlement = su.FlexSettlement(
                flex_order_settlements=[item],
                contract_settlements=[su.ContractSettlement(periods=[period])],
                period_start=today,
                period_end=today,
                currency="EUR",
            )
            (response,) = await say(settlement, su.FlexSettlementResponse)
            assert response.flex_order_settlement_statuses[0].disposition == "Accepted"
            assert [entry["eur"] for entry in revenue(street.books, street.zone)] == [float(option.price)]

            dso.signing_key = secret_of(AGR_KEY)
            with pytest.raises(ClientTransportException, match="HTTP 401"):
                await say(su.TestMessage())

    with dso:
        asyncio.run(talk())
    letters = Mail(street.books).latest(100)
    for letter in letters:
        check_schema(letter.sealed)
    answered = {letter.kind for letter in letters if (letter.way, letter.state) == ("out", "accepted")}
    assert answered == {"D-Prognosis", "FlexOffer", "FlexOfferRevocation"}


def test_what_http_refuses_over_tls(tmp_path, monkeypatch):
    street, authority, trusting = Street(), trustme.CA(), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    authority.configure_trust(trusting)
    good = seal(street.request(), "DSO", DSO_KEY)

    async def in_chunks():
        yield good

    async def talk():
        async with (
            operator() as (url, posts, _),
            serving(street, tmp_path, url + "uftp", tls_cert_file="tls.pem") as exchange,
            ClientSession() as session,
        ):

            async def status(body, headers=XML):
                async with session.post(exchange.url, data=body, headers=headers, ssl=trusting) as reply:
                    return reply.status

            assert await status(seal(street.request(), "DSO", AGR_KEY)) == 401
            assert await status(good.replace(b"<Signed", b'<!DOCTYPE a [<!ENTITY b "c">]><Signed')) == 400
            assert await status(good, {"Content-Type": "application/json"}) == 400
            assert await status(good, {"Content-Type": "text/xml; charset=utf-16"}) == 400
            assert await status(in_chunks()) == 411
            assert await status(io.BytesIO(good + b" " * MAX_BYTES)) == 413
            for state in "leads", "ready":
                setattr(street, state, False)
                assert await status(good) == 503
                setattr(street, state, True)
            monkeypatch.setattr(listener, "MESSAGES_EACH_MINUTE", 8)
            assert (await status(good), posts) == (429, [])
            street.run(60, 60)
            assert await status(good) == 200
            await until(lambda: len(posts) == 2)

            street.books.sql("PRAGMA query_only = ON")
            assert await status(seal(street.request(), "DSO", DSO_KEY)) == 503
            with pytest.raises(sqlite3.Error):
                await exchange.task

    asyncio.run(talk())


def test_messages_are_tried_again_in_their_order_and_a_refusal_is_an_alarm(tmp_path):
    street = Street(tmp_path / "state")
    street.post(street.request())

    async def talk():
        async with (
            operator(503, 404, 307, 429, 200, 400) as (url, posts, _),
            serving(street, tmp_path, url + "uftp"),
        ):
            await until(lambda: [each.state for each in Mail(street.books).undelivered(9)] == ["failed"])
            assert [kind for kind, _ in posts] == ["FlexRequestResponse"] * 5 + ["FlexOffer"]
            street.run(60, 60)
            assert "HTTP 400" in (await until(street.uftp_alarms))[f"refused:{DSO}"]
            assert Mail(street.books).send_again(street.time) == 1
            await until(lambda: not Mail(street.books).undelivered(9))
            street.run(60, 60)
            await until(lambda: not street.uftp_alarms())

    asyncio.run(talk())


def test_a_message_that_always_trips_the_operators_server_does_not_hold_up_the_rest(tmp_path):
    street = Street()
    street.post(street.request())

    async def talk():
        async with operator(500, 500, 200, 500) as (url, posts, _), serving(street, tmp_path, url + "uftp"):
            await until(lambda: not Mail(street.books).undelivered(9))
        response = ["FlexRequestResponse"] * 2
        assert [kind for kind, _ in posts] == [*response, "FlexOffer", *response]

    asyncio.run(talk())


def test_a_fault_in_trading_is_an_alarm_and_leaves_the_pool_and_its_books_whole(tmp_path, monkeypatch):
    street = Street()
    order = street.order_of(street.offered())

    async def talk():
        async with (
            operator() as (url, _, _),
            serving(street, tmp_path, url + "uftp") as exchange,
            ClientSession() as session,
        ):

            async def status():
                async with session.post(exchange.url, data=seal(order, "DSO", DSO_KEY), headers=XML) as reply:
                    return reply.status

            with monkeypatch.context() as broken:
                broken.setattr(Seller, "_sale", lambda *_: 1 / 0)
                assert (await status(), street.standing()["orders"]) == (500, [])
                street.run(60, 60)
                await until(lambda: "ZeroDivisionError" in street.uftp_alarms().get("fault:street", ""))
            assert await status() == 200
            assert [each["state"] for each in street.standing()["orders"]] == ["entered"]
            assert (street.uftp_alarms(), exchange.task.done()) == ({}, False)

    asyncio.run(talk())


def test_a_token_is_fetched_kept_and_renewed(tmp_path):
    street = Street()
    street.post(street.request())

    async def talk():
        async with operator(200, 401) as (url, posts, tokens):
            oauth = {"url": url + "token", "client_id": "pool", "client_secret": "s&cret"}
            async with serving(street, tmp_path, url + "uftp", oauth):
                await until(lambda: not Mail(street.books).undelivered(9))
        assert [token for _, token in posts] == ["Bearer t1", "Bearer t1", "Bearer t2"]
        assert (
            tokens
            == [{"grant_type": "client_credentials", "client_id": "pool", "client_secret": "s&cret"}] * 2
        )

    asyncio.run(talk())


def test_the_running_pool_sends_after_a_kill_what_it_had_stored(tmp_path, broker, peer, cleanup):
    import shapeshifter_uftp as su
    from shapeshifter_uftp.exceptions import ClientTransportException
    from xsdata.models.datatype import XmlDate

    dso = shapeshifter(port := free_port())
    save_key(tmp_path / "uftp.key", AGR_KEY)
    more = tomlkit.dumps(tables(f"http://127.0.0.1:{port}{listener.PATH}", unsolicited_limits=True))
    online = {"online": True, "version": "2", "participating": True, "faults": []}
    peer.publish("osb/v1/street-1/status", online, retain=True)
    peer.publish("osb/v1/street-1/offer", offer(time.time(), baseline_w=3000, slots=192), retain=True)

    def start():
        running = Aggregator(tmp_path, f'url = "{broker.url}"', more=more)
        cleanup(lambda: print(running.log))
        cleanup(running.kill)
        dso.agr_url = wait_for(lambda: re.search(r"UFTP is at (\S+)", running.log), "the listener")[1]
        return running

    running, statuses = start(), []
    tomorrow = XmlDate.from_date(day_of(time.time(), ZoneInfo("Europe/Amsterdam")) + timedelta(1))
    flex = {
        "isp_duration": "PT15M",
        "time_zone": "Europe/Amsterdam",
        "period": tomorrow,
        "congestion_point": POINT,
    }
    isps = [su.FlexOrderISP(power=2000, start=9)]
    order = su.FlexOrder(**flex, isps=isps, unsolicited=True, price=0, currency="EUR", order_reference="A-1")

    def taken():
        peer.publish("osb/v1/street-1/telemetry", CappedHome().telemetry(time.time()))
        try:
            dso.agr_client(AGR).send_flex_order(order)
        except ClientTransportException as refusal:
            statuses.append(refusal.response.status_code)
            return time.sleep(0.3)
        return True

    wait_for(taken, "the pool to hear its homes")
    assert set(statuses) <= {503}
    assert (
        peer.latest("osb/v1/street-1/command", lambda command: command["type"] == "cap")["max_import_w"]
        == 2000
    )
    running.kill()
    with closing(Books(tmp_path / "state")) as books:
        stored = [letter.id for letter in Mail(books).waiting(DSO)]
    with dso:
        start()
        wait_for(lambda: len(dso.heard) >= len(stored), "the stored messages")
    assert {each.message_id for each in dso.heard} >= set(stored)
    assert [each.result for each in dso.heard if isinstance(each, su.FlexOrderResponse)] == ["Accepted"]
