"""Stands in for Blinka's `board`: an I2C bus with the registers of a TSL2561 and a CCS811."""

import struct
import threading

D4 = 4


class Tsl2561:
    def __init__(self):
        self.registers, self.pointer = {0x0: 0, 0x1: 0x02, 0xA: 0x50}, 0
        self.shine(100, 20)

    def shine(self, broadband, infrared):
        self.registers |= dict(enumerate(struct.pack("<2H", broadband, infrared), 0xC))

    def write(self, data):
        self.pointer = data[0] & 0xF
        self.registers |= dict(enumerate(data[1:], self.pointer))

    def read(self, count):
        return bytes(self.registers.get(self.pointer + index, 0) for index in range(count))


class Ccs811:
    STATUS, RESULT, ENVIRONMENT, BASELINE, START = 0x00, 0x02, 0x05, 0x11, 0xF4

    def __init__(self):
        self.boxes = {self.STATUS: b"\x18", 0x20: b"\x81", self.BASELINE: b"\x34\x12"}
        self.smell(650, 38)

    def smell(self, co2_ppm, tvoc_ppb):
        self.boxes[self.RESULT] = struct.pack(">2H", co2_ppm, tvoc_ppb)

    def write(self, data):
        self.pointer = data[0]
        if self.pointer == self.START:
            self.boxes[self.STATUS] = b"\x98"
        elif data[1:]:
            self.boxes[self.pointer] = data[1:]

    def read(self, count):
        return self.boxes.get(self.pointer, b"").ljust(count, b"\0")[:count]


class Bus:
    def __init__(self):
        self._lock, self.working = threading.Lock(), threading.Event()
        self.unlock = self._lock.release
        self.reset()

    def reset(self):
        self.chips = {0x39: Tsl2561(), 0x5A: Ccs811()}
        self.working.set()

    def try_lock(self):
        return self._lock.acquire(blocking=False)

    def scan(self):
        return sorted(self.chips)

    def _chip(self, address):
        self.working.wait()
        if address not in self.chips:
            raise OSError(121, "Remote I/O error")
        return self.chips[address]

    def writeto(self, address, buffer, *, start=0, end=None):
        chip = self._chip(address)
        if data := bytes(buffer[start:end]):
            chip.write(data)

    def readfrom_into(self, address, buffer, *, start=0, end=None):
        buffer[start:end] = self._chip(address).read(len(buffer[start:end]))

    def writeto_then_readfrom(
        self, address, sent, received, *, out_start=0, out_end=None, in_start=0, in_end=None
    ):
        self.writeto(address, sent, start=out_start, end=out_end)
        self.readfrom_into(address, received, start=in_start, end=in_end)


BUS = Bus()


def I2C():  # noqa: N802
    return BUS
