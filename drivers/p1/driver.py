"""A smart meter's P1 port, on a serial cable or through a TCP bridge."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, closing
from pathlib import Path
from typing import Literal

from pydantic import field_validator

from drivers.driver import DriverError, DriverSettings
from drivers.p1.telegram import Stream, Telegram
from drivers.part import Part
from drivers.ports import Port

# The slowest meters send every 10 s.
SILENT_AFTER_S = 25.0
BAUDS = (115_200, 9600)  # DSMR 4 on, and before
NOISE_BYTES = 3000  # more than two telegrams


class P1Settings(DriverSettings):
    url: str
    baud: Literal[115_200, 9600] | None = None  # tried in turn if not given

    @field_validator("url")
    @classmethod
    def _a_port(cls, url: str) -> str:
        Port.of(url, ["tcp"], 2001)
        return url

    def line(self) -> Port:
        return Port.of(self.url, ["tcp"], 2001)

    def describe(self) -> str:
        return f"P1 port at {self.line()}"

    def device_files(self) -> list[Path]:
        return self.line().files

    @classmethod
    async def serve(cls, parts: Sequence[Part["P1Settings"]]) -> None:
        async with aclosing(parts[0].settings.telegrams()) as telegrams:
            async for telegram in telegrams:
                for part in parts:
                    part.report({"power_w": telegram.power_w, **telegram.currents})

    async def telegrams(self) -> AsyncGenerator[Telegram]:
        """Ends with a `DriverError` when the port fails or stays without a sound telegram."""
        port, problems = self.line(), []
        for baud in BAUDS if port.scheme == "serial" and not self.baud else [self.baud or BAUDS[0]]:
            working, stream = False, Stream()
            try:
                async with _opened(port, baud) as reader:
                    while True:
                        for telegram in await _next(reader, stream):
                            working = True
                            yield telegram
            except OSError as error:
                raise port.failure(error) from None
            except DriverError as problem:
                problems.append(problem)
                if working:
                    break
        raise DriverError(f"{port}: {problems[-1]}")


async def _next(reader: asyncio.StreamReader, stream: Stream) -> list[Telegram]:
    received, damaged = 0, stream.damaged
    try:
        async with asyncio.timeout(SILENT_AFTER_S):
            while received < NOISE_BYTES * (1 + 4 * (stream.damaged > damaged)):
                if not (data := await reader.read(4096)):
                    raise DriverError("the connection was closed; check the cable or the bridge")
                if telegrams := stream.feed(data):
                    return telegrams
                received += len(data)
    except TimeoutError:
        pass
    if stream.damaged > damaged:
        raise DriverError("telegrams arrive damaged; try a shorter or better cable")
    if received:
        raise DriverError(
            "sends no DSMR telegrams; check that the cable inverts the signal, and the baud rate"
        )
    raise DriverError("is silent; check the cable, and ask the grid operator whether the port is enabled")


@asynccontextmanager
async def _opened(port: Port, baud: int) -> AsyncIterator[asyncio.StreamReader]:
    if port.scheme != "serial":
        async with asyncio.timeout(10):
            reader, writer = await asyncio.open_connection(port.place, port.number)
        with closing(writer):
            yield reader
        return

    import serial

    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()

    def readable() -> None:
        try:
            if data := os.read(cable.fileno(), 4096):
                reader.feed_data(data)
                return
        except BlockingIOError:
            return
        except OSError:
            pass  # unplugged
        loop.remove_reader(cable.fileno())
        reader.feed_eof()

    with serial.Serial(port.place, baud, timeout=0, exclusive=True) as cable:
        loop.add_reader(cable.fileno(), readable)
        try:
            yield reader
        finally:
            loop.remove_reader(cable.fileno())
