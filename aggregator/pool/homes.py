"""The homes: who is there, what each offers, and how it has delivered."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from aggregator.pool.offers import BASELINE, FIELDS, KEPT_SLOTS, TabledOffer, tabled
from aggregator.settings import Cooperative
from common.enrolment import GATEWAY_ID
from local_control.arrays import Array, Indices, Mask
from local_control.messages import Offer, Status, Telemetry
from local_control.vocabulary import SLOTS_PER_DAY, slot_of

SILENT_AFTER_S = 150
# A newcomer counts as having delivered this much, this well.
PRIOR_WH, PRIOR_RELIABILITY = 1000, 0.9
RECORD_WH = 30_000  # of requests, over which the record fades
UNRELIABLE_EUR_KWH, USED_EUR_KWH_H = 0.3, 0.1
MAX_FAULTS, MAX_TEXT = 5, 200
TROUBLE_SHOWN_S = 3600
REFUSING_S = 3600  # for which a home that refused a setpoint is not bid, unless it accepts one
WRONG_CLOCK_S = 45  # With its clock this far off, a home's part in a setpoint comes late or is refused.
FEATURES = frozenset({"receipt", "resend", "statement"})
GONE_AFTER_S = 14 * 86_400

log = logging.getLogger(__name__)


@dataclass
class Member:
    """What is known of one home as text."""

    name: str
    offer: str = ""
    version: str = ""
    faults: list[str] = field(default_factory=list)
    trouble: tuple[float, str] = (0, "")  # what was last wrong with its messages, and when
    features: frozenset[str] = frozenset()


class Pool:
    """All homes side by side in arrays. A home's `place` is its index in each of them."""

    def __init__(self, settings: Cooperative) -> None:
        self._settings, size = settings, settings.pool.max_homes
        self.members: list[Member] = []
        self.places: dict[str, int] = {}
        self._groups = {name: np.zeros(size, bool) for name in settings.groups}
        self._offers = np.zeros((KEPT_SLOTS, size, len(FIELDS)), np.float32)  # a ring of slots
        self._first, self._end = np.zeros((2, size), np.int64)
        self.online, self.participating = np.ones((2, size), bool)
        self.heard_at, self.metered_at, self.power_w, self.reference_w = np.zeros((4, size))
        self.requested_wh, self.delivered_wh = np.zeros((2, size))
        self.used_h = np.zeros(size)  # at its full range, fading
        self.issued_at, self.seen_at, self.refused_at = np.zeros((3, size))
        # How far each box's clock is ahead of ours: by its last telemetry, and as `PoolClock` has found.
        self.stamp_s, self.ahead_s = np.zeros((2, size))
        self._full = False

    def __len__(self) -> int:
        return len(self.members)

    def place_of(self, name: str) -> int | None:
        """Enters a home that is new. None if it cannot be one of this pool's."""
        if (place := self.places.get(name)) is not None:
            return place
        if not (re.fullmatch(GATEWAY_ID, name) and self._settings.pool.owns(name)):
            return None
        if (place := len(self)) == self._settings.pool.max_homes:
            if not self._full:
                log.warning("the pool is full, and further homes are left out; raise pool.max_homes")
            self._full = True
            return None
        self.members.append(Member(name))
        self.places[name] = place
        for group in self._settings.groups_of(name):
            self._groups[group][place] = True
        return place

    def take_status(self, place: int, status: Status) -> None:
        self.online[place], self.participating[place] = status.online, status.participating
        self.members[place].version = status.version[:MAX_TEXT]
        self.members[place].faults = [fault[:MAX_TEXT] for fault in status.faults[:MAX_FAULTS]]
        self.members[place].features = FEATURES.intersection(status.features)

    def take_offer(self, place: int, offer: Offer, time: float) -> None:
        self.put_offer(place, tabled(offer, time, self._settings.pool.max_home_w))

    def put_offer(self, place: int, offer: TabledOffer) -> None:
        first, end = offer.first, offer.first + len(offer.rows)
        self._offers[np.arange(first, end) % KEPT_SLOTS, place] = offer.rows
        self._first[place], self._end[place], self.issued_at[place] = first, end, offer.issued
        self.members[place].offer = offer.id

    def drop_offer(self, place: int) -> None:
        self._end[place] = 0

    def take_telemetry(self, place: int, told: Telemetry, time: float) -> None:
        if max(abs(told.power_w or 0), abs(told.reference_w)) > self._settings.pool.max_home_w:
            raise ValueError(f"a power is beyond {self._settings.pool.max_home_w:g} W")
        if told.power_w is not None:
            self.power_w[place], self.reference_w[place] = told.power_w, told.reference_w
            self.metered_at[place], self.stamp_s[place] = time, told.time.timestamp() - time

    def note(self, place: int, requested_wh: float, delivered_wh: float) -> None:
        """Adds a request, and what was delivered of it, to the home's record."""
        kept = np.exp(-requested_wh / RECORD_WH)
        self.requested_wh[place] = kept * self.requested_wh[place] + requested_wh
        self.delivered_wh[place] = kept * self.delivered_wh[place] + max(delivered_wh, 0)

    def blame(self, place: int, time: float, trouble: str) -> None:
        """Notes what was wrong with a home's message, for the operator's page."""
        self.members[place].trouble = time, trouble[:MAX_TEXT]

    @property
    def reliability(self) -> Array:
        delivered_wh, requested_wh = self.delivered_wh[: len(self)], self.requested_wh[: len(self)]
        return np.clip((delivered_wh + PRIOR_RELIABILITY * PRIOR_WH) / (requested_wh + PRIOR_WH), 0.05, 1)

    @property
    def handicap_eur_kwh(self) -> Array:
        """Added to a home's price when work is shared out: for a poor record, and for recent work."""
        return UNRELIABLE_EUR_KWH * (1 - self.reliability) + USED_EUR_KWH_H * self.used_h[: len(self)]

    def present(self, time: float) -> Mask:
        return (self.online & (time - self.heard_at <= SILENT_AFTER_S))[: len(self)]

    def available(self, time: float) -> Mask:
        return self.present(time) & self.participating[: len(self)]

    def dependable(self, time: float) -> Mask:
        """The homes that can be counted on to follow a setpoint."""
        willing = (time - self.refused_at > REFUSING_S) & (np.abs(self.ahead_s) < WRONG_CLOCK_S)
        return self.available(time) & willing[: len(self)]

    def expected(self, time: float) -> Mask:
        """The homes that go on using power, whether or not they can be reached."""
        return (time - np.maximum(self.seen_at, self.heard_at) < GONE_AFTER_S)[: len(self)]

    def group(self, name: str | None) -> Mask:
        return np.ones(len(self), bool) if name is None else self._groups[name][: len(self)].copy()

    @property
    def offered_until(self) -> Indices:
        """The slot after the last of each home's offer."""
        return self._end[: len(self)]

    def covers(self, slots: range) -> Mask:
        return ((self._first <= slots.start) & (slots.stop <= self._end))[: len(self)]

    def rows(self, slot: int) -> Array:
        """Homes by fields. A home that offers nothing for the slot has zeros."""
        return self._offers[slot % KEPT_SLOTS, : len(self)] * self.covers(range(slot, slot + 1))[:, None]

    def offers(self, slots: range) -> Iterator[Array]:
        return map(self.rows, slots)

    def row(self, place: int, slot: int) -> Array | None:
        return (
            self._offers[slot % KEPT_SLOTS, place] if self._first[place] <= slot < self._end[place] else None
        )

    def begins_in(self, slot: int) -> Mask:
        return np.asarray(self._first[: len(self)] == slot)

    def usual_w(self, slot: int) -> Array:
        """Each home's baseline. Past the end of its offer it is that of the same hour of its last day.

        For a home whose offer is lost, it is the mean of the others.
        """
        first, end = self._first[: len(self)], self._end[: len(self)]
        same_hour = np.where(
            slot < first, first + (slot - first) % SLOTS_PER_DAY, end - 1 - (end - 1 - slot) % SLOTS_PER_DAY
        )
        known = np.where(self.covers(range(slot, slot + 1)), slot, same_hour) % KEPT_SLOTS
        usual_w = self._offers[known, np.arange(len(self)), BASELINE]
        return np.where(end > 0, usual_w, usual_w[end > 0].mean() if end.any() else 0)

    def daily_mean_w(self, slot: int) -> Array:
        """Of each home's baseline, over the day from that slot."""
        day = np.arange(slot, slot + SLOTS_PER_DAY)
        offered = (self._first[: len(self)] <= day[:, None]) & (day[:, None] < self._end[: len(self)])
        baselines_w = self._offers[day % KEPT_SLOTS, : len(self), BASELINE] * offered
        return np.asarray(baselines_w.sum(axis=0) / np.maximum(offered.sum(axis=0), 1))

    def sums(self, slots: range, among: Mask) -> Array:
        """Slots by fields."""
        return np.array([among.astype(float) @ self.rows(slot) for slot in slots])

    def concerns(self, place: int, time: float) -> list[str]:
        """Why the operator should look at this home, if at all."""
        member, silent_s = self.members[place], time - self.heard_at[place]
        if not self.online[place] or silent_s > SILENT_AFTER_S:
            return ["is offline" if not self.online[place] else "is silent"]
        checks = {
            "has paused, or left the programme": not self.participating[place],
            "has no offer for now": self.row(place, slot_of(time)) is None,
            f"its clock is {self.ahead_s[place]:+.0f} s off": abs(self.ahead_s[place]) >= WRONG_CLOCK_S,
            member.trouble[1]: time - member.trouble[0] < TROUBLE_SHOWN_S,
            "delivers under 80 % of what it is asked": self.delivered_wh[place] + PRIOR_WH / 10
            < 0.8 * self.requested_wh[place],
        }
        return [*(words for words, holds in checks.items() if holds), *member.faults]
