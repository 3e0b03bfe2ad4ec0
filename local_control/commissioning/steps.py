"""For each kind of device, the smallest steps that show whether it follows, inside its own limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from local_control.arrays import clamp
from local_control.kinds import curtailable, ev, hvac, water_heater
from local_control.kinds.battery_model import BatterySettings
from local_control.kinds.ev_model import EvSettings
from local_control.kinds.fridge import FridgeSettings
from local_control.kinds.pv import PvSettings
from local_control.learning.response import SLOWEST_S
from local_control.vocabulary import BatteryMode, DeviceCommand, Value

# Large enough to stand out from a home's other loads, and small enough to harm nothing if it goes wrong.
STEP_W = 500, 1000
STEP_SHARE = 0.2
LEAST_STEP_W = 200
NEAR_END_SOC = 0.15  # inverters keep a reserve of their own, and taper well before they are full
PUSH_K, BAND_MARGIN_K = 1.5, 0.3

Values = Mapping[str, Value]


class NotTriableError(Exception):
    """Its text says why, and what to do."""


@dataclass(frozen=True)
class Step:
    command: DeviceCommand
    power_w: float  # about what the device should then take
    told: str  # in words
    stays_s: float = 0  # a relay or compressor that has switched must stay so this long
    excuse: str = ""  # why it may well not follow this step


@dataclass(frozen=True)
class Round:
    """The steps to make. The last is one that the device would not make by itself, so a release shows."""

    steps: tuple[Step, ...]
    rest_w: float  # about what it takes before the first
    exact: bool = False  # the powers are commands, and not only expectations
    both_ways: bool = False  # its power can have either sign
    returns: bool = True  # once released, it soon does again what it did before
    answer_s: float = 2 * SLOWEST_S
    waits_s: float | None = None  # a compressor must have been as it is for this long
    idle: str = ""  # if doing nothing need not be a fault: what to do about it

    @property
    def once(self) -> bool:
        """A compressor is switched only once."""
        return self.waits_s is not None


@dataclass(frozen=True)
class Situation:
    own: Values
    room_c: float | None
    room_w: tuple[float, float]  # how far the grid meter may fall and rise


def _battery(battery: BatterySettings, now: Situation) -> Round:
    if (soc := now.own.get("soc")) is None or (rest_w := now.own.get("power_w")) is None:
        raise NotTriableError("it must give both soc and power_w; run osb doctor")
    full, empty = soc > battery.max_soc - NEAR_END_SOC, soc < battery.min_soc + NEAR_END_SOC
    if battery.control == "mode":
        if soc > battery.max_soc - NEAR_END_SOC / 3:
            raise NotTriableError("it is full, so it could not be seen to charge; try again in the evening")
        hold, normal = Step({"mode": BatteryMode.HOLD}, 0, "hold"), {"mode": BatteryMode.NORMAL}
        charge = Step({"mode": BatteryMode.CHARGE}, battery.max_charge_w, "charge")
        return Round((hold, charge, Step(normal, 0, "run by itself"), charge), rest_w, both_ways=True)
    size_w = clamp(STEP_SHARE * battery.max_charge_w, *STEP_W)
    take_w = round(min(size_w, battery.max_charge_w))
    give_w = round(min(size_w, battery.max_discharge_w, max(-now.room_w[0] - rest_w, 0)))
    still = Step({"power_w": 0}, 0, "stand still")
    take = Step({"power_w": take_w}, take_w, f"take {take_w} W", excuse="nearly full" * full)
    give = Step({"power_w": -give_w}, -give_w, f"give {give_w} W", excuse="nearly empty" * empty)
    if give_w < min(LEAST_STEP_W, battery.max_discharge_w):
        raise NotTriableError("the home may export no more; try again when it uses more than it makes")
    # The outer one comes twice. Near an end, that leaves it no nearer to that end than it was.
    outer, inner = (give, take) if full or (rest_w > 0 and not empty) else (take, give)
    return Round((still, outer, still, inner, still, outer), rest_w, exact=True, both_ways=True)


def _ev(car: EvSettings, now: Situation) -> Round:
    """Between two currents where it can, since stopping and starting wears a car's contactor."""
    if not now.own.get("connected", True):
        raise NotTriableError("no car is plugged in; plug in one that is not full")
    low_w = car.min_charge_w or min(STEP_W[0], car.max_charge_w / 2)
    high_w, stays_s = min(max(1.7 * low_w, low_w + STEP_W[0]), car.max_charge_w), 0
    if high_w - low_w < LEAST_STEP_W:
        low_w, stays_s = 0, ev.REST_S
    low, high = (Step({"power_w": round(w)}, w, f"take {w:.0f} W", stays_s) for w in (low_w, high_w))
    idle = "Check that the car is awake and not full, and has no timer of its own."
    rest_w = abs(now.own.get("power_w", 0))
    return Round((low, high, low), rest_w, returns=False, answer_s=ev.ANSWER_S / 2, idle=idle)


