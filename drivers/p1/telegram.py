"""Cuts a byte stream into DSMR telegrams, checks them, and reads their totals and currents.

dsmr-parser is not used: it cannot read Belgian meters that leave the `*` out of a value, and one of its
dependencies has no wheel for a Pi.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

from drivers.phases import Phase, currents

MAX_TELEGRAM_BYTES = 16_384
USUAL_V = 230  # DSMR 4 gives no voltage

_TELEGRAM = re.compile(rb"(/[^/!]*!)([^\r\n/]{0,8})\r?\n")
_VALUE = re.compile(
    rb"^1-[01]:([12])\.([78])\.(\d)(?:[.*]255)?\((\d{1,12}(?:\.\d+)?)\*?(k?)Wh?\)", re.MULTILINE
)
_OF_PHASE = re.compile(
    rb"^1-[01]:([2-7][12])\.7\.0(?:[.*]255)?\((-?\d{1,12}(\.\d+)?)\*?(k?)[WAV]\)", re.MULTILINE
)
# For L1, L2 and L3: the OBIS codes of the power in, the power out, the current and the voltage.
_PHASE_CODES = (21, 22, 31, 32), (41, 42, 51, 52), (61, 62, 71, 72)
_HAS_CHECKSUM = re.compile(rb"^(1-3:0\.2\.8\([4-9]|0-0:96\.1\.4\()", re.MULTILINE)  # DSMR 4 on, and Belgium
_TABLE = [reduce(lambda crc, _: crc >> 1 ^ 0xA001 * (crc & 1), range(8), byte) for byte in range(256)]


@dataclass(frozen=True)
class Telegram:
    meter: str
    power_w: float
    import_wh: float
    export_wh: float
    currents: Mapping[str, float] = field(default_factory=dict, hash=False)  # by reading


def checksum(data: bytes) -> int:
    """CRC-16/ARC."""
    crc = 0
    for byte in data:
        crc = crc >> 8 ^ _TABLE[(crc ^ byte) & 0xFF]
    return crc


class Stream:
    def __init__(self) -> None:
        self._buffer = b""
        self.damaged = 0

    def feed(self, data: bytes) -> list[Telegram]:
        # Older meters send seven bits and a parity bit, which an 8-bit port or bridge passes on.
        self._buffer += bytes(byte & 0x7F for byte in data) if not data.isascii() else data
        telegrams, used = [], 0
        for found in _TELEGRAM.finditer(self._buffer) if b"!" in self._buffer else ():
            used, telegram = found.end(), _parse(found[1], found[2])
            telegrams += [telegram] if telegram else []
            self.damaged += telegram is None
        self._buffer = self._buffer[used:][-MAX_TELEGRAM_BYTES:]
        return telegrams


def _parse(body: bytes, stated: bytes) -> Telegram | None:
    if stated or _HAS_CHECKSUM.search(body):
        # Some bridges turn the line ends into LF.
        spellings = body, re.sub(rb"\r?\n", b"\r\n", body)
        if not any(stated.upper().zfill(4) == b"%04X" % checksum(spelling) for spelling in spellings):
            return None
    values = {
        (int(way), int(quantity), int(tariff)): float(number) * (1000 if kilo else 1)
        for way, quantity, tariff, number, kilo in _VALUE.findall(body)
    }
    if (1, 7, 0) not in values:
        return None
    import_wh, export_wh = (
        values.get((way, 8, 0)) or sum(values.get((way, 8, tariff), 0) for tariff in range(1, 10))
        for way in (1, 2)
    )
    meter = re.sub(rb"[^ -~]", b"", body[1:].splitlines()[0]).decode()
    power_w = values[1, 7, 0] - values.get((2, 7, 0), 0)
    return Telegram(meter, power_w, import_wh, export_wh, currents(_phases(body), power_w))


def _phases(body: bytes) -> list[Phase]:
    found, phases = _OF_PHASE.findall(body), []
    values = {int(code): float(number) * (1000 if kilo else 1) for code, number, _, kilo in found}
    whole = {int(code) for code, _, decimals, _ in found if not decimals}
    for codes in _PHASE_CODES:
        in_w, out_w, current_a, voltage_v = map(values.get, codes)
        if current_a and codes[2] in whole:
            # The least that it can stand for, which leaves the finer value to the power.
            current_a = abs(current_a) - 0.5
        power_w = None if in_w is None or out_w is None else in_w - out_w
        if voltage_v is None and values.keys() & codes:
            voltage_v = USUAL_V
        phases.append(Phase(current_a, power_w, voltage_v))
    return phases
