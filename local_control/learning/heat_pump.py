"""What a heat pump does with its setpoint, learned from its power and the room's temperature.

The *need* is how far the setpoint lies past the room's temperature, in the direction in which it works.
"""

import math
from typing import NamedTuple

from pydantic import BaseModel

from local_control.arrays import clamp
from local_control.vocabulary import SLOT_S

ON_SHARE = 0.1  # of its rated power
STEADY_SHARE = 0.02
BAND_SHARE, BANDS_IN_A_RAMP, RAMPS_NEEDED = 0.08, 4, 2
BACKUP_SHARE = 1.6  # of its full power; more than this is a heating element
BACKUP_MARGIN_K, LEAST_PUSH_K, MOST_PUSH_K = 0.2, 0.6, 3.0
PUSH_GROWTH_K_S = 0.25 / (2 * 3600)
BUSY_SHARE, LONGEST_OWN_RUN_S = 0.35, 2 * 3600  # for hot water; after that it is simply not listening
LONGEST_PAUSE_S = 480  # a stop that nobody asked for, and that ends this soon, is a defrost
SAMPLE_S, SETTLED_S, CREEP_S = 55, 120, 600
# A room that its heater warms by this much in a slot cannot take whole slots of running.
QUICK_ROOM_K, QUICK_MEMORY_S = 1.3, 7 * 86_400


class HeatPumpHabits(BaseModel):
    """Powers are shares of the rated power."""

    ramps: int = 0  # how often it was seen to pass gradually from one power to another
    least: float = 0.25
    full: float = 1
    per_k: float = 0.25  # what a kelvin of need adds
    idle_demand: float = 0.4  # what it would take with no need
    start_miss: float = 0.05  # how much less it has wanted after a rest, in which the weather moves on
    up_per_s: float = 0.08 / 60
    down_per_s: float = 0.08 / 60

    start_k: float = 0.25  # the needs at which an on/off thermostat switches
    stop_k: float = -0.25
    mean_need_k: float = 0  # between those two
    rise_k_s: float = 0
    fall_k_s: float = 0
    cycled_at: float = 0  # the level around which it rose and fell at those rates
    missed_w: float = 0  # what the timing of its cycles leaves out, on average
    quickest_k: float = 0  # the most that a slot of running has lately been worth

    # Many thermostats call a backup heater at a need of 1.5 K or so.
    most_need_k: float = 1.4
    has_backup: bool = False

    pause_s: float = 0  # how long a defrost stops it
    between_pauses_s: float = 0  # of running
    ran_s: float = 0  # since the last

    @property
    def modulates(self) -> bool:
        return self.ramps >= RAMPS_NEEDED

    @property
    def quick_room(self) -> bool:
        return self.quickest_k > QUICK_ROOM_K

    def paused_s(self, start_s: float, end_s: float) -> tuple[float, float]:
        """How long defrosting is expected to stop it between these times from now, and how long it may."""
        every_s = self.between_pauses_s
        if not every_s or self.ran_s > 1.5 * every_s:
            return 0, 0
        if start_s > every_s:
            return self.pause_s * (end_s - start_s) / (every_s + self.pause_s), self.pause_s
        due_s, slack_s = max(every_s - self.ran_s, 0), 0.1 * every_s
        dues_s = due_s, due_s + self.pause_s + every_s
        expected_s = sum(max(min(s + self.pause_s, end_s) - max(s, start_s), 0) for s in dues_s)
        may = any(start_s - self.pause_s - slack_s < s < end_s + slack_s for s in dues_s)
        return expected_s, self.pause_s * may


class Sample(NamedTuple):
    time: float
    share: float  # of its rated power
    setpoint: float
    room: float

    @property
    def need_k(self) -> float:
        return self.setpoint - self.room

    @property
    def on(self) -> bool:
        return self.share > ON_SHARE


