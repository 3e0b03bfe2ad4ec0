"""A home battery that is steered by its mode: normal, hold or charge.

So is one that takes a power, but only a few times a day. It could not follow the load on those, so it is
released to do that by itself, and is otherwise told nothing or all.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from local_control.arrays import clamp
from local_control.kinds.battery import Battery
from local_control.kinds.battery_model import BatterySettings
from local_control.kinds.device import SPENT, Device
from local_control.kinds.grid_meter import GridMeter
from local_control.kinds.mode_battery_model import ModeHorizonModel
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.models.modes import CHARGE, FOLLOW, HOLD, MODES, Modes
from local_control.models.power_range import Pace, PowerRange
from local_control.models.switching_plan import changes_by_slot
from local_control.preferences.week import within_hours
from local_control.vocabulary import RELEASE, SLOT_H, BatteryMode, DeviceCommand, Notice

COMMANDS = {FOLLOW: BatteryMode.NORMAL, HOLD: BatteryMode.HOLD, CHARGE: BatteryMode.CHARGE}
NEARLY_FULL_SOC = 0.02  # under a `max_soc`, charging does not begin again within this
STEADY_NOISES = 3  # its own control keeps the meter this near to nothing


class ModeBattery(Battery):
    BY_MODE = True

    def __init__(self, name: str, settings: BatterySettings) -> None:
        super().__init__(name, settings)
        self._meter: GridMeter | None = None
        self._shown_w = 0.0  # in the step before

    def meet(self, devices: Mapping[str, Device[Any]]) -> None:
        super().meet(devices)
        self._meter = next((device for device in devices.values() if isinstance(device, GridMeter)), None)

    @property
    def mode(self) -> int:
        """The one that it was last told."""
        return next((mode for mode in (HOLD, CHARGE) if self.sent == self._command(mode)), FOLLOW)

    @property
    def cancels(self) -> bool:
        return not self.ready

    @property
    def steering(self) -> bool:
        return self.memory.held or (self.told_w is not None and self.ready)

    def fault(self) -> Notice | None:
        if "power_w" not in self.values:  # only that tells the home's load while it keeps the meter still
            return Notice("silent", "no usable power_w reading; check its power and connection")
        return super().fault()

    def warning(self) -> Notice | None:
        return SPENT if self.changes_left < 2 and self.mode == FOLLOW else super().warning()

    def _command(self, mode: int) -> DeviceCommand:
        if self.settings.control == "mode":
            return {"mode": int(COMMANDS[mode])}
        return RELEASE if mode == FOLLOW else {"power_w": int(self.settings.max_charge_w) * (mode == CHARGE)}

    def command_for(self, power_w: float) -> DeviceCommand:
        # Released, it should follow the load already, so saying so is not worth a change that is scarce.
        scarce = self.changes_left <= (self.settings.changes_per_day or 0) / 2 + 1
        if self.chosen_mode == FOLLOW and scarce and not self.memory.held:
            return RELEASE
        return self._command(self.chosen_mode)

    def guess_w(self) -> float:
        return self.told_w or 0

    def asked_w(self) -> float:
        """What its mode asks of it at this moment, by the grid meter."""
        battery, power_w = self.settings, self.values.get("power_w", 0)
        low_w, high_w = battery.limits_w(self.values.get("soc", 0), SLOT_H / 8)
        if self.mode == CHARGE:
            return max(high_w * self.response.gain, min(power_w, battery.max_charge_w))
        grid_w = self._meter.values.get("power_w", 0) if self._meter and not self._meter.blind else 0
        zeroing_w = power_w - grid_w * (abs(grid_w) > STEADY_NOISES * self.noise_w)
        if self.mode == HOLD:
            return clamp(min(zeroing_w, power_w), 0, battery.max_charge_w * battery.charges_on_hold)
        # Its own limits of charge may be wider than those that the box was given.
        return clamp(zeroing_w, min(low_w, power_w), max(high_w, power_w))

    def learn_response(self) -> None:
        # Following the load is all that a deaf one does, so that must not pass for obeying.
        if not self.steering:
            self.obedience.ask(self.time, None, 0, 0)
        elif self.told_w is not None and "power_w" in self.fresh and not self.response.deaf:
            self.obedience.ask(self.time, self.asked_w(), self._shown_w, self.noise_w)
        self._shown_w = self.values.get("power_w", 0)
        super().learn_response()

    def test_w(self) -> float | None:
        """It is told to hold while it gives, and otherwise to charge."""
        if self.power_w < -STEADY_NOISES * self.noise_w:
            self.chosen_mode = HOLD
            return 0
        high_w = self.settings.limits_w(self.values["soc"], SLOT_H)[1]
        self.chosen_mode = CHARGE
        return high_w if high_w - self.power_w > self.size_w() / 2 else None

    def test(self) -> float | None:
        """The guard does not see a device that is being tested, so a test ends when it might not fit."""
        if (power_w := super().test()) is not None and (self.serving or (power_w and not self._may_charge())):
            self._test_w = power_w = None
        return power_w

    def _may_charge(self) -> bool:
        if (meter := self._meter) is None or meter.blind:
            return False
        more_w, grid_w = self.settings.max_charge_w - self.power_w, meter.values["power_w"]
        phase_w = max(meter.phases_w(meter.values).values(), default=grid_w) + more_w / (
            len(self.phases) or 1
        )
        return grid_w + more_w <= meter.settings.limits_w[1] and phase_w <= (
            meter.settings.phase_w or math.inf
        )

    def power_range(self, window_s: float) -> PowerRange:
        battery, mode, whole = self.settings, self.mode, super().power_range(window_s)
        # Any mode but its own needs a change for the way back as well.
        allowed = [each for each in MODES if each in (FOLLOW, mode) or self.changes_left >= 2]
        top_soc = battery.max_soc - NEARLY_FULL_SOC * (mode != CHARGE)
        if battery.max_soc < 1 and self.values["soc"] >= top_soc and CHARGE in allowed:
            allowed.remove(CHARGE)
        since_s = abs(self.time - self.sent_at)
        modes = Modes(-whole.low_w, whole.high_w, battery.charges_on_hold, mode, since_s, tuple(allowed))
        return replace(whole, pace=Pace.SLOW, modes=modes)

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> ModeHorizonModel:
        battery = self.settings
        loose = self.power_model(inputs, first_w)
        loose = replace(loose, settings=battery.model_copy(update={"reserve_power": 0, "fast": False}))
        changes = np.full(HORIZON, np.inf)
        if battery.changes_per_day:
            changes = changes_by_slot(battery.changes_per_day, self.changes_due_in_s, inputs.hours)
        steerable = within_hours(battery.hours)[inputs.week_quarters]
        return ModeHorizonModel(loose, self._can, self.mode, steerable, changes, self.room_w)
