"""Accepted commands that hold for a while, and what they ask for together at one moment."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from local_control.arrays import clamp
from local_control.vocabulary import slot_of

Band = tuple[int, int, int]  # baseline, min and max of one slot


class _Order(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str
    serial: int  # the order of arrival
    start: float
    end: float
    bands: tuple[Band, ...]  # the offer that it rests on, from its first slot

    def band(self, slot: int) -> Band | None:
        index = slot - slot_of(self.start)
        return self.bands[index] if 0 <= index < len(self.bands) else None


class Activation(_Order):
    """An accepted `activate` command: hold a share of the way from the baseline to its min or max."""

    type: Literal["activate"] = "activate"
    share: float  # negative for up-regulation

    def change_w(self, slot: int) -> float:
        baseline_w, min_w, max_w = self.band(slot) or (0, 0, 0)
        return abs(self.share) * ((max_w if self.share > 0 else min_w) - baseline_w)


class DroopOrder(_Order):
    """An accepted `droop` command: follow the grid's frequency, as the FCR market asks."""

    type: Literal["droop"] = "droop"
    capacity_w: float
    deadband_hz: float
    full_hz: float
    nominal_hz: float

    def answer_w(self, hz: float) -> float:
        off_hz = hz - self.nominal_hz
        return self.capacity_w * clamp(off_hz / self.full_hz, -1, 1) * (abs(off_hz) > self.deadband_hz)


class CapOrder(_Order):
    """An accepted `cap` command: stay under a limit on import, export or both."""

    type: Literal["cap"] = "cap"
    max_import_w: float | None
    max_export_w: float | None


Order: TypeAlias = Activation | DroopOrder | CapOrder
ORDER: TypeAdapter[Order] = TypeAdapter(Annotated[Order, Field(discriminator="type")])


@dataclass(frozen=True)
class Obligation:
    """The orders that are in force together from `start` to `until`, which lie in one slot."""

    start: float
    until: float
    activation: Activation | None = None  # the newest
    droops: tuple[DroopOrder, ...] = ()
    caps: tuple[CapOrder, ...] = ()

    @property
    def ids(self) -> list[str]:
        return [order.id for order in (self.activation, *self.droops, *self.caps) if order]

    @property
    def band(self) -> Band | None:
        """The baseline, min and max of the offer that is being called on, if one is."""
        order = self.activation or (self.droops[-1] if self.droops else None)
        return order.band(slot_of(self.start)) if order else None

    @property
    def change_w(self) -> float:
        return self.activation.change_w(slot_of(self.start)) if self.activation else 0

    @property
    def droop_w(self) -> float:
        return sum(droop.capacity_w for droop in self.droops)

    def answer_w(self, hz: float | None) -> float:
        """What droop adds to the power at this frequency."""
        return sum(droop.answer_w(hz) for droop in self.droops) if hz is not None else 0

    @property
    def limits_w(self) -> tuple[float, float]:
        exports = [cap.max_export_w for cap in self.caps if cap.max_export_w is not None]
        imports = [cap.max_import_w for cap in self.caps if cap.max_import_w is not None]
        return -min(exports, default=math.inf), min(imports, default=math.inf)
