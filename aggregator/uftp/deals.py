"""What was foretold, asked, offered, ordered and settled at one congestion point on one local day."""

from datetime import date
from decimal import Decimal
from typing import Literal

import numpy as np
from pydantic import BaseModel

from aggregator.books import Books
from local_control.arrays import Array, Mask
from local_control.vocabulary import slot_of

Series = list[int | None]  # a power for each slot of the day; None where the message names none


def array(series: Series, missing: float = 0) -> Array:
    return np.array([missing if each is None else each for each in series], float)


def series(power_w: Array) -> Series:
    return [round(each) if np.isfinite(each) else None for each in power_w.tolist()]


class Prognosis(BaseModel):
    id: str
    time: float
    power_w: Series
    sales: int = 0  # how many of the day's orders for deviations are in it
    accepted: bool = False
    rejection: str | None = None


class Asked(BaseModel):
    """A FlexRequest."""

    id: str
    conversation: str
    version: str
    revision: int
    contract: str | None
    time: float
    expires: float
    min_w: Series
    max_w: Series
    requested: list[bool]
    superseded: bool = False

    def is_open(self, time: float) -> bool:
        return not self.superseded and time < self.expires

    @property
    def least_w(self) -> Array:
        """The smallest deviation that does what is asked."""
        return np.asarray(np.clip(0, array(self.min_w), array(self.max_w)) * self.requested)

    @property
    def wanted_w(self) -> Array:
        """Bounds of which one is zero ask for any help up to the other."""
        either_w = (array(self.min_w) + array(self.max_w)) * self.requested
        return np.where(self.least_w == 0, either_w, self.least_w)

    @property
    def limit_w(self) -> Array:
        """Where orders are limits: the most import, or else the most export, which is negative."""
        limit_w = np.where(array(self.max_w) > 0, array(self.max_w), array(self.min_w))
        return np.where(self.requested, limit_w, np.nan)


class Offered(BaseModel):
    """A FlexOffer. One that is withdrawn can no longer be ordered, and its revocation has yet to be sent."""

    id: str
    request: str
    time: float
    expires: float
    prognosis: str | None
    baseline_w: Series
    power_w: Series
    eur: Decimal
    state: Literal["offered", "rejected", "withdrawn", "revoked", "ordered"] = "offered"
    acknowledged: bool = False
    remark: str | None = None

    @property
    def is_limit(self) -> bool:
        return self.prognosis is None

    def stands(self, time: float) -> bool:
        return self.state == "offered" and time < self.expires


class Ordered(BaseModel):
    """A FlexOrder that was accepted, or that should have been and could not be delivered."""

    id: str
    reference: str
    time: float
    offer: str | None
    is_limit: bool
    baseline_w: Series
    power_w: Series
    settled: list[bool]  # the slots that count; the others are its rebound
    on_top: list[int] = []  # the slots, from 0, in which an earlier order had sold in the same direction
    eur: Decimal
    penalty_eur_kwh: float  # as configured when it was taken
    commitments: list[str] | None = None  # its orders in the pool's book; None until the homes' offers reach
    failure: str | None = None  # for which it was rejected
    obstacle: str | None = None  # that keeps a limit which was accepted out of the pool's book
    metered_w: Series | None = None  # by the homes, in only the slots that count, once it is over

    def is_over(self, slots: range, time: float) -> bool:
        return slots[int(np.flatnonzero(self.counted)[-1])] < slot_of(time)

    @property
    def counted(self) -> Mask:
        return np.array(self.settled)

    @property
    def limits_w(self) -> tuple[Array, Array]:
        return limits_w(self.power_w)

    @property
    def is_payable(self) -> bool:
        return not self.failure and bool(self.eur or not self.is_limit)


def limits_w(power_w: Series) -> tuple[Array, Array]:
    """On import and on export. A zero takes the side of the other limits, or else holds both ways."""
    given_w = array(power_w, np.nan)
    imports, exports = (given_w > 0).any(), (given_w < 0).any()
    return (
        np.where((given_w > 0) | ((given_w == 0) & (imports or not exports)), given_w, np.inf),
        np.where((given_w < 0) | ((given_w == 0) & (exports or not imports)), np.abs(given_w), np.inf),
    )


class Verdict(BaseModel):
    """On an order's settlement. One that a person has `closed` was agreed outside the protocol."""

    state: Literal["accepted", "disputed", "missing", "closed"]
    stated_eur: Decimal | None = None  # by the operator
    booked_eur: Decimal | None = None  # as revenue
    reason: str | None = None

    @property
    def is_open(self) -> bool:
        return self.state in ("disputed", "missing")


class Deals(BaseModel):
    address: str
    day: date
    revision: int = 0
    prognoses: list[Prognosis] = []  # from the last one that was accepted
    requests: list[Asked] = []
    offers: list[Offered] = []
    orders: list[Ordered] = []
    verdicts: dict[str, Verdict] = {}  # by the order's reference

    @property
    def prognosis(self) -> Prognosis | None:
        """The one that the operator holds, or will once it arrives."""
        return next((each for each in reversed(self.prognoses) if not each.rejection), None)

    @property
    def sales(self) -> list[Ordered]:
        return [order for order in self.orders if not (order.failure or order.is_limit)]

    @property
    def baseline(self) -> Prognosis | None:
        """For a new offer. On a prognosis that lacks an order, its relief would be sold again."""
        return held if (held := self.prognosis) and held.sales == len(self.sales) else None

    def request_of(self, offer: Offered) -> Asked:
        return next(each for each in self.requests if each.id == offer.request)

    def offer(self, message_id: str) -> Offered | None:
        return next((each for each in self.offers if each.id == message_id.lower()), None)

    def order(self, reference: str) -> Ordered | None:
        return next((each for each in self.orders if each.reference == reference and not each.failure), None)

    def save(self, books: Books) -> None:
        disputed = int(any(each.is_open for each in self.verdicts.values()))
        books.sql(
            "INSERT INTO uftp_days VALUES (?, ?, ?, ?) ON CONFLICT (address, day) DO UPDATE "
            "SET disputed = excluded.disputed, body = excluded.body",
            [self.address, str(self.day), disputed, self.model_dump_json()],
        )


def deals_between(books: Books, address: str, first: date, last: date) -> list[Deals]:
    found = books.sql(
        "SELECT body FROM uftp_days WHERE address = ? AND day >= ? AND day <= ? ORDER BY day",
        [address, str(first), str(last)],
    )
    return [Deals.model_validate_json(body) for (body,) in found.fetchall()]


def deals_on(books: Books, address: str, day: date) -> Deals:
    return next(iter(deals_between(books, address, day, day)), Deals(address=address, day=day))


def disputed(books: Books) -> list[Deals]:
    found = books.sql("SELECT body FROM uftp_days WHERE disputed = 1 ORDER BY day, address")
    return [Deals.model_validate_json(body) for (body,) in found.fetchall()]
