"""An electric car at its charger. It is charged to its target by the time that it must be ready."""

import math
from datetime import time as wall_time

import numpy as np

from local_control.arrays import Array, clamp
from local_control.kinds.device import Memory, Moment, Steered
from local_control.kinds.ev_model import EvHorizonModel, EvSettings
from local_control.learning.car import Stays, usual_stays
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.learning.obedience import Obedience
from local_control.models.own_control import at_once_w
from local_control.models.power_range import Pace, PowerRange
from local_control.vocabulary import (
    SLOT_H,
    SLOT_S,
    DeviceCommand,
    Notice,
    slot_of,
)

ASSUMED_READY_BY = wall_time(7)
ASSUMED_NEED_SOC = 0.4  # for a charger that cannot tell the charge
LONGER_TRIP_SHARE = 0.3  # how much more than on a heavy day such a car may need
MARGIN_S = 300  # it is flat out this long before it would have to be
STAYS_READY_S = 2 * 3600
ANSWER_S = 240  # for the car to follow its charger
REST_S = 120  # between a start and a stop
CLOSE_ENOUGH_SOC = 0.002
UNSURE_SLOTS = 4  # a car that is not here yet is not counted on this soon
ROUNDING_SHARE = 0.15  # a charger gives whole amperes
UNSHOWN_SHARE = 0.4  # of its power, what a car is counted on for until it has shown more in this stay
GENTLE_SHARE = 0.5
NEWS_SHARE = 1 / 8  # of its power, a change in what it takes that is worth a new plan
SLACK_SHARE = 0.1  # of the time that it needs, what is kept in hand for a taper or a cold night
BEHIND_SOC = 0.025  # a reading that stands still while this much goes in is frozen
TRIP_S = 1800  # after so long away, the charge that it left with is an old reading


class CarMemory(Memory):
    """The car's charge, when it must be ready, and what it has shown that it takes."""

    TIMERS = ("switched_at", "left_at")

    soc: float | None = None  # None while it is away; between readings it is counted up
    soc_read: float | None = None
    ready_at: float = 0
    overdue_at: float = 0  # the last time that it had to be ready
    most_w: float | None = None  # the most that it has taken in this stay, when it was allowed all
    taken_soc: float = 0  # by our own count, in this stay
    left_with: float | None = None  # the last reading of the stay before
    left_at: float = 0
    declines: bool = False  # it takes nothing, though it may
    switched_at: float = 0


