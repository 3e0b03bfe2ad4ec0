"""Any device's part in a plan, when it may be told only a few things a day."""

from typing import Self

import numpy as np

from local_control.arrays import Array, Indices, Mask
from local_control.models.horizon import OVER_CAP_EUR_KWH, Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import LinearProgramme, Term
from local_control.models.switching_plan import NEVER_EUR, Store, changes_made, cheapest_modes
from local_control.vocabulary import SLOT_H, SLOTS_PER_DAY

OWN, STEERED = 0, 1  # the modes of a device with a thermostat of its own
AHEAD_SLOTS, STATES = 12, 49  # how far its energy may run ahead of the plan or behind, at full power
# For each kW, and the square of the slots that it is ahead or behind. It weighs comfort against the price.
ASTRAY_EUR_SLOT = 0.002
IN_HAND_SLOTS = 0.5
BEYOND_EUR_SLOT = 1.0  # and for each slot of energy that it has no room for
CHANGE_EUR = 0.003  # for each kW
STRETCH_CHANGE_EUR = 0.01  # more, since a thermostat undoes a short stretch at much the same price
SAME_SHARE = 0.1  # of its largest power: less than this is no change
EVEN_SLOTS = 49  # left to itself, a thermostat is taken to use the plan's energy evenly over this many
ACTIVATION_SWITCHES = 2  # there and back
KEEPS_SOME_FROM = 8  # switches a day; with fewer, the plan keeps none for an activation


