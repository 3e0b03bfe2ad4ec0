"""What `changes_per_day` adds to a kind of device: it makes them last, and spends the last ones safely.

`Steered` itself counts them, and keeps one for the release.
"""

from abc import ABC
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from local_control.kinds.device import DAY_S, SPENT, Steered
from local_control.learning.inputs import ForecastInputs
from local_control.models.few_changes import OWN, STEERED, FewChangesModel
from local_control.models.horizon import HorizonModel
from local_control.models.power_range import PowerRange
from local_control.models.switching_plan import changes_by_slot
from local_control.vocabulary import RELEASE, DeviceCommand, Notice

KEPT = 2  # while it may take power: one for a limit to stop it, and one for its release
TAKEN_FROM = 4  # with fewer left, taking it over is not worth one
SMALL_SHARE, SERVING_SMALL_SHARE = 0.2, 0.05  # of its power, a change that can wait
LONGEST_WAIT_S = 2 * 3600
CUT_SHARE = 0.15  # a limit cuts this much deeper than it must, so that it need not cut again


class Rationed(Steered[Any], ABC):
    _sent_w = 0.0  # the power that the command in force was for

    @property
    def _spent(self) -> bool:
        return not self.memory.held and self.changes_left < min(TAKEN_FROM, self.settings.changes_per_day)

    @property
    def ready(self) -> bool:
        return super().ready and not self._spent

    def warning(self) -> Notice | None:
        return super().warning() or (SPENT if self._spent else None)

    @property
    def _on_its_own(self) -> bool:
        return self.THERMOSTAT and self.planned_mode == OWN

    def power_range(self, window_s: float) -> PowerRange:
        whole = super().power_range(window_s)  # type: ignore[safe-super]
        if not self._on_its_own:
            return whole
        # It is released only if the guard has room for it to run.
        held, switch = self.memory.held, whole.switch
        now_w = switch.on_w * (switch.on or held) if switch else whole.high_w if held else self.steered_w
        return replace(whole, left_w=(now_w, self.steered_w if self.planned_w is None else self.planned_w))

    def command_for(self, power_w: float) -> DeviceCommand:
        if self._on_its_own and self.left:
            return RELEASE
        command = super().command_for(power_w)  # type: ignore[safe-super]
        if command is RELEASE or command == self.sent:
            return command
        cut = self.pressed * (power_w - self._sent_w) < 0
        if self.sent and not cut and self._can_wait(power_w):
            return self.sent
        if power_w > 0 and not self.HOLDS_BACK:
            now = self.power_range(1)
            if self.changes_left <= KEPT:
                # Released, it may take all that it can, and no limit could stop it.
                needs = self.pressed <= 0 and (self.THERMOSTAT or now.needed_w > 0)
                if needs or power_w >= now.high_w:
                    return RELEASE
                if self.sent and power_w > self._sent_w:
                    return self.sent
                power_w = 0
            elif cut and self.pressed > 0 and now.gap_w:
                power_w = max((1 - CUT_SHARE) * power_w, now.gap_w)
            command = super().command_for(power_w)  # type: ignore[safe-super]
        self._sent_w = power_w
        return command

    def _can_wait(self, power_w: float) -> bool:
        """It nearly does that already. Such changes get at most half of the day's."""
        share = SERVING_SMALL_SHARE if self.serving else SMALL_SHARE
        small = abs(power_w - self.steered_w - self.own_w()) <= max(share * abs(power_w), self.noise_w)
        wait_s = min(2 * DAY_S / self.settings.changes_per_day, LONGEST_WAIT_S)
        return small and abs(self.time - self.sent_at) < wait_s

    def horizon_model(self, inputs: ForecastInputs, first_w: float) -> HorizonModel:
        free = super().horizon_model(inputs, first_w)  # type: ignore[safe-super]
        per_day, each = self.settings.changes_per_day, self.changes_per_switch()
        changes = changes_by_slot(per_day, self.changes_due_in_s, inputs.hours) - KEPT
        mode = (STEERED if self.memory.held else OWN) if self.THERMOSTAT else None
        return FewChangesModel(free, np.floor(changes / each), per_day / each, mode)


@cache
def rationed(kind: type[Steered[Any]]) -> type[Steered[Any]]:
    return type(kind.__name__, (Rationed, kind), {})
