"""A home battery. It is offered as rated from the first minute, and then as it has shown itself to be."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from local_control.arrays import Array, bridged, clamp
from local_control.kinds.battery_model import BatteryHorizonModel, BatterySettings, Capability
from local_control.kinds.device import Device, Steered
from local_control.kinds.pv import Pv
from local_control.learning.inputs import ForecastInputs
from local_control.models.horizon import HorizonModel
from local_control.models.own_control import self_consumption_w
from local_control.models.power_range import Pace, PowerRange
from local_control.vocabulary import SLOT_H, DeviceCommand

SMALLEST_CHANGE_W = 10
PROBE_SHARE = 0.08  # at a limit that it has shown it is asked for this much more, to see it recover
TEST_SHARE = 0.15


class Battery(Steered[BatterySettings]):
    SETTINGS = BatterySettings
    ESSENTIAL = COURSE = "soc"
    PURPOSE = "dearer hours ahead"
    PROMPT = FOLLOWS_LOAD = True

    def __init__(self, name: str, settings: BatterySettings) -> None:
        super().__init__(name, settings)
        self._capability = Capability(settings)
        self._panels: Pv | None = None
        self._tried = 0  # the direction in which it was last seen to move, or was last tested

    def meet(self, devices: Mapping[str, Device[Any]]) -> None:
        panels = devices.get(self.settings.pv or "")
        self._panels = panels if isinstance(panels, Pv) else None

    def snapshot(self) -> Self:
        twin = super().snapshot()
        twin._panels = self._panels and self._panels.snapshot()
        return twin

    @property
    def _can(self) -> Capability:
        """Made anew only on a change, and each minute for the limits that lapse."""
        can = self._capability
        if (
            can.rated is not self.settings
            or can.response is not self.response
            or abs(self.time - can.time) > 60
        ):
            can = self._capability = Capability(self.settings, self.response, self.time)
        return can

    def asked_w(self) -> float:
        return self.sent.get("power_w", 0) * self.response.gain

    def guess_w(self) -> float:
        return self.asked_w() if self.told_w is None else self.told_w

    def state(self) -> float | None:
        return self.values.get("soc")

    def size_w(self) -> float:
        return max(self.settings.max_charge_w, self.settings.max_discharge_w)

    def learn_response(self) -> None:
        was_deaf = self.response.deaf
        super().learn_response()
        if abs(self.values.get("power_w", 0)) > 2 * self.noise_w and not self.response.deaf:
            self._tried = 1 if self.values["power_w"] > 0 else -1
        if was_deaf and not self.response.deaf:
            self.response = self.response.changed(taking=(), giving=())
        elif self.obedience.short and "soc" in self.values:
            low_w, high_w = self._can.limits_w(self.values["soc"], SLOT_H)
            if high_w - low_w < 2 * self.noise_w:
                self.response = self.response.changed(deaf=True)

    def test_w(self) -> float | None:
        """Each way in turn, as far as its charge allows."""
        low_w, high_w = self.settings.limits_w(self.values["soc"], SLOT_H)
        size_w = TEST_SHARE * self.size_w()
        self._tried = -1 if high_w < size_w or (self._tried > 0 and low_w < -size_w) else 1
        return clamp(self._tried * size_w, low_w, high_w)

    def news(self) -> object:
        """A large change in what it can do."""
        return self._can.outline

    def power_range(self, window_s: float) -> PowerRange:
        pace = Pace.FAST if self.settings.fast else Pace.SLOW
        sun_w = max(-self._panels.power_w, 0) if self._panels else 0
        return PowerRange(*self._can.limits_w(self.values["soc"], window_s / 3600, sun_w), pace)

    def command_for(self, power_w: float) -> DeviceCommand:
        battery, before_w = self.settings, self.sent.get("power_w")
        power_w = (power_w + self._probe_w(power_w)) / self.response.gain
        power_w = clamp(power_w, -battery.max_discharge_w, battery.max_charge_w)
        if before_w is not None and abs(power_w - before_w) < SMALLEST_CHANGE_W and abs(power_w) >= 1:
            return self.sent
        return {"power_w": int(power_w)}

    def _probe_w(self, power_w: float) -> float:
        """At a limit that it has shown, a little more. If it is stuck one way, the other is tried first."""
        if self.response.deaf or not (self.response.taking or self.response.giving):
            return 0
        soc, probe_w = self.values["soc"], PROBE_SHARE * self.size_w()
        for sign in 1, -1:
            most_w = self.response.most_w(sign, soc, self.time)
            if abs(sign * power_w - most_w) <= self.noise_w / 2:
                rated_w = self.settings.limits_w(soc, SLOT_H / 8)
                other = not most_w and self._tried != -sign and abs(rated_w[sign < 0]) > probe_w
                side = -sign if other else sign
                return (
                    (side != self.pressed)
                    * side
                    * min(probe_w, max(abs(rated_w[side > 0]) - abs(power_w), 0))
                )
        return 0

    def wear_eur_kwh(self) -> float:
        return self.settings.wear_eur_kwh

    def own_control_w(self, inputs: ForecastInputs, others_w: Array) -> Array:
        battery, can = self.settings, self._can
        (low, high), socs = can.socs, bridged(inputs.past(self.signal("soc")), 0)
        first, last = (socs[[max(len(socs) - len(others_w) - 1, 0), -1]] - low) * battery.capacity_wh
        most_w = can.bulk_w(-1), can.bulk_w(1)
        return self_consumption_w(
            others_w, (first, last), (high - low) * battery.capacity_wh, most_w, battery.efficiency
        )

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> HorizonModel:
        return self.power_model(inputs, first_w)

    def power_model(self, inputs: ForecastInputs, first_w: float) -> BatteryHorizonModel:
        sun_w = np.maximum(-self._panels.forecast(inputs).mean_w, 0) if self._panels else 0
        return BatteryHorizonModel(self.settings, self.values["soc"], first_w, inputs.hours, self._can, sun_w)
