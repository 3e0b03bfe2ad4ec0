"""Asks each service only when it has something new, and remembers through a restart when to ask again."""

import asyncio
import logging
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from typing import Any

import aiohttp
import numpy as np
from pydantic import BaseModel

from agent.feeds.sources import MARKET_ZONE, PriceSource, Query, WeatherSource, midnight, read_weather
from common.clock import Clock
from common.errors import BadInputError
from local_control import __version__
from local_control.journal import Record
from local_control.kinds.home import Home
from local_control.messages import Prices, Weather
from local_control.vocabulary import SLOT_S, slot_of, utc

MAX_ANSWER_BYTES = 2 * 1024 * 1024
TIMEOUT_S = 30
FIRST_RETRY_S, LONGEST_RETRY_S, LONGEST_WAIT_S = 300, 3600, 86_400
SPREAD_S = 900  # so that a fleet does not ask in the same second
PUBLISHED_S = 13 * 3600  # tomorrow's prices, on the market's clock
WEATHER_EVERY_S = 3 * 3600
FAILURES_SHOWN = 3

log = logging.getLogger(__name__)


class FeedError(Exception):
    """A service gave no usable answer. `wait_s` is how long it has asked us to stay away."""

    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class AbsentError(FeedError):
    """The service works, and does not have what was asked for."""


class Cache(BaseModel):
    """What a feed stores, so that a restart does not make it ask again."""

    asked: str = ""  # of whom, so that another source starts afresh
    next_at: float = 0
    failures: int = 0
    days: dict[date, list[float]] = {}  # market prices by slot, in EUR/kWh


class Feed(ABC):
    """Fetches from one public service on a schedule, and backs off when that fails."""

    NAME: str

    def __init__(self, home: Home, saved: Mapping[str, Any], asked: str) -> None:
        self.home, self._key = home, f"feed:{self.NAME}"
        cache = Cache.model_validate(saved.get(self._key, {}))
        self.cache = cache if cache.asked == asked else Cache(asked=asked)
        self.spread_s = zlib.crc32(home.id.encode()) % SPREAD_S
        self.fault: str | None = None

    @abstractmethod
    async def fetch(self, time: float) -> list[Prices | Weather]:
        """Also sets when to ask next."""

    def cached(self) -> list[Prices | Weather]:
        return []

    def longest_retry_s(self, time: float) -> float:
        return LONGEST_RETRY_S

    async def run(self, clock: Clock, tell: Callable[[list[Prices | Weather], Record], None]) -> None:
        tell(self.cached(), self._record())
        while True:
            time, cache, news = clock.now(), self.cache, []
            if 0 < cache.next_at - time <= 2 * LONGEST_WAIT_S:
                await asyncio.sleep(clock.tick_s * 5)
                continue
            try:
                news = await self.fetch(time)
                cache.failures, self.fault = 0, None
            except (FeedError, BadInputError) as error:
                backed_off_s = min(FIRST_RETRY_S * 2 ** min(cache.failures, 10), self.longest_retry_s(time))
                cache.failures, cache.next_at = (
                    cache.failures + 1,
                    time + max(backed_off_s, getattr(error, "wait_s", 0)),
                )
                log.info("%s: %s; trying again in %d minutes", self.NAME, error, (cache.next_at - time) / 60)
                self.fault = f"{self.NAME}: {error}" if cache.failures >= FAILURES_SHOWN else None
            tell(news, self._record())

    def _record(self) -> Record:
        return Record("state", self._key, self.cache.model_dump(mode="json"))


