"""Any device's part in a plan, when it may be told only a few things a day."""

import numpy as np

from local_control.arrays import Array, Indices
from local_control.models.horizon import OVER_CAP_EUR_KWH, Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import LinearProgramme, Term
from local_control.models.switching_plan import Store, changes_made, cheapest_modes
from local_control.vocabulary import SLOT_H

AHEAD_SLOTS, STATES = 12, 49  # how far its energy may run ahead of the plan or behind, at full power
# For each kW, and the square of the slots that it is ahead or behind. It weighs comfort against the price.
ASTRAY_EUR_SLOT = 0.002
CHANGE_EUR = 0.005  # for each kW
SAME_SHARE = 0.1  # of its largest power: less than this is no change
ACTIVATION_SWITCHES = 2  # there and back
KEEPS_SOME_FROM = 8  # switches a day; with fewer, the plan keeps none for an activation


class FewChangesModel(HorizonModel):
    """Rounds the schedule of `free` to a few long runs, which keep near to its energy at the least cost.

    `switches` is how often its power may have changed by each slot.
    """

    def __init__(self, free: HorizonModel, switches: Array, switches_a_day: float) -> None:
        self._free, self._switches = free, switches
        self._kept = ACTIVATION_SWITCHES * (switches_a_day >= KEEPS_SOME_FROM)
        self._swing_eur_kwh: Array | None = None  # known once it is in a programme
        self._signs: list[Array | float] = []

    @property
    def stage(self) -> int | None:
        return self._free.stage

    @property
    def step_w(self) -> float:
        return self._free.step_w

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        terms = self._free.add_to(programme, conditions)
        self._swing_eur_kwh = conditions.buy_eur_kwh - conditions.buy_eur_kwh.mean()
        self._signs = [sign for _, sign in terms]
        return terms

    def realise(self, power_w: Array, room_w: Array) -> Array:
        """Comfort has the last word, and may add a change. A schedule that is only reviewed stays."""
        schedule_w, most = self._free.realise(power_w.copy(), room_w), self._switches - self._kept
        if self._swing_eur_kwh is None or (_switches_made(schedule_w) <= np.maximum(most, 0)).all():
            return schedule_w
        size_w, running_w = np.abs(schedule_w).max(), schedule_w[np.abs(schedule_w) > 1]
        levels_w = np.unique([0, *([self.step_w] if self.step_w else np.quantile(running_w, [0, 0.5, 1]))])
        ahead = np.linspace(-AHEAD_SLOTS, AHEAD_SLOTS, STATES)
        moved = (levels_w - power_w[:, None]) / size_w
        moved[0] = 0
        after = ahead + moved[..., None]
        eur_kwh = self._swing_eur_kwh[:, None] + OVER_CAP_EUR_KWH * (
            levels_w > np.maximum(room_w, 0)[:, None]
        )
        cost_eur = (eur_kwh * levels_w / size_w * SLOT_H)[..., None] + ASTRAY_EUR_SLOT * after**2
        store = Store(cost_eur, np.interp(after, ahead, np.arange(STATES)), np.zeros(STATES))
        first = int(np.abs(levels_w - schedule_w[0]).argmin())
        chosen = cheapest_modes(store, STATES // 2, first, CHANGE_EUR, np.tile(most[:, None], len(levels_w)))
        return self._free.realise(np.append(schedule_w[0], levels_w[chosen[1:]]), room_w)

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        return [(np.maximum(sign * power_w, 0),) * 2 for sign in self._signs]

    def envelope(self, power_w: Array) -> Envelope:
        """As many slots as it has the changes to leave and to come back from."""
        free = self._free.envelope(power_w)
        slots = np.maximum((self._switches - _switches_made(power_w)) // ACTIVATION_SWITCHES, 0)
        less_w, more_w = free.less_w * (slots > 0), free.more_w * (slots > 0)
        less_wh, more_wh = (
            np.minimum(energy_wh, slots * most_w.max() * SLOT_H)
            for energy_wh, most_w in ((free.less_wh, less_w), (free.more_wh, more_w))
        )
        return Envelope(less_w, more_w, less_wh, more_wh, free.unsure_w)

    def setpoints(self, power_w: Array) -> Array | None:
        return self._free.setpoints(power_w)

    def course(self, power_w: Array) -> Array | None:
        return self._free.course(power_w)


def _switches_made(power_w: Array) -> Indices:
    steps = np.rint(power_w / max(SAME_SHARE * np.abs(power_w).max(), 1)).astype(int)
    return changes_made(steps.item(0), steps)
