"""The AGR between a listener, a clock and the grid operators' servers."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from contextlib import suppress

from aiohttp import ClientSession, ClientTimeout, DummyCookieJar, TCPConnector

from aggregator.books import Books
from aggregator.controller import PoolController
from aggregator.settings.uftp import Operator, Uftp
from aggregator.uftp.agr import Agr
from aggregator.uftp.codec import BadMessageError
from aggregator.uftp.courier import Courier
from aggregator.uftp.listener import Listener, tls_context
from aggregator.uftp.mail import DELIVERED, WAITING, Letter, Mail
from aggregator.uftp.sealing import load_key
from common.backoff import Backoff
from common.clock import Clock
from common.errors import BadInputError

POST_S = 20
LOOK_S = 1  # for messages that a terminal has put in the books
TRIPPED = "HTTP 500"  # A proxy whose server is away gives another status.

log = logging.getLogger(__name__)


class Exchange:
    """`leader` gives the controller where this process has it. `ready` says that it hears the homes."""

    def __init__(
        self,
        settings: Uftp,
        books: Books,
        clock: Clock,
        leader: Callable[[], PoolController | None],
        ready: Callable[[], bool],
    ) -> None:
        self._settings, self._books, self._clock = settings, books, clock
        self._leader, self._ready = leader, ready
        self._key, self._tls = load_key(settings.key_file), tls_context(settings)
        try:
            self._trusted = ssl.create_default_context(cafile=settings.ca_file)
        except OSError:
            raise BadInputError(
                f"uftp.ca_file: {settings.ca_file}: cannot be read as PEM certificates"
            ) from None
        self._agr: Agr | None = None
        self._news = {operator.domain: asyncio.Event() for operator in settings.operators}
        self._failures = asyncio.Queue[Exception]()
        self.url = ""

    def _at_work(self) -> Agr | None:
        if not (controller := self._leader()) or not self._ready():
            return None
        if not self._agr or self._agr.controller is not controller:
            self._agr = Agr(controller, self._key)
        return self._agr

    async def run(self) -> None:
        listener, connector = Listener(self._receive, self._clock.monotonic), TCPConnector(ssl=self._trusted)
        timeout = ClientTimeout(POST_S)
        async with (
            ClientSession(connector=connector, timeout=timeout, cookie_jar=DummyCookieJar()) as session,
            listener.open(*self._settings.address, self._tls) as self.url,
        ):
            log.info("UFTP is at %s", self.url)
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._step())
                    tasks.create_task(self._end_on_failure())
                    for operator in self._settings.operators:
                        tasks.create_task(self._deliver(operator, Courier(session, operator)))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    def _receive(self, sealed: bytes) -> None:
        # The sender tries again after a 503. A rejection would be final.
        if not (agr := self._at_work()):
            raise BadMessageError("this process does not lead the pool, or has yet to hear its homes", 503)
        try:
            agr.receive(sealed, self._clock.now())
            self._commit()
        except self._books.engine.failure as error:
            self._failures.put_nowait(error)
            raise BadMessageError("the books cannot be written", 503) from None
        except BadMessageError:
            raise
        except Exception:
            log.exception("a UFTP message has met a fault")
            self._commit()  # Each change is whole, and the terminal must not find the books locked.
            raise BadMessageError("it has met a fault in the aggregator", 500) from None

    async def _end_on_failure(self) -> None:
        """The controller may hold an order that the books lack, so the pool has to start afresh."""
        raise await self._failures.get()

    def _commit(self) -> None:
        self._books.commit()
        for news in self._news.values():
            news.set()

    async def _step(self) -> None:
        while True:
            if agr := self._at_work():
                try:
                    agr.step(self._clock.now(), most=1)  # so that no setpoint waits for them all
                except self._books.engine.failure:
                    raise
                except Exception:  # Its cause may be in the books, and would then end every restart too.
                    log.exception("a congestion point has met a fault")
                self._commit()
            await asyncio.sleep(self._clock.tick_s / 2)

    async def _deliver(self, operator: Operator, courier: Courier) -> None:
        mail, news, backoff = Mail(self._books), self._news[operator.domain], Backoff()
        while True:
            news.clear()
            if not (letters := mail.waiting(operator.domain) if self._leader() else []):
                with suppress(TimeoutError):
                    async with asyncio.timeout(LOOK_S):
                        await news.wait()
                continue
            states = await self._post_in_turn(letters, courier)
            if DELIVERED in states:
                backoff = Backoff()
            if WAITING in states:
                await backoff.wait()

    async def _post_in_turn(self, letters: list[Letter], courier: Courier) -> set[str]:
        """In order, so that an offer does not overtake the prognosis that it names. Gives their states.

        Only a message over which the operator's server has tripped twice is passed, or it would hold up all.
        """
        states = set[str]()
        for letter in letters:
            if not self._leader():
                break
            state, remark = await courier.post(letter.sealed)
            states.add(state)
            if (state, remark) != (WAITING, letter.remark):
                Mail(self._books).mark(letter, state, remark)
                self._books.commit()
                if state != DELIVERED:
                    log.warning("a %s has not reached %s: %s", letter.kind, letter.peer, remark)
            if state == WAITING and not remark == letter.remark == TRIPPED:
                break
        return states