class Ev(Steered[EvSettings]):
    SETTINGS = EvSettings
    MODEL = Stays
    PURPOSE = "a charged car"
    COURSE = "soc"
    HABITS = ("connected",)

    memory: CarMemory
    model: Stays | None

    def __init__(self, name: str, settings: EvSettings) -> None:
        super().__init__(name, settings)
        self.memory = CarMemory()
        self.obedience = Obedience(ANSWER_S / 2, ROUNDING_SHARE)
        self._behind_s, self._heard = 0.0, True  # whether it has told a charge in this stay

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory, car, read = self.memory, self.settings, moment.fresh[self.name].get("soc")
        if self.fault():
            return
        if not self.values.get("connected", True):
            if memory.soc is not None:
                memory.left_with, memory.left_at = memory.soc_read or memory.left_with, self.time
            memory.soc = memory.soc_read = memory.most_w = None
            memory.declines, memory.overdue_at, memory.taken_soc = False, 0, 0
            return
        if memory.soc is None:
            memory.soc, memory.ready_at = car.target_soc - self._heavy_soc, self.time + 1
            memory.left_with = memory.left_with if abs(self.time - memory.left_at) >= TRIP_S else None
            self._heard = False
        kept = car.efficiency if self.power_w > 0 else 1 / car.efficiency
        gained = self.power_w * kept * moment.step_s / 3600 / car.capacity_wh
        memory.soc, memory.taken_soc = memory.soc + gained, memory.taken_soc + gained
        if read is not None and memory.left_with is not None and not self._heard:
            memory.left_with = read if read > memory.left_with - 0.01 else None
        self._heard |= read is not None
        # Many cars tell their charge in whole percents, late, or not since they left. Only a change is news.
        if read is not None and read not in (memory.soc_read, memory.left_with):
            memory.soc, memory.soc_read, memory.left_with = read, read, None
        if 0 <= self.time - memory.ready_at < STAYS_READY_S:
            memory.overdue_at = memory.ready_at
        memory.ready_at = moment.place.next_at(self.time, self._ready_by)
        if "power_w" in self.values:
            self._watch(moment.step_s)

    def _watch(self, step_s: float) -> None:
        memory, allowed_w, power_w = self.memory, self.sent.get("power_w", 0), self.power_w
        if power_w > self._idle_w:
            memory.declines, self._behind_s = False, 0
            memory.most_w = max(memory.most_w or 0, power_w)
        else:
            self._behind_s = self._behind_s + step_s if allowed_w > 0 else 0
            memory.declines |= self._behind_s >= ANSWER_S

    def state(self) -> float | None:
        """Taking nothing is no limit: it is full, or asleep. A limit from the start is one at any charge."""
        memory = self.memory
        if memory.soc is None or abs(self.values.get("power_w", 0)) <= self._idle_w:
            return None
        tapers = memory.soc_read is not None and (memory.most_w or 0) > self.power_w + 2 * self.noise_w
        return memory.soc if tapers or self.power_w < 0 else 0

    @property
    def _idle_w(self) -> float:
        """Up to this, what flows is the charger's and the car's own use."""
        return self.settings.min_charge_w / 2 + 50

    @property
    def _ready_by(self) -> wall_time:
        if self.settings.ready_by is None and self.model:
            return wall_time(self.model.leaves // 4, self.model.leaves % 4 * 15)
        return ASSUMED_READY_BY if self.settings.ready_by is None else self.settings.ready_by

    @property
    def _most_w(self) -> float:
        car = self.settings
        shown_w = self.response.most_w(1, self.memory.soc or 0, self.time)
        return clamp(shown_w, car.min_charge_w, car.max_charge_w)

    @property
    def _sure_w(self) -> float:
        """The power that its deadline is reckoned with."""
        car, shown_w = self.settings, self.memory.most_w or 0
        if "power_w" not in self.values or shown_w >= (1 - ROUNDING_SHARE) * self._most_w:
            shown_w = self._most_w
        at_target_w = self.response.most_w(1, car.target_soc, self.time)
        sure_w = min(
            max(shown_w, UNSHOWN_SHARE * self._most_w), self._most_w, (self._most_w + at_target_w) / 2
        )
        return max(sure_w, car.min_charge_w) / (1 + SLACK_SHARE)

    @property
    def _short_wh(self) -> float:
        """At the plug. A car that cannot tell its charge is short until it stops by itself."""
        memory, car = self.memory, self.settings
        if memory.soc is None or memory.declines:
            return 0
        short = car.target_soc - memory.soc
        if memory.soc_read is not None and memory.soc - memory.soc_read > BEHIND_SOC:
            short += 0.03 * (memory.soc - memory.soc_read)  # by our own count alone, which may flatter
        short = max(short, 0.02) if memory.soc_read is None else short * (abs(short) > CLOSE_ENOUGH_SOC)
        return short * car.capacity_wh / car.efficiency

    @property
    def _heavy_soc(self) -> float:
        """What a stay seldom takes more than."""
        car = self.settings
        need = self.model.heavy_wh * car.efficiency / car.capacity_wh if self.model else ASSUMED_NEED_SOC
        return min(need, car.target_soc)

    @property
    def _may_need_wh(self) -> float:
        """What its deadline is reckoned with. If it tells no charge, today's trip may be its longest yet."""
        car, short_wh = self.settings, self._short_wh
        if self.memory.soc_read is not None or not short_wh:
            return short_wh
        longer_soc = min(LONGER_TRIP_SHARE * self._heavy_soc, car.target_soc - self._heavy_soc)
        return short_wh + longer_soc * car.capacity_wh / car.efficiency

    @property
    def _stays_ready(self) -> bool:
        return 0 <= self.time - self.memory.overdue_at < STAYS_READY_S

    @property
    def _left_s(self) -> float:
        return 0 if self._stays_ready and self._short_wh > 0 else self.memory.ready_at - self.time

    def fault(self) -> Notice | None:
        if "connected" in self.values or "soc" in self.values:
            return None
        return Notice("silent", "no usable connected or soc reading; check the charger's connection")

    def forget_habits(self) -> None:
        self.model = None

    def news(self) -> object:
        return self.memory.soc is None, self.memory.declines, round(self._most_w / self.size_w() / NEWS_SHARE)

    def derived(self) -> dict[str, float]:
        return {} if self.fault() else {"connected": self.memory.soc is not None}

    def reachable_soc(self) -> float | None:
        """What it will have when it must be ready, if that is under its target."""
        car, lacking_wh = self.settings, self._short_wh - self._most_w * self._left_s / 3600
        lacking = lacking_wh * car.efficiency / car.capacity_wh
        return car.target_soc - lacking if lacking > 0.01 and not self._stays_ready else None

    def warning(self) -> Notice | None:
        if (soc := self.reachable_soc()) is None:
            return super().warning()
        return Notice("short", f"charges flat out, and will fall short: {soc:.0%} by {self._ready_by:%H:%M}")

    def guess_w(self) -> float:
        return min(self.sent.get("power_w", 0), self._most_w) * (self.memory.soc is not None)

    def asked_w(self) -> float:
        return self.sent["power_w"]

    def size_w(self) -> float:
        return self.settings.max_charge_w

    def power_range(self, window_s: float) -> PowerRange:
        car, memory, short_wh = self.settings, self.memory, self._may_need_wh
        if memory.soc is None or memory.declines:
            return PowerRange(0, 0, Pace.SLOW)
        high_w = clamp(short_wh * 3600 / window_s, car.min_charge_w * (short_wh > 0), self._most_w)
        later_wh = self._sure_w * max(self._left_s - window_s - MARGIN_S, 0) / 3600
        due_w = (short_wh - later_wh) * 3600 / window_s
        above_floor_w = max(memory.soc - car.min_soc, 0) * car.capacity_wh * car.efficiency * 3600 / window_s
        gives = not self._stays_ready and memory.soc_read is not None
        low_w = clamp(
            due_w * (car.efficiency**2 if due_w < 0 else 1),
            -min(car.max_discharge_w * gives, above_floor_w),
            high_w,
        )
        # A car that has not shown its power yet is tried flat out, while there is still time if it is slow.
        unshown = self._sure_w < (1 - ROUNDING_SHARE) * self._most_w / (1 + SLACK_SHARE)
        late = short_wh > self._sure_w * (self._left_s - MARGIN_S - unshown * min(window_s, ANSWER_S)) / 3600
        low_w = min(low_w, 0) if unshown else low_w
        if self._left_s <= MARGIN_S or late:
            low_w = high_w = self._most_w * (short_wh > 0)
        elif 0 <= self.time - memory.switched_at < REST_S and short_wh > 0 and window_s <= REST_S:
            running = self.sent.get("power_w", 0) > 0
            low_w, high_w = (car.min_charge_w, high_w) if running else (min(low_w, 0), 0)
        return PowerRange(low_w, high_w, Pace.SLOW, gap_w=car.min_charge_w, spare_w=max(low_w, 0))

    def command_for(self, power_w: float) -> DeviceCommand:
        if self.memory.declines:
            return {"power_w": int(max(self.settings.min_charge_w, self.settings.max_charge_w / 10))}
        if (power_w > 0) != (self.sent.get("power_w", 0) > 0):
            self.memory.switched_at = self.time
        # Allowing all that the charger has shows whether the car will take more today.
        return {"power_w": round(self.settings.max_charge_w if power_w >= self._most_w else power_w)}

    def learn(self, inputs: ForecastInputs) -> Stays | None:
        connected, power_w = (inputs.past(self.signal(name)) for name in ("connected", "power_w"))
        return usual_stays(connected, power_w, inputs.past_quarters)

    def own_control_w(self, inputs: ForecastInputs, others_w: Array) -> Array:
        connected = inputs.past(self.signal("connected"))[-len(others_w) :] > 0
        return at_once_w(super().own_control_w(inputs, others_w), connected, self._most_w)

    @property
    def _likely_wh(self) -> float:
        """What it will probably take. If it tells no charge, `_may_need_wh` allows for more."""
        memory, car, short_wh = self.memory, self.settings, self._short_wh
        if memory.soc_read is not None or self.model is None or not short_wh:
            return short_wh
        sure_wh = max(self.model.light_wh - memory.taken_soc * car.capacity_wh / car.efficiency, 0)
        return max(min(sure_wh, short_wh) + short_wh, self._may_need_wh - short_wh) / 2

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> EvHorizonModel:
        car, memory, short_wh = self.settings, self.memory, self._may_need_wh
        # The dispatcher runs it flat out once the time is too short for all that it may need. The plan must
        # be done with what it likely needs before that, or the baseline would not hold.
        slack_s = (short_wh * (1 + SLACK_SHARE) - self._likely_wh) / self._most_w * 3600
        due = slot_of(self.time + self._left_s - max(slack_s + MARGIN_S, SLOT_S)) - inputs.slot
        here, gives_from = 0, HORIZON
        if memory.soc is not None and not memory.declines:
            needs = int(inputs.elapsed + self._likely_wh / self._most_w / SLOT_H)
            here = min(max(due, needs, 1), HORIZON)
            if memory.soc_read is not None:
                gives_from = slot_of(memory.overdue_at + STAYS_READY_S) - inputs.slot + 1
        soc = car.target_soc - self._likely_wh * car.efficiency / car.capacity_wh
        expected = self._expected(
            inputs, slot_of(memory.ready_at) - inputs.slot if memory.soc is not None else 0
        )
        sure_wh, most_w = math.inf, self._most_w
        if memory.soc is not None and memory.soc_read is None:
            light_wh = self.model.light_wh * car.efficiency if self.model else 0
            sure_wh = max(light_wh - memory.taken_soc * car.capacity_wh, 0)
            # It may be full at any moment, and would leave a hole in the baseline as large as its power.
            gentle_w = max(GENTLE_SHARE * most_w, car.min_charge_w)
            if sure_wh < most_w * SLOT_H / 2 and self._likely_wh < gentle_w * (due - 1) * SLOT_H:
                most_w = gentle_w
        return EvHorizonModel(
            car,
            most_w,
            soc,
            first_w,
            inputs.hours,
            here,
            due,
            gives_from,
            expected,
            self._sure_w,
            sure_wh,
        )

    def _expected(self, inputs: ForecastInputs, not_before: int) -> tuple[tuple[int, int, float], ...]:
        if self.model is None:
            return ()
        stays = {}
        for arrives in np.flatnonzero(inputs.quarters == self.model.arrives).tolist():
            leaves = slot_of(inputs.place.next_at((inputs.slot + arrives) * SLOT_S, self._ready_by))
            first, end = max(arrives, UNSURE_SLOTS), leaves - inputs.slot - 1
            if not_before <= first < end <= HORIZON:
                stays[end] = first, end, self.model.daily_wh
        return tuple(stays.values())
