"""The comfort band: the lowest, preferred and highest temperature that a household accepts."""

from typing import Self

from pydantic import model_validator

from local_control.vocabulary import Number, Settings


class Comfort(Settings):
    min_c: Number
    preferred_c: Number
    max_c: Number

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.min_c <= self.preferred_c <= self.max_c or self.max_c - self.min_c < 1:
            raise ValueError(
                "needs min_c <= preferred_c <= max_c, with at least 1 degree from min_c to max_c; "
                f"it has {self.min_c:g}, {self.preferred_c:g} and {self.max_c:g}"
            )
        return self

    def within(self, low_c: float, high_c: float) -> Self:
        if self.min_c < low_c or self.max_c > high_c:
            raise ValueError(f"must lie between {low_c:g} and {high_c:g} °C")
        return self

    def levels(self, sign: int) -> tuple[float, float, float]:
        """Floor, preferred and ceiling of the temperature times `sign`."""
        floor, ceiling = sorted((sign * self.min_c, sign * self.max_c))
        return floor, sign * self.preferred_c, ceiling

    def describe(self) -> str:
        return f"{self.min_c:g} to {self.max_c:g} °C, preferably {self.preferred_c:g}"


class Change(Settings):
    """Another band for a while. What is left out stays as usual, as far as the rest allows."""

    min_c: Number | None = None
    preferred_c: Number | None = None
    max_c: Number | None = None

    def of(self, usual: Comfort) -> Comfort:
        wanted = self.preferred_c
        low = self.min_c if self.min_c is not None else min(usual.min_c, wanted or usual.min_c)
        high = self.max_c if self.max_c is not None else max(usual.max_c, wanted or usual.max_c)
        wanted = min(max(usual.preferred_c, low), high) if wanted is None else wanted
        if not low <= wanted <= high or high - low < 1:
            raise ValueError(
                "needs min_c <= preferred_c <= max_c, over at least 1 degree; "
                f"it gives {low:g}, {wanted:g} and {high:g}"
            )
        return Comfort(min_c=low, preferred_c=wanted, max_c=high)
