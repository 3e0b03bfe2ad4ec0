"""Serves a profile's registers, records what is written to them, and runs the real driver against that."""

# ruff: noqa: A002

import asyncio
import base64
import re
import struct
import tomllib
from collections import defaultdict
from pathlib import Path

from aiohttp import web
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.http.profile import BUILT_IN as OVER_HTTP
from drivers.modbus.profile import BUILT_IN as OVER_MODBUS
from drivers.profiles.sequencer import Sequencer
from tests.support.drivers import Background, device
from tests.support.processes import free_port

_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
}
_MANUAL = (Path(__file__).parents[2] / "docs/profiles.md").read_text()
HYBRID, PLUG_IN = re.findall(r"(?s)```toml\n(name = .*?)```", _MANUAL)  # the manual's two examples


def words(value, type="uint16", low_word_first=False):
    packed = struct.pack(">" + _FORMATS[type], value)
    return list(struct.unpack(f">{len(packed) // 2}H", packed))[:: -1 if low_word_first else 1]


def at(address, value, type="uint16", low_word_first=False):
    """Words by address."""
    return dict(enumerate(words(value, type, low_word_first), address))


class Inverter(Background):
    """A Modbus device with two tables of words by address. A word that is not given is 0.

    `writes` has (function, address, words) for each write that it took; `reads` (function, address, count).
    It refuses the addresses in `unreadable` and `read_only`, and one word by a function in `lacks`.
    `on_write` is called before each write, and may give an exception code. With `others`, further units
    have tables of their own, as {unit: {"holding": ..., "input": ...}}.
    """

    def __init__(self, holding=(), input=(), unit=1, others=()):
        super().__init__()
        given = {unit: {"holding": holding, "input": input}, **dict(others)}
        self.units = {
            number: {table: defaultdict(int, tables.get(table, ())) for table in ("holding", "input")}
            for number, tables in given.items()
        }
        self.holding, self.input = self.units[unit].values()
        self.writes, self.reads, self.unreadable, self.read_only, self.lacks = [], [], set(), set(), set()
        self.on_write, self.answer_in_s, self.connections = lambda *write: None, 0, []
        self.port = free_port()
        self.url = f"tcp://127.0.0.1:{self.port}"
        self.start()

    def _device(self, unit):
        async def access(function, start, address, count, registers, written):
            span, table = (
                range(address, address + count),
                self.units[unit]["input" if function == 4 else "holding"],
            )
            if function == 6 and not written:  # pymodbus reads back what it has just written
                return None
            await asyncio.sleep(self.answer_in_s)
            if not written:
                self.reads.append((function, address, count))
                registers[address - start : address - start + count] = [table.get(each, 0) for each in span]
                return ExcCodes.ILLEGAL_ADDRESS if self.unreadable & set(span) else None
            if function in self.lacks and count == 1:
                return ExcCodes.ILLEGAL_FUNCTION
            if self.read_only & set(span):
                return ExcCodes.ILLEGAL_ADDRESS
            if refusal := self.on_write(function, address, list(written)):
                return refusal
            self.writes.append((function, address, list(written)))
            table.update(zip(span, written, strict=True))
            return None

        return SimDevice(unit, [SimData(0, count=2**16, datatype=DataType.REGISTERS)], action=access)

    def start(self):
        async def serve():
            devices, address = [self._device(unit) for unit in self.units], ("127.0.0.1", self.port)
            self._server = ModbusTcpServer(devices, address=address, trace_connect=self.connections.append)
            await self._server.serve_forever(background=True)

        self.wait(serve())

    def stop(self):
        self.wait(self._server.shutdown())

    def close(self):
        self.stop()
        super().close()


class WebDevice(Background):
    """Gives `documents[address]` as JSON. `writes` has (address, body) for each POST.

    A POST is merged into the document at its address, if there is one, and gets `answer`.
    """

    def __init__(self, documents, login=None, answer=None):
        super().__init__()
        self.documents, self.login, self.answer = documents, login, answer or {"status": "ok"}
        self.writes, self.reads, self.instead, self.port = [], [], None, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.wait(self._start())

    async def _start(self):
        app = web.Application()
        app.router.add_route("*", "/{any:.*}", self._handle)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _handle(self, request):
        if self.instead:
            return await self.instead(request)
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if self.login and (scheme, base64.b64decode(token).decode()) != ("Basic", ":".join(self.login)):
            return web.Response(status=401)
        if request.method == "POST":
            self.writes.append((request.path, body := await request.json()))
            self.documents.get(request.path, {}).update(body)
            return web.json_response(self.answer)
        self.reads.append(request.path)
        return (
            web.json_response(self.documents[request.path])
            if request.path in self.documents
            else web.Response(status=404)
        )

    def close(self):
        self.wait(self._runner.cleanup())
        super().close()


class Bench:
    """A profile, its device and the driver. A pause is only noted, in `writes`, as ("pause", seconds)."""

    def __init__(self, folder, run_drivers, cleanup, monkeypatch):
        self._folder, self._run_drivers, self._cleanup = folder, run_drivers, cleanup

        async def noted(_, seconds, releasing):
            self.device.writes.append(("pause", seconds))
            return True

        monkeypatch.setattr(Sequencer, "pause", noted)

    def modbus(self, profile, holding=(), input=(), others=(), repeat_s=None):
        """`profile` is a shipped one's name, or a profile's text. Its unit is served."""
        unit = self._save(profile, OVER_MODBUS, repeat_s).get("modbus", {}).get("unit", 1)
        return self._serve("modbus", Inverter(holding, input, unit, others))

    def http(self, profile, documents, login=None, answer=None, repeat_s=None):
        self._save(profile, OVER_HTTP, repeat_s)
        return self._serve("http", WebDevice(documents, login, answer))

    def driver(self, more=""):
        if login := getattr(self.device, "login", None):
            more += ', username = "{}", password = "{}"'.format(*login)
        keys = f'type = "{self._type}", url = "{self.device.url}", profile = "profile.toml", every_s = 0.1'
        return f"{{ {keys}{more} }}"

    def run(self, *kinds, settings="", driver="", saved=None):
        """Each device is named after its kind. `settings` are its lines; `driver` is as ", unit = 2"."""
        tables = [device(kind, kind, self.driver(driver), settings) for kind in kinds]
        if "hvac" in kinds:
            tables.append('\n[devices.room]\nkind = "room_sensor"\n')
        self.running = self._run_drivers(*tables, saved=saved)
        return self.running

    def writes_for(self, kind, **command):
        """What one command writes."""
        done = len(self.device.writes)
        self.running.write(kind, **command)
        return self.device.writes[done:]

    def _save(self, profile, shipped, repeat_s):
        text = shipped[profile].read_text() if profile in shipped else profile
        text = re.sub(r"(?m)^(connect_delay_s|request_gap_s) *= *[\d.]+", r"\1 = 0", text)
        if repeat_s:
            text = re.sub(r"(?m)^repeat_s *= *[\d._]+", f"repeat_s = {repeat_s}", text)
        (self._folder / "profile.toml").write_text(text)
        return tomllib.loads(text)

    def _serve(self, driver_type, served):
        self._type, self.device = driver_type, served
        self._cleanup(served.close)
        return served
