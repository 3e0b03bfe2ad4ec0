"""A heat pump or air conditioner: run by its thermostat's setpoint, a relay, SG-Ready or a power."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field

from local_control.arrays import clamp
from local_control.kinds.device import Moment
from local_control.kinds.room_device import RIPPLE_K, RoomDevice, RoomMemory, RoomSettings
from local_control.learning.heat_pump import (
    LONGEST_OWN_RUN_S,
    ON_SHARE,
    HeatPumpHabits,
    HeatPumpWatcher,
    Sample,
)
from local_control.learning.inputs import ForecastInputs
from local_control.models.cycling import Cycle, CyclingHorizonModel
from local_control.models.modulating import ModulatingHorizonModel, Modulation
from local_control.models.power_range import Heater, Pace, PowerRange, Switch
from local_control.models.thermal import ThermalHorizonModel
from local_control.models.thermostat import SETPOINT_STEP_K, Dial
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import ANY_CASE, SLOT_S, DeviceCommand, Notice, Number, Rest, Value

ANSWER_S = 240  # for the compressor to follow a command
RUNNING_SHARE = 0.2
LEAST_OBEDIENCE = 0.4
RETRY_AFTER_S = 6 * 3600
MISS_MEMORY_S = 12 * 3600
MOST_OFFSET_K = 0.3
LONGEST_WAIT_S = 3600  # for a thermostat that is set well past the room to start it
BLOCKED, NORMAL, RAISED, FORCED = 1, 2, 3, 4  # the states of SG-Ready
LONGEST_BLOCK_S = 2 * 3600


class HvacSettings(RoomSettings):
    control: Annotated[Literal["setpoint", "switch", "power", "sg_ready"], ANY_CASE] = "setpoint"
    min_on_s: Rest = 600
    min_off_s: Rest = 600
    min_share: Annotated[Number, Field(ge=0.05, le=0.9)] = (
        0.25  # the least of its rated power that it can be told
    )

    def describe(self) -> str:
        varies = f", {len(self.schedule)} scheduled changes" if self.schedule else ""
        return (
            f"{self.mode}s {self.room} by {self.control}, {self.rated_w:g} W, "
            f"{self.comfort.describe()}{varies}{', another band while away' if self.away else ''}, "
            f"runs at least {self.min_on_s:g} s and rests at least {self.min_off_s:g} s"
        )

    def quantities(self) -> dict[str, Quantity]:
        power = Quantity("flow", -10, 6 * self.rated_w)  # with a backup heater
        return {"power_w": power, "setpoint_c": Quantity("level", 0, 45), "on": FLAG}

    def commands(self) -> dict[str, Value | None]:
        by_control: dict[str, dict[str, Value | None]] = {
            "setpoint": {"setpoint_c": self.comfort.preferred_c},
            "switch": {"on": True},
            "power": {"power_w": None},
            "sg_ready": {"sg_ready": NORMAL},
        }
        return by_control[self.control]


class CompressorMemory(RoomMemory):
    """The compressor's state, and how it has answered commands."""

    TIMERS = ("switched_at", "refused_at")

    on: bool = False
    switched_at: float | None = None
    on_w: float
    push_k: float = 0.5  # how far past the room's temperature a setpoint must be to switch it
    obedience: float = 1  # the recent share of switches that it followed
    refused_at: float = 0
    habits: HeatPumpHabits = Field(default_factory=HeatPumpHabits)