def _pv(panels: PvSettings, now: Situation) -> Round:
    making_w = min(abs(now.own.get("power_w", 0)), panels.peak_w)
    if making_w < 2.5 * LEAST_STEP_W:
        raise NotTriableError("the panels make too little; try again when the sun shines")
    # Both are under what the sun gives, so that a passing haze changes neither.
    limits_w = round(0.8 * making_w), round(max(0.8 * making_w - STEP_W[1], 0.4 * making_w))
    high, low = (Step({"limit_w": w}, -w, f"make at most {w} W") for w in limits_w)
    return Round((high, low, high, low), -making_w, exact=True)


def _plug(rated_w: float, rest_s: float, now: Situation) -> Round:
    if not now.own.get("on", True) or abs(now.own.get("power_w", rated_w)) < 1e-4 * rated_w:
        raise NotTriableError("it takes no power, so nothing would show; try again while it runs")
    off, on = Step({"on": False}, 0, "switch off", rest_s), Step({"on": True}, rated_w, "switch on", rest_s)
    idle = "Check that it was running, and that its plug or relay switches."
    return Round((on, off, on, off), rated_w, idle=idle)


def _water_heater(tank: water_heater.WaterHeaterSettings, now: Situation) -> Round:
    if not tank.comfort.min_c <= now.own.get("temperature_c", tank.comfort.min_c):
        raise NotTriableError("its water is too cool to stop heating; try again a little later")
    rest_s = water_heater.SOLID_STATE_REST_S if tank.solid_state else water_heater.RELAY_REST_S
    return _plug(tank.rated_w, rest_s, now)


def _curtailable(load: curtailable.CurtailableSettings, now: Situation) -> Round:
    return _plug(load.rated_w * now.own.get("level", 1), curtailable.RELAY_REST_S, now)


def _fridge(fridge: FridgeSettings, now: Situation) -> Round:
    if now.own.get("temperature_c", fridge.comfort.max_c) > fridge.comfort.max_c - BAND_MARGIN_K:
        raise NotTriableError("it is too warm to be switched off; try again when it has cooled")
    plug = _plug(fridge.rated_w, fridge.min_off_s, now)
    return replace(plug, steps=plug.steps[-1:], returns=False, waits_s=fridge.min_on_s)


def _hvac(pump: hvac.HvacSettings, now: Situation) -> Round:
    if now.room_c is None:
        raise NotTriableError(f"there is no temperature from {pump.room}; run osb doctor")
    sign = 1 if pump.mode == "heat" else -1
    (floor, _, ceiling), level = pump.comfort.levels(sign), sign * now.room_c

    def step(on: bool) -> Step:
        # Safe if the box died now: never more than 1 K outside the band.
        setpoint = clamp(round(2 * (level + (PUSH_K if on else -PUSH_K))) / 2, floor - 1, ceiling + 1)
        power_w = pump.rated_w * on * (max(pump.min_share, 0.5) if pump.control == "power" else 1)
        commands: dict[str, DeviceCommand] = {
            "setpoint": {"setpoint_c": sign * setpoint},
            "switch": {"on": on},
            "power": {"power_w": round(power_w)},
            "sg_ready": {"sg_ready": hvac.RAISED if on else hvac.BLOCKED},
        }
        stays_s = pump.min_on_s if on else pump.min_off_s
        return Step(commands[pump.control], power_w, "start" if on else "stop", stays_s)

    allowed = {True: level < ceiling - BAND_MARGIN_K, False: level > floor + BAND_MARGIN_K}
    known = "power_w" in now.own
    running = abs(now.own.get("power_w", 0)) > hvac.RUNNING_SHARE * pump.rated_w
    # With no meter of its own nobody knows whether it runs, so if one way shows nothing the other is tried.
    steps = tuple(step(on) for on in ((not running,) if known else (True, False)) if allowed[on])
    if not steps:
        raise NotTriableError("the room is at the edge of its comfort band; try again a little later")
    rests_s = pump.min_off_s, pump.min_on_s
    idle = f"Check that it is switched on, set to {pump.mode} and allows remote control. It may be resting."
    rest_w = abs(now.own.get("power_w", 0 if steps[0].power_w else pump.rated_w))
    waits_s = rests_s[running] if known else max(rests_s)
    return Round(steps, rest_w, returns=False, answer_s=hvac.ANSWER_S, waits_s=waits_s, idle=idle)


_ROUNDS: Mapping[str, Callable[[Any, Situation], Round]] = {
    "battery": _battery,
    "ev": _ev,
    "pv": _pv,
    "water_heater": _water_heater,
    "curtailable": _curtailable,
    "fridge": _fridge,
    "hvac": _hvac,
}


def round_for(settings: Any, now: Situation) -> Round:
    """May raise `NotTriableError`."""
    if settings.kind not in _ROUNDS:
        raise NotTriableError("a step could spoil its run; check its plug with osb read instead")
    return _ROUNDS[settings.kind](settings, now)
