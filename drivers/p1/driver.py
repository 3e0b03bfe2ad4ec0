"""A smart meter's P1 port, on a serial cable or through a TCP bridge."""

import asyncio
import os
import re
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, closing
from pathlib import Path
from typing import Literal

from pydantic import SecretStr, field_validator

from drivers.driver import DriverError, DriverSettings
from drivers.p1.frames import SMARTY_AUTHENTICATION_KEY, Receiver
from drivers.p1.telegram import Telegram
from drivers.part import Part
from drivers.ports import Port

# The slowest meters send every 10 s.
SILENT_AFTER_S = 25.0
BAUDS = (115_200, 9600)  # DSMR 4 on, and before
NOISE_BYTES = 3000  # more than two telegrams


class P1Settings(DriverSettings):
    url: str
    baud: Literal[115_200, 9600] | None = None  # tried in turn if not given
    key: SecretStr | None = None  # for a meter that encrypts
    authentication_key: SecretStr = SecretStr(SMARTY_AUTHENTICATION_KEY)

    @field_validator("key", "authentication_key")
    @classmethod
    def _a_key(cls, key: SecretStr) -> SecretStr:
        _key_bytes(key)
        return key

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
        key = None if self.key is None else _key_bytes(self.key)
        for baud in BAUDS if port.scheme == "serial" and not self.baud else [self.baud or BAUDS[0]]:
            working, stream = False, Receiver(key, _key_bytes(self.authentication_key))
            try:
                async with _opened(port, baud) as reader:
                    while True:
                        for telegram in await _next(reader, stream, working):
                            working = True
                            yield telegram
            except OSError as error:
                raise port.failure(error) from None
            except DriverError as problem:
                problems.append(problem)
                if working or stream.unreadable:
                    break
        raise DriverError(f"{port}: {problems[-1]}")


def _key_bytes(key: SecretStr) -> bytes:
    digits = re.sub(r"(?i)0x|[\s:,-]", "", key.get_secret_value())
    # Manuals often print the authentication key with the security byte, 30, before it.
    if not (found := re.fullmatch(r"(?:30)?([0-9A-Fa-f]{32})", digits)):
        raise ValueError("must be 32 hexadecimal digits, as the grid operator gives them")
    return bytes.fromhex(found[1])


async def _next(reader: asyncio.StreamReader, stream: Receiver, working: bool) -> list[Telegram]:
    received, damaged = 0, stream.damaged
    try:
        async with asyncio.timeout(SILENT_AFTER_S):
            while received < NOISE_BYTES * (1 + 4 * (stream.damaged > damaged)):
                if not (data := await reader.read(4096)):
                    raise DriverError("the connection was closed; check the cable or the bridge")
                if telegrams := stream.feed(data):
                    return telegrams
                if stream.unreadable and not working:  # Once it has worked, one odd frame is only damage.
                    break
                received += len(data)
    except TimeoutError:
        pass
    if stream.unreadable:
        raise DriverError(stream.unreadable)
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