class PriceFeed(Feed):
    NAME = "prices"

    def __init__(self, home: Home, saved: Mapping[str, Any], source: PriceSource) -> None:
        super().__init__(home, saved, f"{source.source} {source.area} {source.url}")
        self._source = source

    def cached(self) -> list[Prices | Weather]:
        return [self._retail(day) for day in self.cache.days]

    def longest_retry_s(self, time: float) -> float:
        """However long today has been missing, tomorrow is asked for on time, and again soon after."""
        late_s = time - self._published(_market_day(time) + timedelta(1))
        return min(-late_s if late_s < 0 else late_s + FIRST_RETRY_S, LONGEST_RETRY_S)

    async def fetch(self, time: float) -> list[Prices | Weather]:
        cache, today = self.cache, _market_day(time)
        cache.days = {day: prices for day, prices in cache.days.items() if 0 <= (day - today).days <= 1}
        lacking = [day for n in range(3) if (day := today + timedelta(n)) not in cache.days]
        failures = []
        for day in (day for day in lacking if time >= self._published(day)):
            try:
                cache.days[day], cache.next_at = await self._market(day), time + 60
                return [self._retail(day)]
            except FeedError as error:
                if error.wait_s:
                    raise
                failures.append(error)
        if failures:
            raise failures[0]
        cache.next_at = self._published(lacking[0])
        return []

    def _published(self, day: date) -> float:
        return midnight(day - timedelta(1)) + PUBLISHED_S + self.spread_s

    async def _market(self, day: date) -> list[float]:
        from agent.files.prices import by_slot, parse_prices
        from common.files.stamps import ReadingOptions

        name, first, causes = self._source.source, slot_of(midnight(day)), []
        for query in self._source.queries(day):
            try:
                prices = parse_prices(name, await _get(name, query), ReadingOptions(), area=self._source.area)
            except (AbsentError, BadInputError) as error:  # OMIE may say "no such file" with an empty one.
                causes.append(f"nothing for {day} yet: {error}")
                continue
            market = by_slot(prices, first, slot_of(midnight(day + timedelta(1))) - first)
            if not np.isnan(market).any() and np.abs(market).max() <= 50:
                return list(np.round(market, 6).tolist())
            causes.append(f"{name} does not have all of {day} yet")
        raise FeedError(causes[0])

    def _retail(self, day: date) -> Prices:
        buy, sell = self.home.tariff.retail(
            np.array(self.cache.days[day]), self.home.place, slot_of(midnight(day))
        )
        buy, sell = np.clip([buy, sell], -100, 100)
        return Prices(
            type="prices",
            id="feed",
            start=utc(midnight(day)),
            step_s=SLOT_S,
            buy_eur_kwh=buy.tolist(),
            sell_eur_kwh=sell.tolist(),
        )


class WeatherFeed(Feed):
    NAME = "weather"

    def __init__(self, home: Home, saved: Mapping[str, Any], source: WeatherSource) -> None:
        super().__init__(home, saved, f"{home.place.latitude:.1f} {home.place.longitude:.1f} {source.url}")
        self._source = source

    async def fetch(self, time: float) -> list[Prices | Weather]:
        name = self._source.source
        weather = read_weather(name, await _get(name, self._source.query(self.home.place)))
        self.cache.next_at = time + WEATHER_EVERY_S + self.spread_s
        return [weather]


def _market_day(time: float) -> date:
    return datetime.fromtimestamp(time, MARKET_ZONE).date()


async def _get(name: str, query: Query) -> bytes:
    """No error repeats the address, which may hold a token."""
    timeout, agent = aiohttp.ClientTimeout(TIMEOUT_S), {"User-Agent": f"osb-agent/{__version__}"}
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, headers=agent) as session,
            session.get(query[0], params=query[1], allow_redirects=False) as reply,
        ):
            if reply.status != 200:
                wait = reply.headers.get("Retry-After", "")
                # ENTSO-E bars for ten minutes, and does not say so.
                wait_s = int(wait[:9]) if wait.isdecimal() else 900 * (reply.status == 429)
                hint = "; check the token" if reply.status in (401, 403) else ""
                absent = reply.status < 500 and not (hint or wait_s)
                raise (AbsentError if absent else FeedError)(
                    f"{name} answers with status {reply.status}{hint}", min(wait_s, LONGEST_WAIT_S)
                )
            data = b""
            async for piece in reply.content.iter_chunked(65_536):
                if len(data := data + piece) > MAX_ANSWER_BYTES:
                    raise FeedError(f"{name} sends more than the limit of {MAX_ANSWER_BYTES} bytes")
            return data
    except (aiohttp.ClientError, TimeoutError) as error:
        raise FeedError(f"{name} cannot be reached ({type(error).__name__}); check the network") from None
