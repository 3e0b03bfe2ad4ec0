"""One Modbus connection, shared by the devices on it. pymodbus's errors end here."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
    suppress,
)
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ConnectionException, ModbusException

from drivers.driver import DriverError
from drivers.modbus.registers import Table
from drivers.ports import Port
from drivers.profiles.steering import RefusedError as RefusedError
from drivers.profiles.steering import UnitError as UnitError
from drivers.profiles.turns import Turns

WRITE_ONE, WRITE_MANY = 6, 16
_REFUSALS = {1: "it lacks that function", 2: "it has no such register", 3: "the value is not allowed"}
_BUSY, _BEHIND_GATEWAY = (5, 6), (10, 11)

# It logs each failure that it also raises.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


@contextmanager
def _cancellable() -> Iterator[None]:
    """pymodbus drops a cancellation that comes together with a reply, and the driver would never stop."""
    task = asyncio.current_task()
    assert task
    before = task.cancelling()  # not always 0: before Python 3.13, a failed task group leaves a count behind
    try:
        yield
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError


class Bus:
    def __init__(self, client: ModbusBaseClient, port: Port, gap_s: float = 0) -> None:
        self._client, self._port = client, port
        self._turns = Turns(gap_s)
        self._unanswered: dict[int, tuple[Table, range]] = {}
        self._last_read: dict[int, tuple[Table, range]] = {}
        self._taken: dict[tuple[int, int], int] = {}  # by unit and address: the function that it took

    def undisturbed(self) -> AbstractAsyncContextManager[None]:
        """No other task's request comes between those that are made in it."""
        return self._turns.kept()

    async def read(self, unit: int, table: Table, span: range) -> dict[int, int]:
        async with self.undisturbed():
            await self._catch_up(unit)
            self._last_read[unit] = table, span
            return await self._read(unit, table, span)

    async def write(
        self, unit: int, address: int, words: list[int], function: int = WRITE_MANY, only: bool = False
    ) -> None:
        """Some devices take a single register only by function 6, and some only by 16.

        With `only` the other is never tried: on some, it reaches another setting at that address.
        """
        async with self.undisturbed():
            await self._catch_up(unit)
            if len(words) > 1 or only:
                await self._write(unit, address, words, WRITE_MANY if len(words) > 1 else function)
            else:
                await self._write_either_way(unit, address, words, function)

    async def _write_either_way(self, unit: int, address: int, words: list[int], function: int) -> None:
        first = self._taken.get((unit, address), function)
        other = WRITE_ONE if first == WRITE_MANY else WRITE_MANY
        try:
            await self._write(unit, address, words, first)
        except RefusedError as refusal:
            try:
                await self._write(unit, address, words, other)
            except RefusedError as second:
                raise (second if refusal.code == 1 else refusal) from None
            self._taken[unit, address] = other

    async def _write(self, unit: int, address: int, words: list[int], function: int) -> None:
        if function == WRITE_ONE:
            request = partial(self._client.write_register, address, words[0], device_id=unit)
        else:
            request = partial(self._client.write_registers, address, words, device_id=unit)
        await self._ask(unit, address, request)

    async def _catch_up(self, unit: int) -> None:
        """An RTU reply does not say what it answers, so a late one would pass for the next.

        A device answers in order. Once it has answered a request of another length, none is left over.
        """
        if unit in self._unanswered:
            table, span = self._unanswered[unit]
            with suppress(RefusedError):
                await self._read(unit, table, range(span.start, span.start + (4 if len(span) == 2 else 2)))
            self._unanswered.pop(unit, None)

    async def _read(self, unit: int, table: Table, span: range) -> dict[int, int]:
        read = self._client.read_input_registers if table == "input" else self._client.read_holding_registers
        reply = await self._ask(unit, span.start, lambda: read(span.start, count=len(span), device_id=unit))
        if len(reply.registers) != len(span):
            self._unanswered.setdefault(unit, (table, span))
            raise UnitError(f"{self._port}: unit {unit} answers too late; raise the driver's timeout_s")
        return dict(zip(span, reply.registers, strict=True))

    async def _ask(self, unit: int, address: int, request: Callable[[], Awaitable[Any]]) -> Any:
        silent = UnitError(
            f"{self._port}: unit {unit} does not answer; check its number, wiring and baud rate"
        )
        async with self._turns.request():
            try:
                if not self._client.connected:
                    raise ConnectionException("closed")
                with _cancellable():
                    reply = await request()
            except (ConnectionException, OSError):
                raise DriverError(
                    f"{self._port}: the connection was lost; check the cable or network"
                ) from None
            except ModbusException:
                if self._port.scheme != "tcp" and unit in self._last_read:
                    self._unanswered.setdefault(unit, self._last_read[unit])
                raise silent from None
        if not reply.isError():
            return reply
        if reply.exception_code in _BEHIND_GATEWAY:
            raise silent
        if reply.exception_code in _BUSY:  # which says nothing of the register
            raise UnitError(f"{self._port}: unit {unit} is busy; raise the driver's every_s if that lasts")
        cause = _REFUSALS.get(reply.exception_code, f"exception {reply.exception_code}")
        refusal = RefusedError(
            f"{self._port}: unit {unit} refused register {address}: {cause}; check the profile"
        )
        refusal.code = reply.exception_code
        raise refusal


@dataclass
class _Line:
    opening: asyncio.Lock = field(default_factory=asyncio.Lock)
    bus: Bus | None = None


_lines: WeakValueDictionary[tuple[asyncio.AbstractEventLoop, Port], _Line] = WeakValueDictionary()


@asynccontextmanager
async def connected(
    port: Port, timeout_s: float, baud: int, parity: str, stop_bits: int, delay_s: float = 0, gap_s: float = 0
) -> AsyncIterator[Bus]:
    """Some devices allow one client, so a line that is open already is borrowed."""
    line = _lines.setdefault((asyncio.get_running_loop(), port), _Line())
    async with AsyncExitStack() as own:
        async with line.opening:
            if not (bus := line.bus):
                client = await own.enter_async_context(_opened(port, timeout_s, baud, parity, stop_bits))
                if delay_s:
                    await asyncio.sleep(delay_s)
                bus = line.bus = Bus(client, port, gap_s)
                own.callback(setattr, line, "bus", None)
        yield bus


@asynccontextmanager
async def _opened(
    port: Port, timeout_s: float, baud: int, parity: str, stop_bits: int
) -> AsyncIterator[ModbusBaseClient]:
    # Its own retries would pair a late reply with a later request, and its reconnecting would hide faults.
    plain: dict[str, Any] = {"timeout": timeout_s, "retries": 0, "reconnect_delay": 0}
    client: ModbusBaseClient
    if port.scheme == "serial":
        client = AsyncModbusSerialClient(
            port.place, baudrate=baud, parity=parity, stopbits=stop_bits, **plain
        )
    else:
        framer = FramerType.SOCKET if port.scheme == "tcp" else FramerType.RTU
        client = AsyncModbusTcpClient(port.place, port=port.number, framer=framer, **plain)
    with closing(client):
        with _cancellable():
            reached = await client.connect()
        if not reached:
            raise port.failure(await _why_not(port, timeout_s))
        yield client


async def _why_not(port: Port, timeout_s: float) -> Exception:
    """pymodbus says only that it could not connect."""
    try:
        if port.scheme == "serial":
            import serial

            serial.Serial(port.place, exclusive=True).close()
        else:
            async with asyncio.timeout(timeout_s):
                (await asyncio.open_connection(port.place, port.number))[1].close()
    except OSError as error:
        return error
    return OSError("cannot be opened with these settings")
