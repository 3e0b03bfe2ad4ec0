"""The requests and offers of one local market."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from aggregator.market.documents import (
    Document,
    Name,
    PlacedError,
    Profile,
    Step,
    Watts,
    check_ids,
    check_lengths,
)
from local_control.messages import Time

MAX_REQUESTS, MAX_OFFERS = 1000, 10_000


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


class Request(Document):
    """A change of power that a grid operator (`dso`) or a balance party (`brp`) would buy, whole."""

    id: Name
    role: Annotated[Literal["dso", "brp"], BeforeValidator(_lower)]
    power_w: Profile
    eur_kwh: Annotated[float, Field(strict=True, ge=-1e6, le=1e6)]

    def value_eur(self, step_s: float) -> float:
        return sum(map(abs, self.power_w)) * step_s / 3.6e6 * self.eur_kwh


class Offer(Document):
    """A change of power, its rebound included, that is sold whole for `eur`."""

    id: Name
    power_w: Profile
    eur: Annotated[float, Field(strict=True, ge=-1e9, le=1e9)]


class Market(Document):
    step_s: Step
    requests: Annotated[list[Request], Field(max_length=MAX_REQUESTS)]
    offers: Annotated[list[Offer], Field(max_length=MAX_OFFERS)]
    spare_w: list[Watts | None] | None = None
    # With these, what stays congested becomes cap orders.
    start: Time | None = None
    baseline_w: Profile | None = None
    group: Name | None = None

    @property
    def slots(self) -> int:
        bids: list[Request | Offer] = [*self.requests, *self.offers]
        return len(bids[0].power_w if bids else self.spare_w or self.baseline_w or [])

    @property
    def intraday(self) -> bool:
        return any(request.role == "brp" for request in self.requests)

    @property
    def asked_w(self) -> list[float]:
        """By the grid operator, in all its requests."""
        profiles = [request.power_w for request in self.requests if request.role == "dso"]
        return [float(sum(profile[slot] for profile in profiles)) for slot in range(self.slots)]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        check_ids(requests=self.requests, offers=self.offers)
        check_lengths(
            [
                *((("requests", index, "power_w"), each.power_w) for index, each in enumerate(self.requests)),
                *((("offers", index, "power_w"), each.power_w) for index, each in enumerate(self.offers)),
                (("spare_w",), self.spare_w),
                (("baseline_w",), self.baseline_w),
            ]
        )
        if self.baseline_w and not self.start:
            raise PlacedError(("start",), "is missing; with baseline_w it makes the cap orders")
        if self.group and not self.baseline_w:
            raise PlacedError(("baseline_w",), "is missing; a group's cap orders are made from it")
        self._one_direction_a_slot()
        for slot, (spare_w, asked_w) in enumerate(zip(self.spare_w or (), self.asked_w, strict=False)):
            # Where the grid operator asks, the limit less the forecast is negative, and is not used.
            if (spare_w or 0) < 0 and not asked_w:
                raise PlacedError(("spare_w", slot), "is below 0, but the grid operator asks nothing there")
        return self

    def _one_direction_a_slot(self) -> None:
        first: dict[int, tuple[int, bool]] = {}
        for index, request in enumerate(self.requests):
            for slot, power_w in enumerate(request.power_w if request.role == "dso" else ()):
                if power_w and first.setdefault(slot, (index, power_w > 0))[1] != (power_w > 0):
                    raise PlacedError(
                        ("requests", index, "power_w", slot),
                        f"the grid operator asks the opposite in requests[{first[slot][0]}]",
                    )
