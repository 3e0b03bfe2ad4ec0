"""The writes that limit a SunSpec inverter or steer its battery, and the timer that undoes them."""

import math
import time
from collections.abc import Callable

from drivers.modbus.bus import RefusedError, UnitError
from drivers.modbus.registers import Register, Write
from drivers.modbus.sunspec_chain import Chain, Point

REVERT_S = 120  # the device drops our command by itself if the box dies
LONGEST_REVERT_S = 900  # a device may have its own time
MOST_W = {121: Point(2, "uint16", 22), 120: Point(3, "uint16", 4), 702: Point(2, "uint16", 45)}
_STORAGE = "a forced charge or discharge"

Control = Callable[[float], list[Write]]


class RevertTimer:
    """Many devices lack it, refuse it, or take it and keep nothing. They are steered all the same."""

    def __init__(self, chain: Chain, what: str, seconds: Register, stays_on: Register | None = None) -> None:
        """`stays_on` says whether the control stays enabled when the time is up."""
        self._chain, self._what, self._seconds, self._stays_on = chain, what, seconds, stays_on
        self.writes = [Write(stays_on, 0, optional=True)] if stays_on else []
        self.writes.append(Write(seconds, REVERT_S, optional=True))
        self.warning: str | None = None
        self._absent, self._checked_at = False, -math.inf

    async def look_for(self) -> None:
        self._absent = await self._read(self._seconds) is None
        self.warning = self._words("has no revert timer") if self._absent else None

    async def check(self, every_s: float) -> None:
        """After it was written."""
        if self._absent or time.monotonic() - self._checked_at < every_s:
            return
        seconds = await self._read(self._seconds)
        stays_on = self._stays_on and await self._read(self._stays_on)
        kept = 0 < (seconds or 0) <= LONGEST_REVERT_S and not stays_on
        self.warning = None if kept else self._words("does not accept its revert timer")
        self._checked_at = time.monotonic()

    def _words(self, cause: str) -> str:
        return (
            f"{cause}, so {self._what} would outlive the box; "
            "set a fallback for lost communication in the inverter's own settings"
        )

    async def _read(self, register: Register) -> float | None:
        try:
            return register.read(await self._chain.words([register.addresses]))
        except RefusedError:
            return None


async def rated_w(chain: Chain) -> float | None:
    rated = [await chain.value(model, point) for model, point in MOST_W.items() if model in chain.starts]
    return next(filter(None, rated), None)


async def _power_limit(chain: Chain) -> tuple[Control, RevertTimer]:
    most_w = await rated_w(chain)
    if not most_w or not {123, 704} & chain.starts.keys():
        raise UnitError("has no SunSpec power limit (model 123 or 704); set curtailable = false")
    if 123 in chain.starts:
        step, timer = await chain.step(123, 23), RevertTimer(chain, "a power limit", chain.at(123, 7))
        percent, enable = chain.at(123, 5), chain.at(123, 9)
    else:
        step, percent, enable = await chain.step(704, 54), chain.at(704, 15), chain.at(704, 14)
        timer = RevertTimer(chain, "a power limit", chain.at(704, 18, "uint32"), chain.at(704, 17))

    def limit(limit_w: float) -> list[Write]:
        return [
            *timer.writes,
            Write(percent, 100 * min(abs(limit_w) / most_w, 1) / step, neutral=100 / step),
            _enable(enable),
        ]

    return limit, timer


async def _storage_control(chain: Chain) -> tuple[Control, RevertTimer]:
    if 124 in chain.starts and (most_w := await chain.value(124, Point(2, "uint16", 18))):
        step, timer = await chain.step(124, 25), RevertTimer(chain, _STORAGE, chain.at(124, 15))

        def rates(power_w: float) -> list[Write]:
            """The charge and discharge limits enclose one power: a negative limit forces the other way."""
            rate = 100 * max(min(power_w / most_w, 1), -1) / step
            limits = [(chain.at(124, 13, "int16"), rate), (chain.at(124, 12, "int16"), -rate)]
            return [
                *timer.writes,
                Write(chain.at(124, 17), 1, optional=True),  # it may charge from the grid
                # Never both negative, not even between the two writes.
                *(Write(*limit, neutral=100 / step) for limit in sorted(limits, key=lambda limit: -limit[1])),
                Write(chain.at(124, 5), 3, neutral=0),  # a mode, in which new limits apply at once
            ]

        return rates, timer
    if 704 not in chain.starts:
        raise UnitError("has no SunSpec storage control (model 124 or 704); enable Modbus control on it")
    watts = await chain.step(704, 55)
    timer = RevertTimer(chain, _STORAGE, chain.at(704, 31, "uint32"), chain.at(704, 30))

    def setpoint(power_w: float) -> list[Write]:
        return [
            *timer.writes,
            Write(chain.at(704, 23), 1),  # in watts
            Write(chain.at(704, 24, "int32"), -power_w / watts, neutral=0),
            _enable(chain.at(704, 22)),
        ]

    return setpoint, timer


def _enable(register: Register) -> Write:
    """Some devices apply a new value only when this is written again."""
    return Write(register, 1, neutral=0, again=True)


CONTROLS = {"limit_w": _power_limit, "power_w": _storage_control}
