"""Curtailment and load shedding in a plan: power that flows by itself, unless the box holds it back."""

from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array
from local_control.models.horizon import SWITCHES, Envelope, HorizonModel, PlanConditions
from local_control.models.linear_programme import ABSENT, INFINITY, LinearProgramme, Term
from local_control.vocabulary import SLOT_H

LATE_EUR_KWH_SLOT = 4e-6


@dataclass(frozen=True)
class CurtailmentModel(HorizonModel):
    """Its power is the change that the box makes: negative for a load, positive for generation."""

    sign: int
    first_w: float
    possible_w: Array  # positive
    firm_w: Array  # the part of that which will nearly surely be there
    eur_kwh: float  # what holding back costs the household
    longest_slots: int | None = None  # after so many in a row, it must flow for a slot
    whole: bool = False  # all or nothing

    @property
    def stage(self) -> int | None:
        return SWITCHES if self.whole or self.longest_slots is not None else None

    @property
    def smooths(self) -> bool:
        return self.sign > 0

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        count = len(self.possible_w)
        low, high = np.zeros(count), self.possible_w / 1000
        low[0] = high[0] = abs(self.first_w) / 1000
        # Sun that is there now is surer than sun that is forecast, so a store is filled first.
        sooner = LATE_EUR_KWH_SLOT * np.arange(count, 0, -1) * (self.sign > 0)
        held = programme.variables(count, low, high, (self.eur_kwh + sooner) * SLOT_H)
        if self.longest_slots is not None and self.longest_slots < count - 1:
            spans = np.arange(1, count - self.longest_slots)[:, None] + np.arange(self.longest_slots + 1)
            shares = (
                np.where(self.possible_w[spans] > 1, held[spans], ABSENT),
                1000 / np.maximum(self.possible_w[spans], 1),
            )
            programme.rows([shares], -INFINITY, self.longest_slots)
        return [(held, self.sign)]

    def realise(self, power_w: Array, room_w: Array) -> Array:
        held_w = np.clip(self.sign * power_w, 0, self.possible_w)
        if self.whole:
            held_w = self.possible_w * (held_w > self.possible_w / 2)
        held_w[0], run = abs(self.first_w), 0
        for slot in range(len(held_w)) if self.longest_slots is not None else ():
            run = (run + 1) * (held_w[slot] > 1)
            if slot and run > (self.longest_slots or 0):
                held_w[slot] = run = 0
        return self.sign * held_w

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        return [(np.abs(power_w), np.abs(power_w))]

    def envelope(self, power_w: Array) -> Envelope:
        held_w = np.abs(power_w)
        further_w = np.maximum(self.firm_w - held_w, 0)
        if self.longest_slots is not None:
            further_w[1:] *= (held_w[:-1] < 1) * (self.longest_slots > 0)
        back_w = np.minimum(held_w, self.firm_w)
        less_w, more_w = (further_w, back_w) if self.sign < 0 else (back_w, further_w)
        return Envelope(less_w, more_w, less_w * SLOT_H, more_w * SLOT_H)