class FewChangesModel(HorizonModel):
    """Gathers the schedule of `free` into a few long runs.

    Comfort may need more runs than that. A device that has a thermostat is then steered only through the
    stretches that gain most, and is left to that thermostat between them.

    `switches` is how often it may have been switched by each slot. `mode` is the one in force, or None if it
    has no thermostat.
    """

    def __init__(self, free: HorizonModel, switches: Array, switches_a_day: float, mode: int | None) -> None:
        self._free, self._switches, self._mode = free, switches, mode
        self._most = np.maximum(switches - ACTIVATION_SWITCHES * (switches_a_day >= KEEPS_SOME_FROM), 0)
        self._modes: Indices | None = None
        self._conditions: PlanConditions | None = None  # known once it is in a programme
        self._signs: list[Array | float] = []

    @property
    def stage(self) -> int | None:
        return self._free.stage

    @property
    def step_w(self) -> float:
        return self._free.step_w

    @property
    def modes(self) -> Indices | None:
        return self._modes

    def keeping(self, modes: Indices) -> Self:
        self._modes = modes
        return self

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        terms = self._free.add_to(programme, conditions)
        self._conditions, self._signs = conditions, [sign for _, sign in terms]
        return terms

    def realise(self, power_w: Array, room_w: Array) -> Array:
        schedule_w = free_w = self._free.realise(power_w.copy(), room_w)
        if (conditions := self._conditions) is None:  # it is only reviewed
            return free_w if self._modes is None else np.append(free_w[0], power_w[1:])
        surplus = conditions.rest_w + np.abs(free_w).max() / 2 < 0
        prices = np.where(surplus, conditions.sell_eur_kwh, conditions.buy_eur_kwh)
        if not self._fits(free_w):
            schedule_w = self._free.realise(self._gathered(power_w, free_w, prices, room_w), room_w)
        if self._mode is None:
            return schedule_w
        if self._fits(schedule_w):
            self._modes = np.append(self._mode, np.full(len(free_w) - 1, STEERED))
            return schedule_w
        self._modes = self._stretches(self._mode, free_w, prices, room_w)
        return np.append(free_w[0], np.where(self._modes == OWN, _even(free_w), free_w)[1:])

    def _fits(self, power_w: Array) -> bool:
        made = _switches_made(power_w) + (self._mode == OWN)
        return bool((made <= self._most)[1:SLOTS_PER_DAY].all())

    def _gathered(self, power_w: Array, free_w: Array, prices: Array, room_w: Array) -> Array:
        """The runs that keep near to the energy of `power_w`, at the least cost."""
        size_w, running_w = max(np.abs(free_w).max(), 1), free_w[np.abs(free_w) > 1]
        some_w = [self.step_w] if self.step_w or not len(running_w) else np.quantile(running_w, [0, 0.5, 1])
        levels_w, ahead = np.unique([0, *some_w]), np.linspace(-AHEAD_SLOTS, AHEAD_SLOTS, STATES)
        moved = (levels_w - power_w[:, None]) / size_w
        moved[0] = 0
        after, barred = ahead + moved[..., None], levels_w > np.maximum(room_w, 0)[:, None]
        eur_kwh = (prices - prices.mean())[:, None] + OVER_CAP_EUR_KWH * barred
        cost_eur = (eur_kwh * levels_w / size_w * SLOT_H)[..., None] + ASTRAY_EUR_SLOT * after**2
        # A plan often lies along the edge of the comfort band, and its runs must then all be early.
        room = self._free.envelope(power_w)
        spare_wh = np.maximum(room.less_wh - room.less_w * SLOT_H, 0), room.more_wh
        behind, before = (each_wh[:, None, None] / (size_w * SLOT_H) for each_wh in spare_wh)
        cost_eur += BEYOND_EUR_SLOT * np.abs(after - np.clip(after, IN_HAND_SLOTS - behind, before))
        store = Store(cost_eur, np.interp(after, ahead, np.arange(STATES)), np.zeros(STATES))
        first = int(np.abs(levels_w - free_w[0]).argmin())
        most = np.tile(self._most[:, None], len(levels_w))
        return np.append(free_w[0], levels_w[cheapest_modes(store, STATES // 2, first, CHANGE_EUR, most)[1:]])

    def _stretches(self, mode: int, free_w: Array, prices: Array, room_w: Array) -> Indices:
        """Its runs are numbered 1 and 2 by turns, so each switch inside a stretch is a change of mode."""
        size_w, turns = max(free_w.max(), 1), 1 + _switches_made(free_w) % 2
        eur_kwh = prices - _even(prices) + OVER_CAP_EUR_KWH * (size_w > room_w)
        steered_eur = (free_w - _even(free_w)) / size_w * SLOT_H * eur_kwh
        cost_eur = np.stack(
            [0 * steered_eur, *(np.where(turns == n, steered_eur, NEVER_EUR) for n in (1, 2))], 1
        )
        stateless = np.zeros((*cost_eur.shape, 2))
        most = np.stack([np.full(len(turns), np.inf), self._most, self._most], 1)
        store = Store(stateless + cost_eur[..., None], stateless, np.zeros(2))
        return np.minimum(cheapest_modes(store, 0, mode, STRETCH_CHANGE_EUR, most), STEERED)

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        return [(np.maximum(sign * power_w, 0),) * 2 for sign in self._signs]

    def envelope(self, power_w: Array) -> Envelope:
        """As many slots as it has the changes to leave and to come back from.

        None while its thermostat is in charge, since nobody knows whether it will then be running.
        """
        free, own = self._free.envelope(power_w), self._modes == OWN
        slots = np.maximum((self._switches - _switches_made(power_w, own)) // ACTIVATION_SWITCHES, 0)
        less_w, more_w = (np.where(own | (slots < 1), 0, each_w) for each_w in (free.less_w, free.more_w))
        less_wh, more_wh = (
            np.minimum(energy_wh, slots * most_w.max() * SLOT_H)
            for energy_wh, most_w in ((free.less_wh, less_w), (free.more_wh, more_w))
        )
        return Envelope(less_w, more_w, less_wh, more_wh, free.unsure_w)

    def setpoints(self, power_w: Array) -> Array | None:
        return self._free.setpoints(power_w)

    def course(self, power_w: Array) -> Array | None:
        return self._free.course(power_w)


def _even(series: Array) -> Array:
    window = np.ones(EVEN_SLOTS)
    return np.convolve(series, window, "same") / np.convolve(np.ones(len(series)), window, "same")


def _switches_made(power_w: Array, own: Mask | bool = False) -> Indices:
    steps = np.rint(power_w / max(SAME_SHARE * np.abs(power_w).max(), 1)).astype(int)
    steps = np.where(own, np.iinfo(int).min // 2, steps)
    return changes_made(steps.item(0), steps)
