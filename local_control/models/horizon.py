"""A steered device over the horizon, as the planner and the offer see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from local_control.arrays import Array, Indices
from local_control.models.linear_programme import LinearProgramme, Term

OVER_CAP_EUR_KWH = 3.0  # far above any price, and below what comfort and deadlines cost
DROOP_H = 0.25  # a full answer to the frequency must last this long
# Whole runs are settled in this order, and after each stage the others are planned again.
BLOCKS, SWITCHES, GAPS = STAGES = range(3)


@dataclass(frozen=True)
class PlanConditions:
    """The prices and limits under which one device is planned, by slot."""

    buy_eur_kwh: Array
    sell_eur_kwh: Array
    room_w: Array  # the most that it could take under the fuse and any cap
    droop_w: Array  # its share of the droop capacity that was sold
    surplus_wh: Array | float = 0  # beyond the forecast, what it had better leave room for
    rest_w: Array | float = 0  # the power that is not steered

    @property
    def stored_eur_kwh(self) -> float:
        """What energy is worth when the horizon ends."""
        return float(np.median(self.buy_eur_kwh) + np.median(self.sell_eur_kwh)) / 2


@dataclass(frozen=True)
class Envelope:
    """How far a device can leave its schedule, having kept to it until then. All are positive."""

    less_w: Array  # through one slot
    more_w: Array
    less_wh: Array  # in all, by each slot's end
    more_wh: Array
    unsure_w: Array | float = 0  # the part of its schedule that it may decline to take
    # If it follows the load: what the home loses of its less and its more, to take the meter across zero.
    cancels_w: tuple[Array, Array] | None = None

    def scaled(self, factor: Array | float) -> "Envelope":
        parts = factor * self.less_w, factor * self.more_w, factor * self.less_wh, factor * self.more_wh
        return Envelope(*parts, self.unsure_w, self.cancels_w)


class HorizonModel(ABC):
    """A device's model for one plan: its rows in the linear programme, and its room to deviate.

    Powers are slot means. The first is for what is left of the slot in progress, and is given.
    """

    @property
    def stage(self) -> int | None:
        """When its schedule must be rounded; None if it can run any."""
        return None

    @property
    def fast_w(self) -> float:
        """The size of what can follow a signal from second to second."""
        return 0

    @property
    def step_w(self) -> float:
        """Its power, if it is either on or off."""
        return 0

    @property
    def smooths(self) -> bool:
        """Whether it can take up the errors of the forecast."""
        return self.relief_w > 0

    @property
    def relief_w(self) -> float:
        """How much it can give to the others under a cap."""
        return 0

    @property
    def follows_load(self) -> bool:
        """Whether it is a `LoadFollower`, which gives only what the home takes."""
        return False

    @property
    def modes(self) -> Indices | None:
        """For a device that is at times left to its own control: its mode in each slot, once planned."""
        return None

    def priced(self, buy_eur_kwh: Array) -> Self:
        """For a `realise` that has to choose further slots itself."""
        return self

    def keeping(self, modes: Indices) -> Self:
        """For a plan that is only reviewed: with the `modes` that it had."""
        return self

    @abstractmethod
    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        """Adds its rows, which can always be met. The terms add up to its power in kW; signs are 1 or -1."""

    @abstractmethod
    def realise(self, power_w: Array, room_w: Array) -> Array:
        """The nearest schedule that the device can really run, if possible within `room_w`."""

    def settled(self, power_w: Array) -> list[tuple[Array, Array]]:
        """Bounds for each of its terms that keep a realised schedule runnable."""
        return [(power_w, power_w)]

    @abstractmethod
    def envelope(self, power_w: Array) -> Envelope:
        """How far it could leave this schedule, which is its share of the offer."""

    def setpoints(self, power_w: Array) -> Array | None:
        """For a device that runs itself: what to leave it at in each slot, to get this schedule."""
        return None

    def course(self, power_w: Array) -> Array | None:
        """The temperature or charge to expect at each slot's end."""
        return None
