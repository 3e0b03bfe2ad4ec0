"""Against a local server that answers as each service does."""

import asyncio
import json
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest
from aiohttp import web

from agent.feeds.fetching import PriceFeed, WeatherFeed
from agent.feeds.sources import PriceSource, WeatherSource, read_weather
from common.clock import Clock
from local_control.preferences.tariff import Tariff
from local_control.vocabulary import iso
from tests.support.bench import CONFIG, DAY_S, HOUR_S, START
from tests.support.drivers import Background, public_data
from tests.support.mqtt_home import PREFIX, MqttHome, config
from tests.support.prices import entsoe_document, entsoe_series, omie

HOME = replace(CONFIG.home, tariff=Tariff(levy_eur_kwh=0.1, vat=0.2))


class Services(Background):
    def __init__(self):
        super().__init__()
        self.asked, self.refusal, self.now = [], None, START
        self.lacks, self.absent = lambda query: False, {"status": 404}
        self.sequence = lambda: None
        application = web.Application()
        application.router.add_get("/", self._answer)
        self._runner = web.AppRunner(application)
        self.wait(self._runner.setup())
        self.wait(web.TCPSite(self._runner, "127.0.0.1", 0).start())
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}/"

    async def _answer(self, request):
        query = request.query
        self.asked.append((self.now, dict(query)))
        if self.refusal:
            return web.Response(**self.refusal)
        if self.lacks(query):
            return web.Response(**self.absent)
        if "bzn" in query:
            times = list(range(int(query["start"]), int(query["end"]), 900))
            return web.json_response(
                {"unix_seconds": times, "price": [100 + 400 * (t // 3600 % 2) for t in times]}
            )
        if "filename" in query:
            return web.Response(
                text=omie(time.strptime(query["filename"][:-2], "marginalpdbc_%Y%m%d")[:3], [100] * 96)
            )
        if "documentType" in query:
            start, end = (
                iso(datetime.strptime(query[key] + "Z", "%Y%m%d%H%M%z").timestamp())
                for key in ("periodStart", "periodEnd")
            )
            prices = {1: 72 if self.sequence() == 2 else 100}
            series = entsoe_series((start, end, "PT15M", prices), sequence=self.sequence())
            return web.Response(text=entsoe_document(series))
        hours = [int(self.now // DAY_S * DAY_S) + HOUR_S * n for n in range(72)]
        return web.json_response(
            {"hourly": {"time": hours, "temperature_2m": [4, 6] * 36, "shortwave_radiation": [0, 100] * 36}}
        )

    def close(self):
        self.wait(self._runner.cleanup())
        super().close()


@pytest.fixture
def services(cleanup):
    services = Services()
    cleanup(services.close)
    return services


def run(feed, services, hours):
    """On a clock that gains a minute whenever it is read."""
    told, saved, end = [], {}, services.now + hours * HOUR_S

    class Hurried(Clock):
        tick_s = 0

        def now(self):
            services.now += 60
            if services.now > end:
                raise TimeoutError
            return services.now

    def tell(news, record):
        told.extend(news)
        saved[record.key] = json.loads(json.dumps(record.value))

    with pytest.raises(TimeoutError):
        asyncio.run(feed.run(Hurried(), tell))
    return told, saved


@pytest.mark.parametrize(
    "source",
    [
        {"source": "Energy-Charts", "zone": "nl"},
        {"source": "entsoe", "zone": "NL", "token": "secret"},
        {"source": "omie", "zone": "ES"},
    ],
)
def test_each_day_is_fetched_once_when_it_is_published_and_a_restart_asks_nothing(services, source):
    source = PriceSource(**source, url=services.url)
    told, saved = run(PriceFeed(HOME, {}, source), services, 36)
    assert [iso(news.start.timestamp()) for news in told] == [
        f"2026-02-{day:02}T23:00:00Z" for day in (9, 10, 11)
    ]
    assert (min(told[0].buy_eur_kwh), min(told[0].sell_eur_kwh)) == pytest.approx((0.24, 0.1))
    assert [datetime.fromtimestamp(when, UTC).hour for when, _ in services.asked] == [3, 12, 12]

    again, _ = run(PriceFeed(HOME, saved, source), services, 2)
    assert (again, len(services.asked)) == (told[1:], 3)


def days_of(told):
    return [(news.start + timedelta(hours=1)).day for news in told]


def test_another_auction_is_not_kept_and_the_day_is_asked_for_again(services):
    services.sequence = lambda: 2 if services.now < START + HOUR_S else 1
    feed = PriceFeed(HOME, {}, PriceSource(source="entsoe", zone="DE-LU", token="secret", url=services.url))
    assert run(feed, services, 0.9)[0] == []
    assert "another auction" in feed.fault
    (news,), _ = run(feed, services, 1)
    assert (set(news.sell_eur_kwh), feed.fault) == ({0.1}, None)


@pytest.mark.parametrize("version", [".2", ".3"])
@pytest.mark.parametrize(
    "absent", [{"status": 404}, {"status": 302}, {"text": ""}, {"text": "<!DOCTYPE html><p>No existe"}]
)
def test_a_later_version_of_omies_file_is_found(services, absent, version):
    services.lacks, services.absent = lambda query: not query["filename"].endswith(version), absent
    told, _ = run(
        PriceFeed(HOME, {}, PriceSource(source="omie", zone="ES", url=services.url)), services, 0.05
    )
    assert days_of(told) == [10]


@pytest.mark.parametrize("status", [429, 503])
def test_a_service_in_trouble_is_not_asked_for_other_versions(services, status):
    services.refusal = {"status": status}
    run(PriceFeed(HOME, {}, PriceSource(source="omie", zone="ES", url=services.url)), services, 0.05)
    assert len(services.asked) == 1


@pytest.mark.parametrize("late_s", [0, 600])
@pytest.mark.parametrize(
    ("source", "today"),
    [
        ({"source": "energy-charts", "zone": "NL"}, "1770678000"),
        ({"source": "entsoe", "zone": "NL", "token": "secret"}, "202602092300"),
        ({"source": "omie", "zone": "ES"}, "20260210"),
    ],
)
def test_a_missing_day_does_not_hold_up_the_next(services, source, today, late_s):
    feed = PriceFeed(HOME, {}, PriceSource(**source, url=services.url))
    published = START // DAY_S * DAY_S + 12 * HOUR_S + feed.spread_s + late_s
    services.lacks = lambda query: services.now < published or today in " ".join(query.values())
    told, _ = run(feed, services, (published + late_s + 120 - START) / HOUR_S)
    assert days_of(told) == [11]
    assert run(feed, services, 1)[0] == told
    assert "2026-02-10" in feed.fault
    services.lacks = lambda query: False
    assert days_of(run(feed, services, 1.1)[0]) == [11, 10]


def test_a_refusal_is_retried_ever_more_slowly_and_shown_without_the_token(services, caplog):
    caplog.set_level("INFO", "agent")
    services.refusal = {"status": 401}
    feed = PriceFeed(HOME, {}, PriceSource(source="entsoe", zone="NL", token="secret", url=services.url))
    run(feed, services, 4)
    assert [(b - a) / 60 for (a, _), (b, _) in pairwise(services.asked)] == [5, 10, 20, 40, 60, 60]
    assert feed.fault == "prices: entsoe answers with status 401; check the token"
    assert "401" in caplog.text
    assert "secret" not in caplog.text
    services.refusal = None
    assert len(run(feed, services, 1.1)[0]) == 1
    assert feed.fault is None


@pytest.mark.parametrize(
    ("refusal", "wait_s"),
    [
        ({"status": 429, "headers": {"Retry-After": "7200"}}, 7200),
        ({"status": 429}, 900),
        ({"text": "<html>"}, 300),
        ({"body": b"x" * 3_000_000}, 300),
    ],
)
def test_a_service_that_says_to_wait_or_talks_nonsense_is_left_in_peace(services, refusal, wait_s):
    services.refusal = refusal
    assert run(WeatherFeed(HOME, {}, WeatherSource(url=services.url)), services, 2.2)[0] == []
    assert services.asked[1][0] - services.asked[0][0] == wait_s


def test_weather_comes_every_three_hours_for_a_rounded_place(services):
    home = replace(HOME, place=replace(HOME.place, latitude=52.1234))
    told, _ = run(WeatherFeed(home, {}, WeatherSource(url=services.url)), services, 12)
    assert (len(told), services.asked[0][1]["latitude"]) == (4, "52.1")
    assert (told[0].outdoor_c[:2], told[0].irradiance_w_m2[:2]) == ([5, 5], [100, 0])


def test_a_published_forecast_with_local_times_is_read():
    weather = read_weather("file", public_data("files/weather/open-meteo-forecast.json").read_bytes())
    assert (iso(weather.start.timestamp()), len(weather.outdoor_c)) == ("2026-03-01T23:00:00Z", 71)
    assert 11 <= np.average(np.arange(24) + 0.5, weights=weather.irradiance_w_m2[:24]) <= 13.5


def test_fetched_prices_reach_the_offer_of_a_running_agent(services, broker, peer, start_agent, cleanup):
    cleanup(MqttHome(broker.port).close)
    start_agent(
        config(broker.url) + f'\n[prices]\nsource = "energy-charts"\nzone = "NL"\nurl = "{services.url}"\n'
    )
    offer = peer.latest(PREFIX + "offer", lambda offer: np.ptp(offer["baseline_w"]) > 5000)
    assert min(offer["baseline_w"]) < -2000
