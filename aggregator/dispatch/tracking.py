"""Makes the pool follow its setpoints: splits them over the homes, and corrects from their telemetry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aggregator.dispatch.merit_order import split
from aggregator.orders import Command
from aggregator.pool.homes import SILENT_AFTER_S, Pool
from aggregator.pool.offers import BASELINE, FIELDS, fast_w, price_eur_kwh, room_w
from local_control.arrays import Array, Mask
from local_control.vocabulary import SLOT_H, SLOT_S, iso

# A fast command lapses soon if the aggregator dies, and is renewed often enough to stay one stream.
LASTS_S, RENEW_S = 60, 8
ANSWER_S = 14  # a home under a command reports every 4 s
FAST_LAG_S, SLOW_LAG_S = 8, 30
SLOW_EVERY_S = 30
FAST_STEP, SLOW_STEP = 0.005, 0.02  # of a home's range: a smaller change is not worth a command
# The ranks are in EUR/kWh. Fast homes share a setpoint; slow ones are mostly on or off, and take turns.
FAST_WIDTH, SLOW_WIDTH = 0.2, 0.005
USE_FADES_SLOTS = 96
STUCK_S = 300
BOOKED_EUR_KWH = 0.1  # Beyond this, the price of a booked slot is mostly that of breaking the booking.
STUCK_SHARE = 0.05  # of its range: a slow home that is this far short has reached a limit


@dataclass(frozen=True)
class Demand:
    """A change of power that some homes must deliver together: an activation, or the aFRR setpoint."""

    key: str
    homes: Mask
    change_w: float  # from the baseline; negative is up
    until: float
    fast: bool


class Tracker:
    """The pool's feedback loop.

    A home's figures for a slot are fixed at its first command, since its later offers have that in them.
    """

    def __init__(self, pool: Pool, size: int) -> None:
        self._pool, self.slot = pool, 0
        self._rows, self._offers = np.zeros((size, len(FIELDS))), dict[int, str]()
        self._fixed, self._refused, self._fast = np.zeros((3, size), bool)
        self._asked_w, self._sent_at, self._until, self._since = np.zeros((4, size))
        self._error_w, self._judged_at, self._reference_w = np.zeros((3, size))
        self._aim_w, self._used_wh = np.zeros((2, size))
        self._mute_at, self._mute_wh = np.zeros((2, size))
        self._stuck_until = np.zeros((2, size))
        # Each demand's last split: when it was made, the shares, and whether no home had answered yet.
        self._shares: dict[str, tuple[float, Array, bool]] = {}
        self._time, self._serial = 0.0, 0
        self.unsaved = False

    @property
    def rows(self) -> Array:
        return self._rows[: len(self._pool)]

    def heard_offer(self, place: int) -> None:
        row = self._pool.row(place, self.slot)
        if row is None or self._refused[place] or not self._fixed[place]:
            self._rows[place], self._offers[place] = (
                0 if row is None else row,
                self._pool.members[place].offer,
            )
            self._refused[place] = False

    def refused(self, place: int) -> None:
        self._refused[place], self._until[place] = True, 0

    def saved(self) -> dict[str, Any]:
        members, self.unsaved = self._pool.members, False
        fixed = np.flatnonzero(self._fixed).tolist()
        return {
            "slot": self.slot,
            "homes": {members[p].name: [self._offers[p], *self._rows[p].tolist()] for p in fixed},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.slot = saved["slot"]
        for name, (offer, *row) in saved["homes"].items():
            if (place := self._pool.place_of(name)) is not None:
                self._offers[place], self._rows[place], self._fixed[place] = offer, row, True

    def turn_to(self, slot: int) -> None:
        if slot == self.slot:
            return
        pool, count, rows = self._pool, len(self._pool), self.rows
        range_w = np.maximum(np.maximum(room_w(rows, True), room_w(rows, False)), 100)
        pool.used_h[:count] += self._used_wh[:count] / range_w - pool.used_h[:count] / USE_FADES_SLOTS
        self.slot, self._rows[:count], self._shares = slot, pool.rows(slot), {}
        self._offers = {place: member.offer for place, member in enumerate(pool.members)}
        self._fixed[:] = self._refused[:] = self._used_wh[:] = 0

    def forget(self) -> None:
        """Something else has been sent to the homes, so whatever is wanted of them is sent again."""
        self._sent_at[:], self._shares = 0, {}

    def excuse(self) -> None:
        """The broker was away or our clock was wrong, so no silence or refusal so far is a home's fault."""
        self._mute_wh[:] = self._refused[:] = self._until[:] = self._pool.refused_at[:] = 0
        self.forget()

    def wind_down(self, homes: Mask) -> None:
        """Their order is withdrawn, so a command that would run to the end of the slot is replaced."""
        self._fast[: len(homes)] |= homes

    def delivered_w(self, time: float) -> float:
        """What the commanded homes' meters show beside their baselines."""
        count, pool = len(self._pool), self._pool
        counted = ((self._until > time) & (time - pool.metered_at <= ANSWER_S))[:count]
        return float((pool.power_w[:count] - self.rows[:, BASELINE]) @ counted)

    def step(self, time: float, demands: Sequence[Demand]) -> list[tuple[int, Command]]:
        """Earlier demands have first call on the homes."""
        count = len(self._pool)
        usable, sure = self._listen(time)
        wanted_w, until = np.zeros((2, count))
        fast, corrected = np.zeros((2, count), bool)
        self._shares = {
            demand.key: self._shares[demand.key] for demand in demands if demand.key in self._shares
        }
        for demand in demands:
            made_at, share_w, hedged = self._shares.get(demand.key, (0, np.zeros(0), False))
            homes = demand.homes & usable
            due = demand.fast or len(share_w) != count or time - made_at >= SLOW_EVERY_S
            if due or (hedged and sure[homes].all()):
                # A slow demand answers for its whole group; a fast one for the homes that it has moved.
                own = homes & sure & ~corrected & (self._fast[:count] | (not demand.fast))
                share_w, corrected = self._split(demand, homes, own, wanted_w, sure), corrected | own
                self._shares[demand.key] = time, share_w, not sure[homes].any()
            wanted_w += share_w * homes
            fast |= demand.fast & (share_w != 0)
            until = np.where(homes & (not demand.fast), np.maximum(until, demand.until), until)
        return self._commands(time, wanted_w, fast, np.minimum(until, (self.slot + 1) * SLOT_S), usable)

    def _listen(self, time: float) -> tuple[Mask, Mask]:
        """Which homes can be asked, and which of those have shown that they heard."""
        pool, count = self._pool, len(self._pool)
        step_s, self._time = min(max(time - self._time, 0), LASTS_S), time
        commanded = self._until >= time
        self._used_wh += np.abs(self._asked_w) * commanded * step_s / 3600
        # In a stream, and as a slot begins, the meter may still show the reference before.
        lags = self._fast | (pool.metered_at // SLOT_S != self._judged_at // SLOT_S)
        low_w, high_w = np.sort(
            [np.where(lags, self._reference_w, pool.reference_w), pool.reference_w], axis=0
        )
        span_w = room_w(self._rows, True) + room_w(self._rows, False)
        error_w = np.clip(pool.power_w - np.clip(pool.power_w, low_w, high_w), -span_w, span_w)
        lag_s = np.where(self._fast, FAST_LAG_S, SLOW_LAG_S)
        weight = -np.expm1(-np.maximum(pool.metered_at - np.maximum(self._judged_at, self._since), 0) / lag_s)
        self._error_w = (self._error_w + weight * (error_w - self._error_w)) * commanded
        self._judged_at, self._reference_w = pool.metered_at.copy(), pool.reference_w.copy()

        mute = commanded & (time - np.maximum(pool.metered_at, self._since) > ANSWER_S)
        self._judge_silence(time, mute & ~self._refused)
        self._until[mute] = 0
        usable = pool.available(time) & ~self._refused[:count] & pool.covers(range(self.slot, self.slot + 1))
        return usable, (commanded & (pool.metered_at >= self._since))[:count]

    def _judge_silence(self, time: float, mute: Mask) -> None:
        """A silent home is left out at once. Its record suffers only if that lasts while others speak."""
        pool = self._pool
        self._mute_at[mute], self._mute_wh[mute] = time, np.abs(self._asked_w[mute]) * SLOT_H
        pool.seen_at[mute], pool.heard_at[mute] = time, 0
        self._mute_wh[pool.heard_at > 0] = 0
        lasting = (self._mute_wh > 0) & (time - self._mute_at > SILENT_AFTER_S)
        if lasting.any() and pool.heard_at.max() > time - SILENT_AFTER_S / 2:
            for place in np.flatnonzero(lasting).tolist():
                pool.note(place, self._mute_wh[place], 0)
                pool.blame(place, time, "fell silent under a command")
        self._mute_wh[lasting] = 0

    def _split(self, demand: Demand, homes: Mask, own: Mask, taken_w: Array, sure: Mask) -> Array:
        """The errors of its `own` homes are made up for."""
        pool, rows, count = self._pool, self.rows, len(self._pool)
        error_w = self._error_w[:count] * own
        up = (demand.change_w if demand.fast else demand.change_w - error_w.sum()) < 0
        sign = -1 if up else 1
        free_w = np.maximum(room_w(rows, up) - sign * taken_w, 0) * homes
        rank = np.minimum(price_eur_kwh(rows, up), np.inf if demand.fast else BOOKED_EUR_KWH)
        rank += pool.handicap_eur_kwh
        if demand.fast:
            free_w = np.minimum(free_w, fast_w(rows, up))
        else:
            # A home that has reached a limit is asked for what it gives. Among equals it goes by lot.
            until = self._stuck_until[int(up), :count]
            until[own & (sign * error_w < -self._stuck_w())] = self._time + STUCK_S
            stuck, given_w = own & (until > self._time), self._aim_w[:count] + error_w - rows[:, BASELINE]
            free_w = np.where(stuck, np.clip(sign * given_w, 0, free_w), free_w)
            error_w = np.where(stuck, given_w * (sign * given_w < 0), error_w)
            rank += 0.02 * np.random.default_rng(self.slot).random(count)
        # Until a home has answered, it counts for what its record says.
        yields = np.where(sure, 1, pool.reliability)
        total_w = sign * (demand.change_w - float(error_w.sum()))
        return sign * split(total_w, free_w, rank, FAST_WIDTH if demand.fast else SLOW_WIDTH, yields)

    def _stuck_w(self) -> Array:
        return STUCK_SHARE * (room_w(self.rows, True) + room_w(self.rows, False))

    def _commands(
        self, time: float, wanted_w: Array, fast: Mask, until: Array, usable: Mask
    ) -> list[tuple[int, Command]]:
        count, rows = len(self._pool), self.rows
        asked_w, running = self._asked_w[:count], self._until[:count] > time
        range_w = np.maximum(np.where(wanted_w < 0, room_w(rows, True), room_w(rows, False)), 1)
        # A command that is no longer wanted has to be replaced, or it would run on.
        fast |= self._fast[:count] & running & (asked_w != 0)
        changed = np.abs(wanted_w - asked_w) > np.where(fast, FAST_STEP, SLOW_STEP) * range_w
        changed |= (wanted_w == 0) & (asked_w != 0)
        stale = (
            (self._sent_at[:count] < self.slot * SLOT_S)
            | ~running
            | (fast & (time - self._sent_at[:count] >= RENEW_S))
        )
        due = np.flatnonzero(usable & (fast | (until > 0)) & (changed | stale))
        ends = np.where(fast, np.maximum(math.ceil(time + LASTS_S), self._until[:count]), until)[due]
        self._since[due] = np.where(self._until[due] >= time, self._since[due], time)
        # A slow home at a limit stays where it is, whatever it is asked.
        aim_w, error_w = rows[:, BASELINE] + wanted_w, self._error_w[:count]
        left_w = error_w + self._aim_w[:count] - aim_w
        left_w = np.where(
            ~fast & (np.abs(error_w) > self._stuck_w()), left_w * (left_w * error_w > 0), error_w
        )
        self._error_w[due], self._aim_w[due] = (left_w * (~fast | (wanted_w != 0)))[due], aim_w[due]
        self._asked_w[due], self._sent_at[due], self._until[due], self._fast[due] = (
            wanted_w[due],
            time,
            ends,
            fast[due],
        )
        self.unsaved |= not self._fixed[due].all()
        self._fixed[due], self._serial = True, self._serial + 1
        name, start, texts = (
            f"t{time:.3f}-{self._serial}",
            iso(time),
            {end: iso(end) for end in set(ends.tolist())},
        )
        shares = np.clip(wanted_w / range_w, -1, 1)[due].round(4).tolist()
        return [
            (place, activation(name, self._offers[place], start, texts[end], share))
            for place, share, end in zip(due.tolist(), shares, ends.tolist(), strict=True)
        ]


def is_setpoint(command: Command) -> bool:
    """Whether it is one of the tracker's, which is sent again if it has no effect."""
    return command["type"] == "activate" and str(command["id"]).startswith("t")


def activation(name: str, offer: str, start: str, end: str, share: float) -> Command:
    side = "down" if share > 0 else "up"
    return {"type": "activate", "id": name, "offer": offer, "start": start, "end": end, side: abs(share)}
