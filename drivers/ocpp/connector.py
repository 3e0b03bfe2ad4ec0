"""One outlet of a charger: its car, its transaction and its readings."""

import asyncio
import hmac
import re
import time
from enum import Enum, auto
from typing import TypeAlias

from drivers.ocpp.clock import Clock, moment
from drivers.ocpp.limits import Rating
from drivers.ocpp.link import tables
from drivers.ocpp.metering import EnergyRate, Sample, read_sample
from drivers.ocpp.settings import ChargerSettings
from drivers.part import Part

POWER_HOLDS_S = 180
BACKLOG_S = 60  # so soon after it calls, a charger may be telling what happened while the box was away
LONGEST_STAY_S = 30 * 86400

TransactionId: TypeAlias = int | str


class Status(Enum):
    EMPTY = auto()
    WAITING = auto()  # a car is there, and its transaction has not begun
    CHARGING = auto()
    SUSPENDED = auto()
    FINISHED = auto()  # a car is there, and its transaction is over
    OUT_OF_USE = auto()


class Connector:
    def __init__(self, part: Part[ChargerSettings]) -> None:
        self.part, self.number, self.rating = part, part.settings.connector, Rating.of(part.role)
        self.news = asyncio.Event()
        self.transaction: TransactionId | None = part.memory.get("transaction")
        self.began: float | None = part.memory.get("began")  # the transaction, by the box's clock
        self.called(Clock())

    def called(self, clock: Clock) -> None:
        """The charger has connected anew, and has told nothing yet."""
        self.clock, self._called_at = clock, time.monotonic()
        self.status: Status | None = None
        self._status_at = self._called_at
        self.connected: bool | None = None
        self.power_w: float | None = None
        self.metered_at: float | None = None
        self._power_at, self._stamped, self._energy = self._called_at, 0.0, EnergyRate()
        self.unstarted_since: float | None = None  # a car waits for leave to charge
        self._has_meter = self._has_power = self._idle = False
        self._car_phases: list[int] = []  # the two highest counts of this car
        self._bare_wh: float | None = None  # the last sample's count, if it had no power
        self._error = ""
        self._held: dict[str, float] | None = {}  # readings wait here until the first are complete

    @property
    def in_transaction(self) -> bool:
        if self.status is None:
            return self.transaction is not None and self.connected is True
        return self.status in (Status.CHARGING, Status.SUSPENDED) or self.transaction is not None

    @property
    def car_phases(self) -> int | None:
        """The most that the car has been seen to use. A car may start on one, so it is seen twice."""
        seen = self._car_phases
        return max(seen) if len(seen) == 2 or max(seen, default=0) >= self.rating.phases else None

    def admits(self, card: object) -> bool:
        cards, shown = self.part.settings.cards, str(card).lower().encode(errors="replace")
        return cards is None or any(
            hmac.compare_digest(shown, each.get_secret_value().lower().encode()) for each in cards
        )

    def shows(self, status: Status, error: object = None) -> None:
        before, running = self.status, (Status.CHARGING, Status.SUSPENDED)
        self._error = (re.sub(r"[^A-Za-z]", "", str(error))[:40] or "Faulted") if error else ""
        if status != before:
            self.status, self._status_at, self._energy = status, time.monotonic(), EnergyRate()
            self.unstarted_since = self._status_at if status == Status.WAITING else None
            if status != Status.CHARGING:
                self._draws(0)  # some give no power at all while they are idle
        if status in running and before in (Status.EMPTY, Status.WAITING) and self.began is None:
            self._keep(self.transaction, time.time())
        if status in (Status.EMPTY, Status.FINISHED):
            self._keep(None, None)  # some never stop a transaction
        if status == Status.EMPTY:
            self._car_phases = []
            self._withdraw("soc")
        if status != Status.OUT_OF_USE:
            self.connected = status != Status.EMPTY
        self.report()

    def occupied(self) -> None:
        """A car is there, and may or may not be charging."""
        self.connected = True
        if self.status in (Status.EMPTY, Status.OUT_OF_USE) or (self.status is None and self._idle):
            self.shows(Status.WAITING)
        self.report()

    def has_no_transaction(self) -> None:
        if self.status is None:
            self._idle = True
            self._keep(None, None)
            if self.connected:
                self.occupied()

    def authorised(self) -> None:
        self.unstarted_since = None

    def started(self, transaction: TransactionId, timestamp: object) -> None:
        stamped, age_s = moment(timestamp), 0.0
        if stamped and time.monotonic() - self._called_at < BACKLOG_S:
            age_s = self.clock.now() - stamped
        self._keep(transaction, time.time() - age_s * (0 < age_s < LONGEST_STAY_S))
        self.connected, self._car_phases = True, []
        self.report()

    def mentions(self, transaction: TransactionId | None) -> None:
        """A transaction may have begun before the box knew the charger."""
        if (
            transaction
            and transaction != self.transaction
            and self.status not in (Status.EMPTY, Status.FINISHED)
        ):
            self._keep(transaction, self.began if self.transaction is None else None)
            self.connected = True

    def stopped(self, unplugged: bool) -> None:
        self.shows(Status.EMPTY if unplugged or self.status == Status.EMPTY else Status.FINISHED)

    def metered(self, meter_values: object, main_meter: bool = False) -> None:
        """The charger's `main_meter` stands in for a connector that has none."""
        if main_meter and self._has_meter:
            return
        for each in tables(meter_values):
            if stamped := moment(each.get("timestamp")):
                self.clock.shows(stamped)
            sample = read_sample(each, self.rating.voltage_v, inlet=not main_meter)
            self._has_meter |= not main_meter and (sample.power_w, sample.energy_wh) != (None, None)
            self._take(sample, stamped)

    def _take(self, sample: Sample, stamped: float | None) -> None:
        power_w, self.metered_at = sample.power_w, time.monotonic()
        self._has_power |= power_w is not None
        if not self._has_power and sample.energy_wh is not None:
            # A timestamp that repeats tells no time, and the value is news all the same.
            at = stamped if stamped and stamped != self._stamped else self.clock.now()
            power_w = self._energy.power_w(at, sample.energy_wh)
        elif power_w is None and sample.energy_wh is not None and sample.energy_wh == self._bare_wh:
            power_w = 0  # it gives a power only while there is one
        self._bare_wh = sample.energy_wh if sample.power_w is None else None
        self._stamped, readings = stamped or 0, dict[str, float]()
        if self.status == Status.EMPTY:
            return  # the last values of a stay can come after its end
        if sample.phases:
            self._car_phases = sorted([*self._car_phases, sample.phases])[-2:]
        if power_w is not None:
            self._draws(readings.setdefault("power_w", power_w))
            if power_w > self.rating.voltage_v:
                self.connected, self.unstarted_since = True, None
        self.report(readings if sample.soc is None else readings | {"soc": sample.soc})

    def report(self, fresh: dict[str, float] | None = None, complete: bool = False) -> None:
        """Nothing is passed on before the first readings are `complete`, for `osb read` ends on those."""
        self.news.set()
        readings = fresh or {}
        if self._held is not None:
            self._held |= readings
            if not complete:
                return
            readings, self._held = self._held, None
        if self.connected is not None:
            readings["connected"] = self.connected
        if self.power_w == 0 and self.status not in (None, Status.CHARGING):
            readings["power_w"] = 0
        elif time.monotonic() - max(self._power_at, self._status_at) > POWER_HOLDS_S:
            self.power_w = None
            self._withdraw("power_w")
        self.part.report(readings)
        if self._error:
            self.part.fault = f"the charger reports the error {self._error}; see its display or its manual"

    def _draws(self, power_w: float) -> None:
        self.power_w, self._power_at = power_w, time.monotonic()

    def _withdraw(self, reading: str) -> None:
        if reading in self.part.values:
            self.part.fail("", for_certain=True)  # the report that follows brings back what still holds

    def _keep(self, transaction: TransactionId | None, began: float | None) -> None:
        self.transaction, self.began = transaction, began
        self.part.remember(transaction=transaction, began=began)