class Hvac(RoomDevice[HvacSettings]):
    SETTINGS = HvacSettings

    memory: CompressorMemory

    def __init__(self, name: str, settings: HvacSettings) -> None:
        super().__init__(name, settings)
        self.memory = CompressorMemory(on_w=settings.rated_w)
        self._modulates = settings.control == "power"
        self.ripples = not self._modulates
        self._asked_at: float | None = None  # a switch that the meter has not shown yet
        self._watcher = HeatPumpWatcher()
        self._astray_at = 0.0  # since when it has not done what its setpoint asks
        self._writes = 0.0  # in about the last day
        self._own_run_at: float | None = None  # since when it has run though it was told to stop
        self._machine: Modulation | Cycle | None = None  # for a thermostat that is not used as a switch

    def snapshot(self) -> Self:
        twin = super().snapshot()
        twin.memory.habits = self.memory.habits.model_copy()
        twin._machine = twin._run_by_itself()
        return twin

    def echo(self) -> tuple[str, float] | None:
        return {"setpoint": ("setpoint_c", SETPOINT_STEP_K), "switch": ("on", 0)}.get(self.settings.control)

    def touched(self, shown: Value) -> None:
        super().touched(shown)
        if self.settings.control == "setpoint":
            self.prefer(shown)

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        memory = self.memory
        if memory.obedience < LEAST_OBEDIENCE and abs(self.time - memory.refused_at) > RETRY_AFTER_S:
            memory.obedience = LEAST_OBEDIENCE + 0.1
        watched = self.settings.control == "setpoint" and self.room_known and not self.on_trial
        if watched and "power_w" in self.values:
            share, self._watcher.lag_s = self.power_w / self.settings.rated_w, self.model.air_lag_s
            self._watcher.hear(
                memory.habits, Sample(self.time, share, self._dial().setpoint, self.read_level)
            )
        if "power_w" in self.values:
            self._watch_compressor(self.power_w, moment.step_s)
            self._watch_thermostat()
        elif not self.sent and self.room_known:
            need_k = self.sign * self.values.get("setpoint_c", self.sign * self.preferred) - self.level
            self._switch(need_k > (-0.25 if memory.on else 0.25), self.time)
        if isinstance(self._machine, Cycle) and self.left and self.planned_w is not None:
            missed_w = (
                memory.habits.missed_w + (self.power_w - self.planned_w) * moment.step_s / MISS_MEMORY_S
            )
            memory.habits.missed_w = clamp(missed_w, -memory.on_w / 5, memory.on_w / 5)
        self._machine = self._run_by_itself()

    def steer(self, power_w: float) -> DeviceCommand | None:
        since_s, command = abs(self.time - self.sent_at), super().steer(power_w)
        if command:
            self._writes = self._writes * math.exp(-since_s / 86_400) + 1
        return command

    def _dial(self) -> Dial:
        usual_c = self.values.get("setpoint_c", self.settings.comfort.preferred_c)
        setpoint, memory = self.sign * self.sent.get("setpoint_c", usual_c), self.memory
        # A thermostat whose own sensor reads otherwise may need more to start at all.
        habits, most_k = memory.habits, memory.habits.most_need_k
        if not habits.has_backup:
            most_k = max(most_k, max(memory.push_k, habits.start_k) + SETPOINT_STEP_K)
        return Dial(setpoint, self.read_level, self.floor, self.ceiling, most_k)

    def _run_by_itself(self) -> Modulation | Cycle | None:
        habits = self.memory.habits
        if self.settings.control != "setpoint" or "power_w" not in self.values:
            return None
        if habits.modulates:
            power_w, since_s = self.power_w, abs(self.time - self.sent_at)
            if self._watcher.pausing(self.time):
                power_w = self._machine.power_w if isinstance(self._machine, Modulation) else 0
            return Modulation(habits, self.settings.rated_w, self._dial(), self._heater(), power_w, since_s)
        if habits.quick_room:
            return Cycle(habits, self._dial(), self._heater(), self.model.air_lag_s, self._writes)
        return None

    def _switch(self, on: bool, time: float) -> None:
        # At the very first sight, it may have switched a second ago.
        if on != self.memory.on or self.memory.switched_at is None:
            self.memory.on, self.memory.switched_at = on, time

    def _watch_compressor(self, power_w: float, step_s: float) -> None:
        memory, settings = self.memory, self.settings
        on = power_w > (settings.min_share / 2 if self._modulates else RUNNING_SHARE) * settings.rated_w
        if memory.habits.modulates:
            memory.on_w, self._asked_at = memory.habits.full * settings.rated_w, None
            self._switch(power_w > ON_SHARE * settings.rated_w or self._watcher.pausing(self.time), self.time)
            self._own_run_at = self._watcher.busy_since
            return
        share = 1.0 * on if self._modulates else clamp(power_w / memory.on_w, 0, 1)
        latest_switch = self.time - step_s * (share if on else 1 - share)
        if self._own_run_at is not None:
            if not on or abs(self.time - self._own_run_at) > LONGEST_OWN_RUN_S:
                self._own_run_at, memory.on, memory.switched_at = None, on, latest_switch * (not on)
                self._refused(0.7 if on else 1)
        elif self._asked_at is None:
            steady = on and memory.on and self.time - (memory.switched_at or 0) > ANSWER_S / 2
            if steady and not self._modulates and power_w < 1.2 * max(memory.on_w, settings.rated_w):
                memory.on_w += (power_w - memory.on_w) * min(step_s / 600, 0.3)
            self._switch(on or (memory.on and self._watcher.pausing(self.time)), latest_switch)
        elif on == memory.on:
            memory.switched_at, self._asked_at = max(latest_switch, self._asked_at), None
            memory.obedience += 0.1 * (1 - memory.obedience)
        elif abs(self.time - self._asked_at) >= ANSWER_S:
            if on and (self._dial().setpoint < self.read_level - 1 or settings.control != "setpoint"):
                self._own_run_at, self._asked_at = self.time, None
                return
            memory.on, memory.switched_at, self._asked_at = on, 0, None
            memory.push_k = min(memory.push_k + SETPOINT_STEP_K, 3)
            self._refused(0.9)

    def _watch_thermostat(self) -> None:
        """For one that runs by itself. Hot water takes it an hour at most, and is no refusal."""
        if self._machine is None or not self.sent:
            self._astray_at = self.time
            return
        dial, memory = self._dial(), self.memory
        busy = dial.setpoint < dial.room - 1 and self.power_w > 0.8 * memory.on_w
        calls = dial.setpoint - dial.room > max(1, memory.habits.start_k + 0.2)
        dead = calls and dial.room < self.preferred and not memory.on
        if not (busy or dead):
            self._astray_at = self.time
            memory.obedience += 0.002 * (1 - memory.obedience) * memory.on
        elif abs(self.time - self._astray_at) > (LONGEST_OWN_RUN_S if busy else LONGEST_WAIT_S):
            self._refused(LEAST_OBEDIENCE - 0.05)

    def _refused(self, kept: float) -> None:
        if kept < 1:
            self.memory.obedience, self.memory.refused_at = kept * self.memory.obedience, self.time

    @property
    def own_offset_k(self) -> float:
        return clamp(self._machine.offset_k, 0, MOST_OFFSET_K) if isinstance(self._machine, Cycle) else 0

    @property
    def own_swing_k(self) -> float:
        habits = self.memory.habits
        return 0 if self._machine or self._modulates else max(habits.start_k - habits.stop_k, RIPPLE_K)

    def own_w(self) -> float:
        return 0 if self._own_run_at is None else self.power_w

    @property
    def steered_w(self) -> float:
        return self.power_w - self.own_w()

    def derived(self) -> dict[str, float]:
        return super().derived() | {"own_w": self.own_w()}

    def changes_per_switch(self) -> float:
        """A block must be lifted, and a setpoint must follow the room."""
        return {"sg_ready": 1.25, "setpoint": 1.5}.get(self.settings.control, 1)

    def guess_w(self) -> float:
        return self.sent.get("power_w", self.memory.on_w * self.memory.on)

    def fault(self) -> Notice | None:
        if self.room_known and self.memory.obedience < LEAST_OBEDIENCE:
            return Notice(
                "disobeys",
                f"does not follow its commands; check that it is switched on and set to {self.settings.mode}",
            )
        return super().fault()

    def _heater(self) -> Heater:
        memory, settings = self.memory, self.settings
        since_s = 0 if memory.switched_at is None else abs(self.time - memory.switched_at)
        least_s = (max(s, ANSWER_S * (not self._modulates)) for s in (settings.min_on_s, settings.min_off_s))
        return Heater(memory.on_w, memory.on, since_s, *least_s)

    @property
    def _planned(self) -> float:
        return self._dial().setpoint if self.planned_setpoint is None else self.planned_setpoint

    def power_range(self, window_s: float) -> PowerRange:
        heater, needed = self._heater(), self.needed(self.memory.on)
        if isinstance(self._machine, Modulation) and self._own_run_at is not None:
            return PowerRange(0, 0, Pace.SLOW, left_w=(0, 0))
        if isinstance(self._machine, Modulation):
            return self._machine.power_range(window_s, self._planned, needed)
        if self._machine:
            return self._machine.power_range(window_s, self._planned)
        if self._own_run_at is not None:
            return PowerRange(0, 0, Pace.SWITCHED, Switch(heater.on_w, False, True, None, 0))
        power_range = heater.power_range(window_s, needed)
        if not self._modulates:
            return power_range
        least_w = self.settings.min_share * heater.on_w
        held_w = least_w * heater.on * min(heater.locked_s / window_s, 1)
        # Its full power at the first sign of a need would break a cap that is enough for the room.
        low_w = min(power_range.low_w, max(self.urgency * heater.on_w, least_w)) if needed else held_w
        high_w = held_w if needed is False else power_range.high_w
        return PowerRange(low_w, high_w, Pace.SLOW, gap_w=least_w, spare_w=low_w - held_w)

    def command_for(self, power_w: float) -> DeviceCommand:
        on, control, machine = power_w > 0, self.settings.control, self._machine
        if isinstance(machine, Modulation):
            if self._own_run_at is not None:
                return {"setpoint_c": self.sign * machine.left_at(self._planned, self.needed(True))}
            return {"setpoint_c": self.sign * machine.setpoint_for(power_w)}
        if machine and self.left:
            self._asked_at = None
            return {"setpoint_c": self.sign * machine.left_at(self._planned)}
        if (switching := on != self.memory.on) and "power_w" in self.values:
            self._asked_at = self.time
        self._switch(on, self.time)
        if control == "setpoint":
            standing = not switching and "setpoint_c" in self.sent
            setpoint = self._dial().switched(on, standing, self.memory.push_k, self.memory.habits)
            if machine and switching and not on:
                setpoint = machine.stopping_at(self._planned) or setpoint
            return {"setpoint_c": self.sign * setpoint}
        if control == "sg_ready":
            return {"sg_ready": self._sg_ready(on)}
        return {"power_w": round(power_w)} if self._modulates else {"on": on}

    def _sg_ready(self, on: bool) -> int:
        """A block may last two hours; then the heat pump decides for itself for as long as a run takes."""
        state, since_s = self.sent.get("sg_ready"), abs(self.time - self.sent_at)
        runs = self.power_w > RUNNING_SHARE * self.settings.rated_w
        if self.settings.changes_per_day and state == NORMAL and "power_w" in self.values and on == runs:
            return NORMAL  # it does that by itself, so a change is spared
        if on:
            return FORCED if self.memory.push_k > 2 * SETPOINT_STEP_K else RAISED
        resting = since_s >= LONGEST_BLOCK_S if state == BLOCKED else state == NORMAL and since_s < SLOT_S
        return NORMAL if resting else BLOCKED

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> ThermalHorizonModel:
        dynamics, needs = self.dynamics_and_needs(inputs, first_w, self.memory.on_w)
        machine, memory = self._machine, self.memory
        heater, first_s = self._heater(), (1 - inputs.elapsed) * SLOT_S
        trust = self.model.earned * min(memory.obedience / 0.9, 1)
        if isinstance(machine, Modulation):
            least = memory.habits.least / memory.habits.full
            return ModulatingHorizonModel(
                heater, first_w, first_s, dynamics, needs, trust, least, machine=machine, now=self.trend_level
            )
        if machine:
            needs = replace(needs, planned_band=machine.mean_band(*needs.promised_band))
            return CyclingHorizonModel(
                heater, first_w, first_s, dynamics, needs, trust, 0, cycle=machine, planned=self._planned
            )
        least = self.settings.min_share if self._modulates else 1
        return ThermalHorizonModel(heater, first_w, first_s, dynamics, needs, trust, least)
