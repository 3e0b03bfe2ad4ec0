"""The real page over a pool of paper homes, whose time moves only when a test says so."""

import asyncio
import json
import threading
from contextlib import AsyncExitStack
from urllib.error import HTTPError
from urllib.request import Request

import pytest
from playwright.sync_api import expect

from aggregator import people
from aggregator.authority.register import found
from aggregator.page.api import application
from aggregator.service import Service
from aggregator.settings import OperatorWeb
from aggregator.settlement.upkeep import keep_up
from common import access
from common.clock import Clock
from common.web import listening
from tests.support.pool import NOON, PaperPool, ReportingHome
from tests.support.processes import fetch
from tests.support.uftp import Street


class PaperClock(Clock):
    def __init__(self, pool):
        self.now = lambda: pool.time


class Client:
    """A call gives the answer, or a refusal with its `status`."""

    def __init__(self, url, **headers):
        self.url, self.headers = url, headers

    def __call__(self, path, body=None, method=None):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        address = self.url + (path[1:] if path.startswith("/") else f"api/{path}")
        try:
            with fetch(Request(address, data, self.headers, method=method)) as reply:
                if cookie := reply.headers.get("Set-Cookie"):
                    self.headers["Cookie"] = cookie.partition(";")[0]
                text = reply.read().decode()
                return json.loads(text) if "json" in reply.headers.get("Content-Type", "") else text
        except HTTPError as refusal:
            return json.load(refusal) | {"status": refusal.status}


class Office:
    key, password = "k" * 24, "a long password"

    def __init__(self, folder, homes=("a", "b"), authority=True, time=NOON, street=None, **tables):
        """With `street`, the pool is one that sells to a grid operator, at a point with those settings."""
        self.folder, self.authority, self._stack = folder / "state", folder / "authority", AsyncExitStack()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        if authority:
            found(self.authority, "localhost", 8443, 8883, 365)
        self._await(self._open(homes, self.authority if authority else None, time, street, tables))
        self.program = self.client(Authorization=f"Bearer {self.key}")

    async def _open(self, homes, authority, time, street, tables):
        if street is None:
            homes = {name: ReportingHome() for name in homes}
            self.pool = pool = PaperPool(homes, self.folder, time, web={"api_key": self.key}, **tables)
            pool.run(8)
        else:
            self.pool = pool = Street(self.folder, time, **street)
        own = {"pool": pool.settings.pool.model_copy(update={"authority": authority})}
        settings = pool.settings.model_copy(update=own | {"web": OperatorWeb(api_key=self.key)})
        # The street plays the service's part towards the grid operator.
        self.service = Service(settings.model_copy(update={"uftp": None}), pool.books, PaperClock(pool))
        self.service.settings = settings
        self.lead(True)
        self._stack.callback(pool.books.close)
        made = application(self.service, access.Access(self.folder))
        self.url = await self._stack.enter_async_context(listening(made, "127.0.0.1", 0))

    def lead(self, leading):
        self.service._controller = self.pool.controller if leading else None

    def _await(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(120)

    def do(self, work):
        """On the thread that has the pool's books."""

        async def there():
            done = work(self.pool)
            self.pool.books.commit()
            return done

        return self._await(there())

    def client(self, **headers):
        return Client(self.url, **headers)

    def code_for(self, name):
        return self.do(lambda pool: people.add(pool.books, name, "root (terminal)", pool.time))

    def person(self, name="treasurer"):
        client = self.client()
        assert client("session", {"name": name, "password": self.password, "code": self.code_for(name)}) == ""
        return client

    def log(self, search=""):
        found = self.program(f"log?search={search}")["items"]
        return sorted((each["person"], each["action"], each["detail"]) for each in found)

    def deliver(self, boasting=()):
        """Each home delivers 500 Wh, but those that are `boasting` name a command that was never sent."""

        def work(pool):
            for name in boasting:
                pool.homes[name].falsify = lambda report: report | {"commands": ["<b>never</b>"]}
            pool.time += -pool.time % 900
            pool.restart()
            self.service.books = pool.books
            self._stack.callback(pool.books.close)
            self.lead(True)
            pool.deliver(up_w=2000 * len(pool.homes))
            pool.run(900, 60)
            pool.books.commit()
            keep_up(pool.books, pool.settings.pool.zone, pool.time)

        self.do(work)

    def close(self):
        self._await(self._stack.aclose())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


@pytest.fixture
def open_office(tmp_path, cleanup, monkeypatch):
    monkeypatch.setitem(access.SCRYPT, "p", 1)  # for speed

    def open_one(**options):
        cleanup((office := Office(tmp_path, **options)).close)
        return office

    return open_one


@pytest.fixture
def log_in(open_page):
    def as_person(office, name, width=360):
        page = open_page(office.url, width, timezone_id="America/Los_Angeles")
        login = {"Name": name, "Password": office.password, "One-time code": office.code_for(name)}
        for label, text in login.items():
            page.get_by_label(label, exact=True).fill(text)
        page.get_by_role("button", name="Log in", exact=True).click()
        expect(page.get_by_role("button", name="Log out")).to_be_visible()
        return page

    return as_person


@pytest.fixture
def office(database, open_office):
    return open_office()
