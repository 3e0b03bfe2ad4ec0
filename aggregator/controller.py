"""The whole aggregator, with no socket and no clock: messages and orders in, commands out."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aggregator.bidding.afrr import AfrrBids, Bid
from aggregator.bidding.day_ahead import DayAheadPosition
from aggregator.books import Books
from aggregator.dispatch.groups import Shares, command_id, share_out
from aggregator.dispatch.tracking import Demand, Tracker
from aggregator.intake import Intake
from aggregator.orders import (
    ORDER,
    Activation,
    Cleared,
    Command,
    GroupPrices,
    GroupWeather,
    Order,
    RefusedOrderError,
    ServiceOrder,
    Setpoint,
    Withdrawal,
)
from aggregator.pool.homes import Pool
from aggregator.pool.offers import BASELINE, KEPT_SLOTS
from aggregator.settings import Cooperative
from local_control.arrays import Array, Mask, clamp
from local_control.messages import Ack
from local_control.vocabulary import SLOT_S, iso, slot_of

SETPOINT_LASTS_S = 120
MAX_LIVE_ORDERS = 200
TRACE_S, TRACE_STEP_S = 3600, 4


class Point(NamedTuple):
    """One sample of the chart on the operator's page."""

    time: float
    setpoint_w: float  # as it was given
    asked_w: float  # within the bid, and with the activations
    delivered_w: float


@dataclass
class LiveOrder:
    """An order that is in force or to come, with the command that each home was sent for it."""

    order: Order
    until: float
    answer: dict[str, Any]
    commands: dict[str, Command]
    refusals: dict[str, str] = field(default_factory=dict)  # by home


