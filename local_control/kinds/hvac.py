"""A heat pump or air conditioner behind a thermostat, which is switched by moving its setpoint."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from local_control.arrays import Array, clamp, fading_mean
from local_control.device import DeviceSettings, Memory, Moment, Reach, Steered
from local_control.learning.room import AIR, MASS, Drive, RoomModel, fit_room, look_ahead
from local_control.outlook import HORIZON, Outlook
from local_control.screen import Quantity
from local_control.thermal import Comfort, Heater, ThermalProspect
from local_control.vocabulary import ANY_CASE, SLOT_S, SLOTS_PER_DAY, DeviceCommand, Number, Watts

SETPOINT_STEP_K = 0.5
SAFE_OUTSIDE_K = 1.0  # a setpoint must do no harm if the box dies with it in force
ANSWER_S = 240  # for the compressor to follow a setpoint
RUNNING_SHARE = 0.2
GUARD_K = 0.15
LEAST_OBEDIENCE = 0.4
RETRY_AFTER_S = 6 * 3600
UNEARNED_BAND_SHARE = 0.5
DEBT_MEMORY_SLOTS = 2 * SLOTS_PER_DAY
QUICK_S, SLOW_S, LOOK_AHEAD_S = 150, 750, 600

Rest = Annotated[Number, Field(ge=0, le=7200)]


class HvacSettings(DeviceSettings):
    room: str
    mode: Annotated[Literal["heat", "cool"], ANY_CASE] = "heat"
    control: Annotated[Literal["setpoint", "switch", "power", "sg_ready"], ANY_CASE] = "setpoint"
    rated_w: Watts
    min_on_s: Rest = 600
    min_off_s: Rest = 600
    comfort: Comfort

    @field_validator("control")
    @classmethod
    def _built(cls, control: str) -> str:
        if control != "setpoint":
            raise ValueError(f"{control!r} is not built yet; only 'setpoint' is")
        return control

    @field_validator("comfort")
    @classmethod
    def _liveable(cls, comfort: Comfort) -> Comfort:
        return comfort.within(5, 35)

    def describe(self) -> str:
        return (
            f"{self.mode}s {self.room} by setpoint, {self.rated_w:g} W, {self.comfort.describe()}, "
            f"runs at least {self.min_on_s:g} s and rests at least {self.min_off_s:g} s"
        )

    def quantities(self) -> dict[str, Quantity]:
        return {"power_w": Quantity("flow", -10, 3 * self.rated_w), "setpoint_c": Quantity("level", 0, 45)}

    def commands(self) -> dict[str, float]:
        return {"setpoint_c": self.comfort.preferred_c}

    def needs(self) -> dict[str, str]:
        return {"room": "room_sensor"}


class CompressorMemory(Memory):
    on: bool = False
    switched_at: float | None = None
    on_w: float
    push_k: float = 0.5  # how far past the room's temperature a setpoint must be to switch it
    obedience: float = 1  # the recent share of switches that it followed
    refused_at: float = 0


class Hvac(Steered[HvacSettings]):
    """Levels are temperatures times `sign`, so that running raises the level in either mode."""

    SETTINGS = HvacSettings
    MODEL = RoomModel
    ECHO = ("setpoint_c", SETPOINT_STEP_K)

    memory: CompressorMemory
    model: RoomModel

    def __init__(self, name: str, settings: HvacSettings) -> None:
        super().__init__(name, settings)
        self.memory, self.model = CompressorMemory(on_w=settings.rated_w), RoomModel()
        self._sign = 1 if settings.mode == "heat" else -1
        comfort = settings.comfort
        self._floor, self._ceiling = sorted((self._sign * comfort.min_c, self._sign * comfort.max_c))
        self._preferred = self._sign * comfort.preferred_c
        self._room_known = False
        self._level = self._slow_level = 0.0
        self._asked_at: float | None = None  # a switch that the meter has not shown yet

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        room_c = moment.valid[self.settings.room].get("temperature_c")
        if room_c is not None:
            if not self._room_known:
                self._level = self._slow_level = self._sign * room_c
            self._level += (self._sign * room_c - self._level) * -math.expm1(-moment.step_s / QUICK_S)
            self._slow_level += (self._sign * room_c - self._slow_level) * -math.expm1(
                -moment.step_s / SLOW_S
            )
        self._room_known = room_c is not None
        memory = self.memory
        if memory.obedience < LEAST_OBEDIENCE and abs(self.time - memory.refused_at) > RETRY_AFTER_S:
            memory.obedience = LEAST_OBEDIENCE + 0.1
        if "power_w" in self.values:
            self._watch_compressor(self.power_w, moment.step_s)
        elif not self.sent and self._room_known:
            need_k = self._sign * self.values.get("setpoint_c", self._sign * self._preferred) - self._level
            self._switch(need_k > (-0.25 if memory.on else 0.25), self.time)

    def _switch(self, on: bool, time: float) -> None:
        # At the very first sight, it may have switched a second ago.
        if on != self.memory.on or self.memory.switched_at is None:
            self.memory.on, self.memory.switched_at = on, time

    def _watch_compressor(self, power_w: float, step_s: float) -> None:
        memory, on = self.memory, power_w > RUNNING_SHARE * self.settings.rated_w
        share = clamp(power_w / memory.on_w, 0, 1)
        latest_switch = self.time - step_s * (share if on else 1 - share)
        if self._asked_at is None:
            if on and memory.on and self.time - (memory.switched_at or 0) > ANSWER_S:
                memory.on_w += (power_w - memory.on_w) * min(step_s / 1800, 0.3)
            self._switch(on, latest_switch)
        elif on == memory.on:
            memory.switched_at, self._asked_at = max(latest_switch, self._asked_at), None
            memory.obedience += 0.1 * (1 - memory.obedience)
        elif self.time - self._asked_at >= ANSWER_S:
            memory.on, memory.switched_at, self._asked_at = on, 0, None
            memory.push_k = min(memory.push_k + SETPOINT_STEP_K, 3)
            memory.obedience, memory.refused_at = 0.9 * memory.obedience, self.time

    def guess_w(self) -> float:
        return self.memory.on_w * self.memory.on

    def fault(self) -> str | None:
        if not self._room_known:
            return f"no usable temperature from {self.settings.room}, so its own thermostat is in charge"
        if self.memory.obedience < LEAST_OBEDIENCE:
            return (
                f"does not follow its setpoint; check that it is switched on and set to {self.settings.mode}"
            )
        return None

    def _band(self) -> tuple[float, float]:
        """The part of the comfort band that the model has earned the use of."""
        share = UNEARNED_BAND_SHARE + (1 - UNEARNED_BAND_SHARE) * self.model.earned
        low, high = (
            self._preferred + share * (edge - self._preferred) for edge in (self._floor, self._ceiling)
        )
        return min(low, max(high - 1, self._floor)), max(high, min(low + 1, self._ceiling))

    def _heater(self) -> Heater:
        memory, settings = self.memory, self.settings
        since_s = 0 if memory.switched_at is None else abs(self.time - memory.switched_at)
        least_s = (max(s, ANSWER_S) for s in (settings.min_on_s, settings.min_off_s))
        return Heater(memory.on_w, memory.on, since_s, *least_s)

    def reach(self, window_s: float) -> Reach:
        low, high = self._band()
        # An emitter is slow to answer, so act on where the room is heading.
        drift = (self._level - self._slow_level) * LOOK_AHEAD_S / (SLOW_S - QUICK_S)
        too_low = self._level + min(drift, 0) < low + GUARD_K
        too_high = self._level > high - GUARD_K * (not self.memory.on)
        return self._heater().reach(window_s, True if too_low else False if too_high else None)

    def command_for(self, power_w: float) -> DeviceCommand:
        on = power_w > 0
        if on != self.memory.on and "power_w" in self.values:
            self._asked_at = self.time
        switching = on != self.memory.on
        self._switch(on, self.time)
        # Work outwards from the band: `side` makes further out the larger number.
        side = 1 if on else -1
        edge, level = side * (self._ceiling if on else self._floor), side * self._level
        standing = side * self._sign * self.sent.get("setpoint_c", math.nan)
        if not switching and standing >= max(edge - SETPOINT_STEP_K, level):
            return self.sent
        wanted = max(_step_down(edge), -_step_down(-level - self.memory.push_k))
        return {"setpoint_c": side * self._sign * min(wanted, _step_down(edge + SAFE_OUTSIDE_K))}

    def _past(self, outlook: Outlook) -> tuple[Array, Drive]:
        duty = outlook.past(self.signal("power_w")) / self.settings.rated_w
        air_c = outlook.past(f"{self.settings.room}.temperature_c")
        return air_c, Drive(self._sign, duty, outlook.past_outdoor_c, outlook.past_irradiance_w_m2)

    def learn(self, outlook: Outlook) -> RoomModel:
        return fit_room(self.model, *self._past(outlook))

    def prospect(self, outlook: Outlook, first_w: float) -> ThermalProspect:
        sign, rated_w, elapsed = self._sign, self.settings.rated_w, outlook.elapsed
        air_c, past = self._past(outlook)
        # What the room has been short of the preferred temperature is made up for.
        debt_k = fading_mean(
            self._preferred - sign * air_c, DEBT_MEMORY_SLOTS, empty_weight=SLOTS_PER_DAY / 2
        )
        now = self._level + (self._level - self._slow_level) * QUICK_S / (SLOW_S - QUICK_S)
        if np.isnan(air_c[-1]):
            air_c[-1] = sign * now
        duty = np.zeros(HORIZON)
        duty[0] = elapsed * outlook.so_far.get(self.signal("power_w"), 0) / rated_w
        ahead = Drive(sign, duty, outlook.outdoor_c, outlook.irradiance_w_m2)
        room = look_ahead(self.model, air_c, past, ahead, sign * self._preferred)

        idle, heating = sign * room.idle, room.heating * self.memory.on_w / rated_w
        expected_end = idle[0, AIR] + heating[AIR] * (1 - elapsed) * first_w / self.memory.on_w
        expected_now = (1 - elapsed) * sign * air_c[-1] + elapsed * expected_end
        idle[:, AIR] += (now - expected_now) * room.transition[AIR, AIR] ** np.arange(HORIZON)
        (low, high), error_k = self._band(), min(self.model.error_k, 0.2)

        def band(low_margin_k: float, high_margin_k: float) -> tuple[Array, Array]:
            return np.full(HORIZON, low + low_margin_k), np.full(HORIZON, high - high_margin_k)

        planned = band(GUARD_K + 0.1 + error_k, 0.1 + error_k)
        return ThermalProspect(
            heater=self._heater(),
            first_w=first_w,
            first_s=(1 - elapsed) * SLOT_S,
            idle=idle,
            transition=room.transition,
            heating=heating,
            efficiency=room.efficiency,
            planned_band=planned,
            promised_band=band(GUARD_K + error_k, error_k / 2),
            end_floor=(MASS, sign * room.mass_at_rest_c),
            mean_floor=min(self._preferred + clamp(debt_k, -0.2, 0.5), planned[1][0]),
            trust=self.model.earned * min(self.memory.obedience / 0.9, 1),
        )


def _step_down(value: float) -> float:
    return math.floor(value / SETPOINT_STEP_K + 1e-9) * SETPOINT_STEP_K
