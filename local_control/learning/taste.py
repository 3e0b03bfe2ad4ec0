"""What people like at each time of day, as their own adjustments show it."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from local_control.arrays import Array
from local_control.vocabulary import SLOTS_PER_DAY

PARTS = 8
LEARNING_SHARE = 0.4  # one evening's whim moves it by this share


class Taste(BaseModel):
    """An offset from what they have set, for each three hours of the day."""

    model_config = ConfigDict(frozen=True)

    offsets: tuple[float, ...] = (0.0,) * PARTS

    def at(self, quarter: int) -> float:
        return self.offsets[quarter % SLOTS_PER_DAY * PARTS // SLOTS_PER_DAY]

    def by_quarter(self) -> Array:
        return np.repeat(self.offsets, SLOTS_PER_DAY // PARTS)

    def after(self, quarter: int, chosen: float) -> "Taste":
        offsets, part = list(self.offsets), quarter % SLOTS_PER_DAY * PARTS // SLOTS_PER_DAY
        offsets[part] = round(offsets[part] + LEARNING_SHARE * (chosen - offsets[part]), 2)
        return Taste(offsets=tuple(offsets))
