"""A steered device's response: how late it answers, and how much it really takes or gives."""

import math
from typing import Self

from pydantic import BaseModel, ConfigDict

from local_control.arrays import clamp

# A command shows at the grid meter within this: 10 s between readings, 10 s late, and a slow device.
SLOWEST_S = 30.0
# A limit is believed for twice as long as it has been known, so a passing one soon lapses.
LIMIT_LASTS_S = 2 * 3600, 14 * 86_400
SAME_STATE = 0.02


class ShownLimit(BaseModel):
    """The device managed no more than `watts`, and will not at a state that is as far along or further."""

    model_config = ConfigDict(frozen=True)

    along: float  # its state, such as a charge, times the direction of the power
    watts: float
    since: float
    seen: float

    def holds(self, time: float) -> bool:
        return abs(time - self.seen) <= clamp(2 * (self.seen - self.since), *LIMIT_LASTS_S)


class Response(BaseModel):
    """What a device has shown of itself. `sign` is 1 for taking power and -1 for giving it.

    Its limits form a staircase over its state. One step describes a cold battery or a hidden reserve, and
    several describe a taper.
    """

    model_config = ConfigDict(frozen=True)

    delay_s: float | None = None  # from a command until the grid meter shows it
    gain: float = 1  # the share of a command that it carries out
    taking: tuple[ShownLimit, ...] = ()
    giving: tuple[ShownLimit, ...] = ()
    proven: bool = False  # it has followed a command
    deaf: bool = False
    phases: tuple[int, ...] = ()  # as the grid meter's currents have shown them

    @property
    def window_s(self) -> tuple[float, float]:
        """The soonest and the latest that a command shows at the grid meter."""
        if self.delay_s is None:
            return 0, SLOWEST_S
        return max(self.delay_s / 2 - 1, 0), 1.5 * self.delay_s + 4

    def changed(self, **fields: object) -> Self:
        same = all(getattr(self, name) == value for name, value in fields.items())
        return self if same else self.model_copy(update=fields)

    def limits(self, sign: int) -> tuple[ShownLimit, ...]:
        return self.taking if sign > 0 else self.giving

    def most_w(self, sign: int, state: float, time: float) -> float:
        """As a positive number, and infinite where it has shown no limit."""
        along = sign * state
        shown = (limit.watts for limit in self.limits(sign) if limit.along <= along and limit.holds(time))
        return min(shown, default=math.inf)

    def stops_at(self, sign: int, time: float) -> float:
        """The state past which it does not go in that direction."""
        stops = (limit.along for limit in self.limits(sign) if not limit.watts and limit.holds(time))
        return sign * min(stops, default=math.inf)

    def fell_short(self, sign: int, state: float, watts: float, time: float, near_w: float) -> Self:
        """It was asked for more than `watts`. A limit within `near_w` of that is confirmed."""
        along, watts = round(sign * state, 3), round(watts) * (watts > near_w)
        kept, since, confirmed = [], time, False
        for limit in self.managed(sign, state, watts - near_w).limits(sign):
            # A taper never shows quite the same steps twice, so a step is as old as those beside it.
            if watts and limit.watts and abs(limit.along - along) <= SAME_STATE:
                since = min(since, limit.since)
            if abs(limit.watts - watts) <= near_w and limit.along <= along + SAME_STATE and not confirmed:
                along, watts, since = min(along, limit.along), limit.watts, min(since, limit.since)
                confirmed = True
            elif (limit.along < along or limit.watts < watts) and abs(time - limit.seen) < LIMIT_LASTS_S[1]:
                kept.append(limit)
        return self._with(sign, [*kept, ShownLimit(along=along, watts=watts, since=since, seen=time)])

    def managed(self, sign: int, state: float, watts: float) -> Self:
        """It did that much, so every limit that says otherwise is gone."""
        if not self.limits(sign):
            return self
        along = sign * state
        kept = [limit for limit in self.limits(sign) if limit.along > along or limit.watts >= watts]
        return self if len(kept) == len(self.limits(sign)) else self._with(sign, kept)

    def _with(self, sign: int, limits: list[ShownLimit]) -> Self:
        return self.model_copy(update={"taking" if sign > 0 else "giving": tuple(limits)})