class HeatPumpWatcher:
    """Keeps `HeatPumpHabits` up to date, from about one sample a minute."""

    def __init__(self) -> None:
        self._recent: list[Sample] = []
        self._switched: Sample | None = None  # the first after it started or stopped
        self._stopped_unasked = self._has_rested = False
        self._bands: set[int] = set()
        self._nudged: Sample | None = None  # the last before a new setpoint
        self._fastest = 0.0
        self.backup_on = False
        self.busy_since: float | None = None  # it takes far more than its setpoint asks, as for hot water
        self.lag_s = 3600.0  # in which the room's air settles to its walls

    def pausing(self, time: float) -> bool:
        """Whether it stands for what is probably a defrost."""
        since = self._switched
        return bool(since and not since.on and self._stopped_unasked and time - since.time < LONGEST_PAUSE_S)

    def hear(self, habits: HeatPumpHabits, sample: Sample) -> None:
        last = self._recent[-1] if self._recent else None
        same = last and (sample.on, sample.setpoint) == (last.on, last.setpoint)
        if last and 0 <= sample.time - last.time < (SAMPLE_S if same else 0.5):
            return
        self._recent = [*self._recent[-2:], sample]
        if last is None or not 0 < sample.time - last.time <= SLOT_S:
            self._recent, self._nudged, self._switched = [sample], None, None
            return
        self._watch_backup(habits, last, sample)
        if sample.on != last.on:
            self._watch_switch(habits, last, sample)
        if habits.stop_k - 0.1 <= sample.need_k <= habits.start_k + 0.1:
            habits.mean_need_k += (sample.need_k - habits.mean_need_k) * (sample.time - last.time) / 86_400
        habits.ran_s += (sample.time - last.time) * sample.on
        if len(self._recent) == 3 and all(each.on for each in self._recent) and not self.backup_on:
            self._count_ramps(habits, last)
        if habits.modulates:
            self._watch_nudge(habits, last, sample)

    def _watch_backup(self, habits: HeatPumpHabits, last: Sample, sample: Sample) -> None:
        was_on, self.backup_on = self.backup_on, sample.share > BACKUP_SHARE * max(habits.full, 0.8)
        need_k = sample.setpoint - min(sample.room, last.room)
        if self.backup_on and not was_on and need_k > LEAST_PUSH_K:
            habits.most_need_k = clamp(need_k - BACKUP_MARGIN_K, LEAST_PUSH_K, habits.most_need_k)
            habits.has_backup = True
        elif habits.modulates and not habits.has_backup and sample.need_k > habits.most_need_k - 0.5:
            grown_k = habits.most_need_k + PUSH_GROWTH_K_S * (sample.time - last.time) * sample.on
            habits.most_need_k = min(grown_k, MOST_PUSH_K)

    def _watch_switch(self, habits: HeatPumpHabits, last: Sample, sample: Sample) -> None:
        # The room goes on for a moment after a switch, so this sample is the nearer to its turning point.
        before, self._switched = self._switched, sample
        lasted_s, unasked = (
            sample.time - before.time if before else math.inf,
            sample.setpoint == last.setpoint,
        )
        self._has_rested = sample.on and lasted_s > LONGEST_PAUSE_S
        if not sample.on:
            need_k = sample.setpoint - last.room
            demand = habits.idle_demand + habits.per_k * need_k
            self._stopped_unasked = (
                demand > 0.5 * habits.least if habits.modulates else need_k > habits.stop_k + 0.8
            )
            self._bands = set()
        if sample.on and self._stopped_unasked and lasted_s <= LONGEST_PAUSE_S:
            habits.pause_s += (lasted_s - habits.pause_s) * (0.3 if habits.pause_s else 1)
            usual_s = habits.between_pauses_s or habits.ran_s
            if habits.ran_s < 3 * 3600:
                habits.between_pauses_s = usual_s + 0.3 * (min(habits.ran_s, 1.2 * usual_s) - usual_s)
            habits.ran_s = 0
        elif before and not self._stopped_unasked and not habits.modulates:
            if unasked and sample.on:
                habits.start_k += 0.2 * (clamp(sample.need_k, -2, 2.5) - habits.start_k)
            elif unasked:
                habits.stop_k += 0.2 * (clamp(sample.need_k, -2.5, habits.start_k) - habits.stop_k)
            self._time_room(habits, before, sample)

    def _time_room(self, habits: HeatPumpHabits, first: Sample, last: Sample) -> None:
        """A run or a rest has ended. A warmer room rises more slowly and falls faster."""
        if last.time - first.time < SETTLED_S:
            return
        level, k_per_s = (first.room + last.room) / 2, (last.room - first.room) / (last.time - first.time)
        warmer_k_s = (level - (habits.cycled_at or level)) / self.lag_s * habits.quick_room
        rise_k_s, fall_k_s = habits.rise_k_s - warmer_k_s, habits.fall_k_s + warmer_k_s
        if first.on:
            rise_k_s += 0.35 * (k_per_s - rise_k_s)
        else:
            fall_k_s += 0.6 * (-k_per_s - fall_k_s)
        habits.rise_k_s, habits.fall_k_s, habits.cycled_at = max(rise_k_s, 0), fall_k_s, level
        # A frost slows it for a day or two, and that does not make it another room.
        fading = math.exp(-(last.time - first.time) / QUICK_MEMORY_S)
        habits.quickest_k = max(habits.rise_k_s * SLOT_S, fading * habits.quickest_k)

    def _count_ramps(self, habits: HeatPumpHabits, sample: Sample) -> None:
        if habits.modulates or not self._switched or sample.time - self._switched.time < SETTLED_S / 2:
            return
        self._bands.add(int(sample.share / BAND_SHARE))
        # A quick ramp skips a band now and then.
        if any(
            len(self._bands & set(range(b, b + BANDS_IN_A_RAMP + 2))) >= BANDS_IN_A_RAMP for b in self._bands
        ):
            habits.ramps, self._bands = habits.ramps + 1, set()

    def _watch_nudge(self, habits: HeatPumpHabits, last: Sample, sample: Sample) -> None:
        seconds, change = sample.time - last.time, sample.share - last.share
        if sample.setpoint != last.setpoint:
            self._nudged, self._fastest = last, 0
        if sample.on and last.on:
            self._fastest = max(self._fastest, abs(change) / seconds)
        nudged, demand = self._nudged, habits.idle_demand + habits.per_k * sample.need_k
        since_s = sample.time - max(
            nudged.time if nudged else 0, self._switched.time if self._switched else 0
        )
        if self._busy(sample, sample.share - clamp(demand, habits.least, habits.full), change):
            return
        if not sample.on:
            if since_s > LONGEST_PAUSE_S + SETTLED_S:  # past any rest, so it does not want to run
                habits.idle_demand -= max(demand - 0.7 * habits.least, 0)
            return
        # After a nudge it may creep to its level, and what the kelvin did shows only then.
        steady = STEADY_SHARE / 3 if nudged and since_s < CREEP_S else STEADY_SHARE
        if since_s < SETTLED_S or abs(change) > steady * max(seconds / 60, 1) or self.backup_on:
            return
        if nudged and nudged.on and since_s < SLOT_S:
            self._learn_nudge(habits, nudged, sample)
        if self._has_rested and demand > habits.least + BAND_SHARE:
            habits.start_miss += 0.25 * (max(min(demand, habits.full) - sample.share, 0) - habits.start_miss)
        self._nudged, self._has_rested = None, False
        habits.least, habits.full = min(habits.least, sample.share), max(habits.full, sample.share)
        miss = sample.share - habits.idle_demand - habits.per_k * sample.need_k
        # At either end of its range, its power only says that it wants no less, or no more.
        if (miss < 0 or sample.share > habits.least + STEADY_SHARE) and (
            miss > 0 or sample.share < habits.full - STEADY_SHARE
        ):
            habits.idle_demand += miss

    def _busy(self, sample: Sample, beyond: float, change: float) -> bool:
        """`beyond` is how far its power lies above what its setpoint asks."""
        if self.busy_since is None:
            if beyond > BUSY_SHARE and change > STEADY_SHARE and not (self._nudged or self.backup_on):
                self.busy_since = sample.time
        elif beyond <= BUSY_SHARE / 2 or sample.time - self.busy_since >= LONGEST_OWN_RUN_S:
            self.busy_since = None
        return self.busy_since is not None

    def _learn_nudge(self, habits: HeatPumpHabits, before: Sample, after: Sample) -> None:
        nudge_k, change = after.setpoint - before.setpoint, after.share - before.share
        inside = all(
            habits.least + STEADY_SHARE < s.share < habits.full - STEADY_SHARE for s in (before, after)
        )
        if not nudge_k:
            return
        if abs(change) < STEADY_SHARE:
            if inside and nudge_k > 0 and after.share > 0.7:
                habits.full = after.share
            elif inside and nudge_k < 0 and after.share < 0.5:
                habits.least = after.share
            return
        if (inside or change / nudge_k > habits.per_k) and change / nudge_k > 0:
            habits.per_k += 0.25 * (clamp(change / nudge_k, 0.05, 1) - habits.per_k)
        if abs(change) > 2 * 60 * self._fastest * 0.9:  # it took more than one sample, so that was its pace
            rate = "up_per_s" if change > 0 else "down_per_s"
            setattr(habits, rate, 0.7 * getattr(habits, rate) + 0.3 * self._fastest)
        elif self._fastest > (habits.up_per_s if change > 0 else habits.down_per_s):
            setattr(habits, "up_per_s" if change > 0 else "down_per_s", self._fastest)
