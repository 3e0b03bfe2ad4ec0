"""A store that takes modes and no power, as the dispatcher and the planner see it.

On its own control it follows the load. So its power depends on what all the rest of the home takes, and it
cancels at the grid meter whatever is done with other devices.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from local_control.arrays import Array, clamp
from local_control.models.horizon import HorizonModel

# It keeps the meter at nothing, gives nothing, or takes all that it can. A limit never needs a later one.
FOLLOW, HOLD, CHARGE = MODES = range(3)


@dataclass(frozen=True)
class Modes:
    """What it can do from now to the end of a window."""

    give_w: float
    take_w: float
    takes_on_hold: bool
    mode: int  # in force
    since_s: float
    allowed: tuple[int, ...]  # FOLLOW always is

    def power_w(self, mode: int, others_w: float) -> float:
        """While all the rest of the home takes `others_w`."""
        if mode == CHARGE:
            return self.take_w
        if mode == HOLD:
            return clamp(-others_w, 0, self.take_w * self.takes_on_hold)
        return clamp(-others_w, -self.give_w, self.take_w)


@dataclass(frozen=True)
class Site:
    """All the rest of the home, by slot, once the other devices are planned."""

    others_w: Array
    errors_w: Array  # of that: equally likely ones for each slot
    buy_eur_kwh: Array
    sell_eur_kwh: Array
    stored_eur_kwh: float
    most_w: Array  # the fuse or a cap, which holds at every moment
    owed_w: Array  # what the meter must show for a service, and NaN where there is none
    penalty_eur: Callable[[Array], Array]  # for passing limits, of the meter's means with the slots last
    offers: bool  # whether changes are worth keeping for an activation


class LoadFollower(HorizonModel):
    """The linear programme takes it for a store of any power. Its modes are then chosen, last of all."""

    @property
    def follows_load(self) -> bool:
        return True

    @abstractmethod
    def at(self, site: Site) -> Self:
        """With the cheapest `modes`, unless it is keeping some. `realise` then gives its power."""
