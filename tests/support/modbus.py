"""pymodbus servers over TCP and over a pseudo-terminal, and the registers of some devices."""

import asyncio
import os
import struct
import tty

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.drivers import Background
from tests.support.processes import free_port


def floats(**values):
    """Registers by address, from names such as at_52."""
    packed = {int(name[3:]): struct.unpack(">2H", struct.pack(">f", value)) for name, value in values.items()}
    return {address + index: word for address, words in packed.items() for index, word in enumerate(words)}


def eastron(power_w, three_phases=True):
    return eastron_phases(*[power_w / 3] * 3) if three_phases else eastron_phases(power_w)


def eastron_phases(*powers_w):
    """At 250 V, with currents that have no sign."""
    values = {"at_52": sum(powers_w), "at_70": 50.02}
    for at, power_w in zip((0, 2, 4), powers_w, strict=False):
        values |= {f"at_{at}": 250, f"at_{6 + at}": abs(power_w) / 250, f"at_{12 + at}": power_w}
    return dict.fromkeys(range(80), 0) | floats(**values)


def sunspec(*models, base=40_000):
    """Each model is its number, its length, and its values by offset."""
    words, starts = [0x5375, 0x6E53], {}
    for number, length, values in ((1, 66, {2: 0x4163, 3: 0x6D65}), *models):
        starts[number] = base + len(words)
        words += [number, length, *(values.get(offset, 0) & 0xFFFF for offset in range(2, 2 + length))]
    return dict(enumerate([*words, 0xFFFF, 0], base)), starts


INVERTER = 103, 50, {14: 152, 15: 1, 16: 4999, 17: -2}
RATING = 120, 26, {3: 500, 4: 1}
LIMIT = 123, 24, {5: 10_000, 23: -2}
STORAGE = 124, 24, {2: 5000, 8: 6350, 12: 10_000, 13: 10_000, 22: -2, 25: -2}


class Units(Background):
    """`words` holds each unit's registers by address. Any other address is refused."""

    def __init__(self, words, serial=False):
        super().__init__()
        self.words, self.requests, self.read_only, self.hold_back_s = words, [], set(), []
        self.silent, self.refused_functions = set(), set()
        self._port, self._serial = free_port(), self.call(self._cable) if serial else None
        self.url = self._serial[1] if serial else f"tcp://127.0.0.1:{self._port}"
        self.start()

    def _cable(self):
        """Two pseudo-terminals, joined. Replies keep their order, however late."""
        (server, server_end), (client, client_end) = os.openpty(), os.openpty()
        replies = asyncio.Queue()

        async def pass_on():
            while True:
                reply = await replies.get()
                await asyncio.sleep(self.hold_back_s.pop(0) if self.hold_back_s else 0.005)
                if reply[0] not in self.silent:
                    os.write(client, reply)

        for end in server_end, client_end:
            tty.setraw(end)
        self.loop.add_reader(client, lambda: os.write(server, os.read(client, 4096)))
        self.loop.add_reader(server, lambda: replies.put_nowait(os.read(server, 4096)))
        self._passing = self.loop.create_task(pass_on())
        return os.ttyname(server_end), os.ttyname(client_end)

    def _device(self, unit):
        async def access(function, start, address, count, registers, written):
            span, words = range(address, address + count), self.words[unit]
            if function == 6 and not written:  # pymodbus reads back what it has just written
                return None
            self.requests.append((unit, function, address, written or count))
            if function in self.refused_functions and count == 1:
                return ExcCodes.ILLEGAL_FUNCTION
            if not words.keys() >= set(span) or (written and self.read_only & set(span)):
                return ExcCodes.ILLEGAL_ADDRESS
            words.update(zip(span, written or (), strict=False))
            registers[address - start : address - start + count] = [words[each] for each in span]
            return None

        return SimDevice(unit, [SimData(0, count=2**16, datatype=DataType.REGISTERS)], action=access)

    def start(self):
        async def serve():
            devices = [self._device(unit) for unit in self.words]
            if self._serial:
                self._server = ModbusSerialServer(devices, port=self._serial[0], ignore_missing_devices=True)
            else:
                self._server = ModbusTcpServer(devices, address=("127.0.0.1", self._port))
            await self._server.serve_forever(background=True)

        self.wait(serve())

    def stop(self):
        self.wait(self._server.shutdown())

    def driver(self, profile, unit=1, more=""):
        return f'{{ type = "modbus", url = "{self.url}", unit = {unit}, profile = "{profile}"{more} }}'

    def close(self):
        self.stop()
        super().close()