class PoolController:
    """Is to the pool what `Gateway` is to a home. Commit the books before sending a step's commands."""

    def __init__(self, settings: Cooperative, books: Books, time: float) -> None:
        self.settings, self.books, self.pool = settings, books, Pool(settings)
        self.tracker = Tracker(self.pool, settings.pool.max_homes)
        self._intake = Intake(self.pool, self.tracker, books, settings.pool.max_home_w, self._acknowledged)
        self.afrr = settings.afrr and AfrrBids(settings.afrr, settings.pool, books, time)
        self.day_ahead = settings.day_ahead and DayAheadPosition(settings.day_ahead, settings.pool, books)
        self.trace = deque[Point](maxlen=TRACE_S // TRACE_STEP_S)
        setpoint: list[float] = books.get("setpoint") or [0, 0]
        self._setpoint_w, self._setpoint_at = setpoint
        self._outbox: list[tuple[str, Command]] = []
        self._greeted: set[int] = set()
        self._time = time
        self.live = {
            (order := ORDER.validate_json(body)).id: LiveOrder(order, until, answer, commands)
            for until, body, answer, commands in books.live_orders()
        }
        for name, record in (books.get("homes") or {}).items():
            if (place := self.pool.place_of(name)) is not None:
                self.pool.requested_wh[place], self.pool.delivered_wh[place], self.pool.used_h[place] = record
        self.tracker.restore(books.get("tracker") or {"slot": 0, "homes": {}})
        self.tracker.turn_to(slot_of(time))

    def hear(self, home: str, topic: str, payload: bytes, time: float) -> None:
        """Takes one message that a home has published."""
        if (place := self.pool.place_of(home)) is not None:
            self._intake.hear(place, topic, payload, time)
            if place not in self._greeted or topic == "status":
                self._greet(place, home)

    def _greet(self, place: int, home: str) -> None:
        """A home that is new, or back, may have missed something. It takes no command twice."""
        self._greeted.add(place)
        for live in self.live.values():
            if isinstance(order := live.order, GroupPrices | GroupWeather):
                if order.group is None or order.group in self.settings.groups_of(home):
                    self._outbox.append((home, _passed_on(order)))
            elif home in live.commands:
                self._outbox.append((home, live.commands[home]))

    def reconnected(self) -> None:
        self._greeted.clear()

    def _acknowledged(self, place: int, ack: Ack) -> None:
        if ack.status == "rejected" and ack.id:
            self.pool.blame(place, self._time, f"refused a command: {ack.reason}")
            if live := self.live.get(ack.id.removeprefix(command_id(""))):
                live.refusals[self.pool.members[place].name] = ack.reason or ""
            else:
                self.tracker.refused(place)

    def bid(self, slot: int) -> Bid:
        return self.afrr[slot] if self.afrr else Bid()

    def follow(self, setpoint: Setpoint, time: float) -> dict[str, Any]:
        """Takes the grid operator's aFRR setpoint, and says how much of it the bid covers."""
        if not self.afrr:
            raise RefusedOrderError("this pool has no [afrr] table, so it bids none")
        self._setpoint_w, self._setpoint_at = setpoint.change_w, time
        self.books.put("setpoint", [self._setpoint_w, time])
        kept_w = self._within_bid_w(time)
        return {"up_w": max(-kept_w, 0), "down_w": max(kept_w, 0), "clipped": kept_w != self._setpoint_w}

    def _standing_w(self, time: float) -> float:
        return float(self._setpoint_w) if time - self._setpoint_at < SETPOINT_LASTS_S else 0

    def _within_bid_w(self, time: float) -> float:
        return clamp(self._standing_w(time), -self.bid(slot_of(time)).up_w, self.bid(slot_of(time)).down_w)

    def take(self, order: Order, time: float) -> dict[str, Any]:
        """Takes an operator's order. May raise `RefusedOrderError`, and then nothing has changed."""
        if earlier := self.books.answer_to(order.id):
            return dict(earlier)
        if (group := getattr(order, "group", None)) is not None and group not in self.settings.groups:
            raise RefusedOrderError(f"group: must be one of {', '.join(self.settings.groups) or 'none'}")
        until, shares = self._carry_out(order, time)
        answer = {
            "id": order.id,
            "status": "accepted",
            "homes": len(shares.commands),
            "remark": shares.remark,
        }
        kept = {} if isinstance(order, GroupPrices | GroupWeather) else shares.commands
        self.books.put_order(order.id, until, order.model_dump_json(), answer, kept)
        if until:
            self.live[order.id] = LiveOrder(order, until, answer, kept)
        self._outbox += shares.commands.items()
        return answer

    def _carry_out(self, order: Order, time: float) -> tuple[float, Shares]:
        if isinstance(order, Cleared):
            if not self.day_ahead:
                raise RefusedOrderError("this pool has no [day_ahead] table")
            self.day_ahead.take(order)
            return 0, Shares({})
        if isinstance(order, Withdrawal):
            return self._withdraw(order, time)
        if isinstance(order, ServiceOrder):
            self._check(order, time)
            slots, homes = order.slots(time), self.pool.available(time)
            sold = self.afrr.sold(slots, self.pool, homes) if self.afrr else np.zeros((len(slots), 2))
            shares = share_out(order, self.pool, time, sold)
            self.tracker.forget()
            return order.end.timestamp(), shares
        until = _reach(order)
        for live in list(self.live.values()):
            if (
                isinstance(old := live.order, type(order))
                and old.group == order.group
                and live.until <= until
                and order.start.timestamp() <= max(old.start.timestamp(), time)
            ):
                self._end(live)  # The new one covers all that is left of it.
        command, present = _passed_on(order), self.pool.group(order.group) & self.pool.present(time)
        return until, Shares({self.pool.members[place].name: command for place in np.flatnonzero(present)})

    def _check(self, order: ServiceOrder, time: float) -> None:
        if order.end.timestamp() <= time:
            raise RefusedOrderError("end: has already passed")
        if order.slots(time).stop > slot_of(time) + KEPT_SLOTS:
            raise RefusedOrderError("end: lies beyond the homes' offers")
        if len(self.live) >= MAX_LIVE_ORDERS:
            raise RefusedOrderError(f"the limit of {MAX_LIVE_ORDERS} orders that have not ended is reached")
        for other, homes in self._activations() if isinstance(order, Activation) else ():
            if (
                other.start < order.end
                and order.start < other.end
                and (homes & self.pool.group(order.group)).any()
            ):
                raise RefusedOrderError(f"some of these homes are already activated then, by {other.id}")

    def _withdraw(self, order: Withdrawal, time: float) -> tuple[float, Shares]:
        if (live := self.live.get(order.target)) is None or not isinstance(live.order, ServiceOrder):
            raise RefusedOrderError("target: no activation, droop or cap with that id is in force or to come")
        self._end(live)
        cancel = {"type": "cancel", "id": command_id(order.id), "target": command_id(order.target)}
        self.tracker.wind_down(self._homes_of(live))
        return live.until, Shares(dict.fromkeys(live.commands, cancel))

    def _end(self, live: LiveOrder) -> None:
        del self.live[live.order.id]
        self.books.end_order(live.order.id)

    def _homes_of(self, live: LiveOrder) -> Mask:
        homes = np.zeros(len(self.pool), bool)
        homes[[self.pool.places[home] for home in live.commands if home in self.pool.places]] = True
        return homes

    def _activations(self) -> list[tuple[Activation, Mask]]:
        return [
            (live.order, self._homes_of(live))
            for live in self.live.values()
            if isinstance(live.order, Activation)
        ]

    def _left_alone_w(self, time: float) -> Array:
        """The baselines. A home that is away may not be keeping to its plan, but still needs its energy."""
        baselines_w, present = self.tracker.rows[:, BASELINE], self.pool.present(time)
        if present.all():
            return baselines_w
        return np.where(present, baselines_w, self.pool.daily_mean_w(slot_of(time)))

    def step(self, time: float) -> list[tuple[str, Command]]:
        """The commands to publish now, each with the id of its home."""
        self._time = time
        if slot_of(time) != self.tracker.slot:
            self.tracker.turn_to(slot_of(time))
            self.save()
        for live in [live for live in self.live.values() if live.until <= time]:
            self._end(live)
        demands, free = list[Demand](), self.pool.available(time)
        for order, homes in self._activations():
            if order.start.timestamp() <= time:
                change_w = order.change_w(float(self._left_alone_w(time) @ homes))
                demands.append(Demand(order.id, homes, change_w, order.end.timestamp(), fast=False))
            if self.day_ahead and order.start.timestamp() < (slot_of(time) + 2) * SLOT_S:
                free &= ~homes
        if setpoint_w := self._within_bid_w(time):
            demands.append(Demand("", free, setpoint_w, time + SETPOINT_LASTS_S, fast=True))
        if not self.trace or time // TRACE_STEP_S != self.trace[-1].time // TRACE_STEP_S:
            asked_w = float(sum(demand.change_w for demand in demands))
            self.trace.append(Point(time, self._standing_w(time), asked_w, self.tracker.delivered_w(time)))
        commands = self.tracker.step(time, demands)
        if self.day_ahead:
            commands += self.day_ahead.balance(time, self.pool, free)
        outbox, self._outbox = self._outbox, []
        return outbox + [(self.pool.members[place].name, command) for place, command in commands]

    def attend(self, time: float) -> None:
        """Saves and revises the bids, which can wait until a step's commands are on their way."""
        if self.tracker.unsaved:
            self.books.put("tracker", self.tracker.saved())
        if (homes := self.pool.available(time)).any():
            if self.afrr:
                self.afrr.revise(time, self.pool, homes)
            if self.day_ahead:
                self.day_ahead.bid(time, self.pool)

    def save(self) -> None:
        pool = self.pool
        records = (
            np.column_stack([pool.requested_wh, pool.delivered_wh, pool.used_h])[: len(pool)]
            .round(3)
            .tolist()
        )
        self.books.put("homes", dict(zip(pool.places, records, strict=True)))

    def state(self, time: float) -> dict[str, Any]:
        """For the grid operator, and the page."""
        point, bid = self.trace[-1] if self.trace else Point(time, 0, 0, 0), self.bid(slot_of(time))
        return {
            "time": iso(time),
            "homes": len(self.pool),
            "available": int(self.pool.available(time).sum()),
            "baseline_w": round(float(self.tracker.rows[:, BASELINE] @ self.pool.present(time))),
            "setpoint_w": self._standing_w(time),
            "clipped": self._standing_w(time) != self._within_bid_w(time),
            "asked_w": round(point.asked_w),
            "delivered_w": round(point.delivered_w),
            "bid_up_w": bid.up_w,
            "bid_down_w": bid.down_w,
        }


def _reach(news: GroupPrices | GroupWeather) -> float:
    return news.start.timestamp() + news.step_s * len(
        news.buy_eur_kwh if isinstance(news, GroupPrices) else news.outdoor_c
    )


def _passed_on(news: GroupPrices | GroupWeather) -> Command:
    return news.model_dump(mode="json", exclude={"group"}, exclude_none=True) | {"id": command_id(news.id)}
