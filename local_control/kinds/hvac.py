"""A heat pump or air conditioner: run by its thermostat's setpoint, a relay, SG-Ready or a power."""

import math
from typing import Annotated, Literal

from pydantic import Field

from local_control.arrays import clamp
from local_control.kinds.device import Moment
from local_control.kinds.room_device import RoomDevice, RoomMemory, RoomSettings
from local_control.learning.inputs import ForecastInputs
from local_control.models.power_range import Heater, Pace, PowerRange
from local_control.models.thermal import ThermalHorizonModel
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import ANY_CASE, SLOT_S, DeviceCommand, Notice, Number, Rest, Value

SETPOINT_STEP_K = 0.5
SAFE_OUTSIDE_K = 1.0  # a setpoint must do no harm if the box dies with it in force
ANSWER_S = 240  # for the compressor to follow a command
RUNNING_SHARE = 0.2
LEAST_OBEDIENCE = 0.4
RETRY_AFTER_S = 6 * 3600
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
        power = Quantity("flow", -10, 3 * self.rated_w)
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


class Hvac(RoomDevice[HvacSettings]):
    SETTINGS = HvacSettings

    memory: CompressorMemory

    def __init__(self, name: str, settings: HvacSettings) -> None:
        super().__init__(name, settings)
        self.memory = CompressorMemory(on_w=settings.rated_w)
        self._modulates = settings.control == "power"
        self._asked_at: float | None = None  # a switch that the meter has not shown yet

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
        if "power_w" in self.values:
            self._watch_compressor(self.power_w, moment.step_s)
        elif not self.sent and self.room_known:
            need_k = self.sign * self.values.get("setpoint_c", self.sign * self.preferred) - self.level
            self._switch(need_k > (-0.25 if memory.on else 0.25), self.time)

    def _switch(self, on: bool, time: float) -> None:
        # At the very first sight, it may have switched a second ago.
        if on != self.memory.on or self.memory.switched_at is None:
            self.memory.on, self.memory.switched_at = on, time

    def _watch_compressor(self, power_w: float, step_s: float) -> None:
        memory, settings = self.memory, self.settings
        on = power_w > (settings.min_share / 2 if self._modulates else RUNNING_SHARE) * settings.rated_w
        share = 1.0 * on if self._modulates else clamp(power_w / memory.on_w, 0, 1)
        latest_switch = self.time - step_s * (share if on else 1 - share)
        if self._asked_at is None:
            if on and memory.on and self.time - (memory.switched_at or 0) > ANSWER_S and not self._modulates:
                memory.on_w += (power_w - memory.on_w) * min(step_s / 1800, 0.3)
            self._switch(on, latest_switch)
        elif on == memory.on:
            memory.switched_at, self._asked_at = max(latest_switch, self._asked_at), None
            memory.obedience += 0.1 * (1 - memory.obedience)
        elif abs(self.time - self._asked_at) >= ANSWER_S:
            memory.on, memory.switched_at, self._asked_at = on, 0, None
            memory.push_k = min(memory.push_k + SETPOINT_STEP_K, 3)
            memory.obedience, memory.refused_at = 0.9 * memory.obedience, self.time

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

    def power_range(self, window_s: float) -> PowerRange:
        heater, needed = self._heater(), self.needed(self.memory.on)
        power_range = heater.power_range(window_s, needed)
        if not self._modulates:
            return power_range
        least_w = self.settings.min_share * heater.on_w
        held_w = least_w * heater.on * min(heater.locked_s / window_s, 1)
        low_w = power_range.low_w if needed else held_w
        high_w = held_w if needed is False else power_range.high_w
        return PowerRange(low_w, high_w, Pace.SLOW, gap_w=least_w, spare_w=low_w - held_w)

    def command_for(self, power_w: float) -> DeviceCommand:
        on, control = power_w > 0, self.settings.control
        if (switching := on != self.memory.on) and "power_w" in self.values:
            self._asked_at = self.time
        self._switch(on, self.time)
        if control == "setpoint":
            return self._setpoint(on, switching)
        if control == "sg_ready":
            return {"sg_ready": self._sg_ready(on)}
        return {"power_w": round(power_w)} if self._modulates else {"on": on}

    def _setpoint(self, on: bool, switching: bool) -> DeviceCommand:
        # Work outwards from the band: `side` makes further out the larger number.
        side = 1 if on else -1
        edge, level = side * (self.ceiling if on else self.floor), side * self.level
        standing = side * self.sign * self.sent.get("setpoint_c", math.nan)
        if not switching and max(edge - SETPOINT_STEP_K, level) <= standing <= edge + SAFE_OUTSIDE_K:
            return self.sent
        wanted = max(_step_down(edge), -_step_down(-level - self.memory.push_k))
        return {"setpoint_c": side * self.sign * min(wanted, _step_down(edge + SAFE_OUTSIDE_K))}

    def _sg_ready(self, on: bool) -> int:
        """A block may last two hours; then the heat pump decides for itself for as long as a run takes."""
        if on:
            return FORCED if self.memory.push_k > 2 * SETPOINT_STEP_K else RAISED
        state, since_s = self.sent.get("sg_ready"), abs(self.time - self.sent_at)
        resting = since_s >= LONGEST_BLOCK_S if state == BLOCKED else state == NORMAL and since_s < SLOT_S
        return NORMAL if resting else BLOCKED

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> ThermalHorizonModel:
        dynamics, needs = self.dynamics_and_needs(inputs, first_w, self.memory.on_w)
        return ThermalHorizonModel(
            self._heater(),
            first_w,
            (1 - inputs.elapsed) * SLOT_S,
            dynamics,
            needs,
            trust=self.model.earned * min(self.memory.obedience / 0.9, 1),
            least_duty=self.settings.min_share if self._modulates else 1,
        )


def _step_down(value: float) -> float:
    return math.floor(value / SETPOINT_STEP_K + 1e-9) * SETPOINT_STEP_K
