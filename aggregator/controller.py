"""The whole aggregator, with no socket and no clock: messages and orders in, commands out."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from aggregator.alarms import Alarms
from aggregator.bidding.afrr import Bid
from aggregator.books import Books
from aggregator.commitments.book import Commitments, accepted
from aggregator.commitments.unsold import LiveOrder
from aggregator.dispatch.groups import command_id
from aggregator.dispatch.tracking import Demand, Tracker
from aggregator.intake import Intake
from aggregator.orders import (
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
from aggregator.pool.clock import PoolClock
from aggregator.pool.homes import Pool
from aggregator.pool.offers import BASELINE, TabledOffer, fast_w
from aggregator.post import Post
from aggregator.records.recorder import Recorder
from aggregator.settings import Cooperative
from aggregator.watch import Watch
from local_control.arrays import Array, Mask, clamp
from local_control.messages import Ack
from local_control.vocabulary import SLOT_S, iso, slot_of

SETPOINT_LASTS_S = 120
TRACE_S, TRACE_STEP_S = 3600, 4


class Point(NamedTuple):
    """One sample of the chart on the operator's page."""

    time: float
    setpoint_w: float  # as it was given
    asked_w: float  # within the bid, and with the activations
    delivered_w: float


class PoolController:
    """Is to the pool what `Gateway` is to a home. Commit the books before sending a step's commands.

    Each `time` is this machine's. `now` gives the pool's own, which differs if that clock is wrong.
    """

    def __init__(self, settings: Cooperative, books: Books, time: float) -> None:
        self.settings, self.books, self.pool = settings, books, (pool := Pool(settings))
        self.tracker, self.alarms = Tracker(pool, settings.pool.max_homes), Alarms(books)
        self.commitments = commitments = Commitments(settings, books, pool, self.tracker, time)
        self.afrr, self.day_ahead, self.live = commitments.afrr, commitments.day_ahead, commitments.live
        self._recorder, self._post = Recorder(books, pool, time), Post(books, pool, time)
        self._intake = Intake(
            pool, self.tracker, books, settings.pool.max_home_w, self._acknowledged, self._post.stored
        )
        self._clock = PoolClock(pool, time)
        self._watch = Watch(self.alarms, commitments, pool, self._clock, time)
        self.trace = deque[Point](maxlen=TRACE_S // TRACE_STEP_S)
        setpoint: list[float] = books.get("setpoint") or [0, 0]
        self._setpoint_w, self._setpoint_at = setpoint
        self._outbox: list[tuple[str, Command]] = []
        self._greeted: set[int] = set()
        self._time, self._reconnected, self._unsaved = time, False, False
        self._resume(time)

    def _resume(self, time: float) -> None:
        pool = self.pool
        for name, record in (self.books.get("homes") or {}).items():
            if (place := pool.place_of(name)) is not None:
                pool.requested_wh[place], pool.delivered_wh[place], pool.used_h[place], *more = record
                pool.seen_at[place], self._intake.noted[place] = more or (time, 0)
        self.tracker.restore(self.books.get("tracker") or {"slot": 0, "homes": {}})
        self.tracker.turn_to(slot_of(time))
        for live in self.live.values():
            if isinstance(live.order, ServiceOrder) and not self._recorder.has(command_id(live.order.id)):
                self._record(live, time)  # It was taken by a release that kept no records.
        self.books.commit()

    def now(self, time: float) -> float:
        return time + self._clock.correction_s

    def hear(
        self, home: str, topic: str, payload: bytes | TabledOffer, time: float, retained: bool = False
    ) -> None:
        """Takes one message that a home has published."""
        self._time = time = time + self._clock.correction_s
        if (place := self.pool.place_of(home)) is not None:
            self._intake.hear(place, topic, payload, time, retained)
            if place not in self._greeted or topic == "status":
                self._greet(place, home, restarted=topic == "status" and not retained)
        elif topic == "report" and isinstance(payload, bytes):
            self._intake.hear_outsider(home, payload, time)

    def _greet(self, place: int, home: str, restarted: bool) -> None:
        """A home that is new, or back, may have missed something. It takes no command twice."""
        self._greeted.add(place)
        for live in self.live.values():
            if isinstance(order := live.order, GroupPrices | GroupWeather):
                if order.group is None or order.group in self.settings.groups_of(home):
                    self._outbox.append((home, _passed_on(order)))
            elif home in live.commands and (
                restarted or not self._recorder.accepted(place, command_id(order.id))
            ):
                self._outbox.append((home, live.commands[home]))

    def reconnected(self) -> None:
        self._greeted.clear()
        self._reconnected = True

    def _acknowledged(self, place: int, ack: Ack) -> None:
        if not ack.id:
            return
        self._recorder.acknowledged(place, ack.id, ack.status == "accepted", self._time)
        if ack.status == "rejected":
            self.pool.blame(place, self._time, f"refused a command: {ack.reason}")
        if not self._recorder.has(ack.id):
            self._post.acknowledged(self.pool.members[place].name, ack.id)
        elif ack.status == "accepted":
            self.pool.refused_at[place] = 0
        elif live := self.live.get(ack.id.removeprefix(command_id(""))):
            live.refusals[self.pool.members[place].name] = ack.reason or ""
        else:
            self.tracker.refused(place)
            self.pool.refused_at[place] = self._time

    def bid(self, slot: int) -> Bid:
        return self.afrr[slot] if self.afrr else Bid()

    def follow(self, setpoint: Setpoint, time: float) -> dict[str, Any]:
        """Takes the grid operator's aFRR setpoint, and says how much of it the bid covers."""
        if not self.afrr:
            raise RefusedOrderError("this pool has no [afrr] table, so it bids none")
        self._setpoint_w, self._setpoint_at = setpoint.change_w, (time := self.now(time))
        self.books.put("setpoint", [self._setpoint_w, time])
        kept_w = self._within_bid_w(time)
        answer = {"up_w": max(-kept_w, 0), "down_w": max(kept_w, 0), "clipped": kept_w != self._setpoint_w}
        able_w = fast_w(self.tracker.rows, kept_w < 0) @ self.pool.dependable(time)
        return answer | (
            {"shortfall_w": short_w} if (short_w := round(abs(kept_w) - float(able_w))) > 0 else {}
        )

    def _standing_w(self, time: float) -> float:
        return float(self._setpoint_w) if time - self._setpoint_at < SETPOINT_LASTS_S else 0

    def _within_bid_w(self, time: float) -> float:
        return clamp(self._standing_w(time), -self.bid(slot_of(time)).up_w, self.bid(slot_of(time)).down_w)

    def take(self, order: Order, time: float, person: str = "") -> dict[str, Any]:
        """Takes an operator's order. May raise `RefusedOrderError`, and then nothing has changed."""
        if earlier := self.books.answer_to(order.id):
            return dict(earlier)
        if (group := getattr(order, "group", None)) is not None and group not in self.settings.groups:
            raise RefusedOrderError(f"group: must be one of {', '.join(self.settings.groups) or 'none'}")
        time = self.now(time)
        if isinstance(order, ServiceOrder):
            live = self.commitments.weigh(order, time)
        elif isinstance(order, Withdrawal):
            live = self._withdraw(order)
        elif isinstance(order, Cleared):
            if not self.day_ahead:
                raise RefusedOrderError("this pool has no [day_ahead] table")
            self.day_ahead.take(order)
            live = LiveOrder(order, 0, accepted(order.id, 0), {})
        else:
            live = self._pass_on(order, time)
        self.enter(live, time, person)
        return live.answer

    def enter(self, live: LiveOrder, time: float, person: str) -> None:
        """Books an order that has just been weighed, at the pool's `time`. Its commands leave with a step."""
        if isinstance(live.order, ServiceOrder):
            self.tracker.forget()
        self.commitments.enter(live)
        self.books.log(time, person, "order", f"{live.order.type} {live.order.id}")
        self._record(live, time)
        self._outbox += live.commands.items()
        self._watch.outdate()

    def _record(self, live: LiveOrder, time: float) -> None:
        places = ((self.pool.place_of(home), command) for home, command in live.commands.items())
        self._recorder.send(time, ((place, command) for place, command in places if place is not None))

    def _pass_on(self, news: GroupPrices | GroupWeather, time: float) -> LiveOrder:
        until = _reach(news)
        for live in list(self.live.values()):
            if (
                isinstance(old := live.order, type(news))
                and old.group == news.group
                and live.until <= until
                and news.start.timestamp() <= max(old.start.timestamp(), time)
            ):
                self.commitments.end(live)  # The new one covers all that is left of it.
        command, places = (
            _passed_on(news),
            np.flatnonzero(self.pool.group(news.group) & self.pool.present(time)),
        )
        self._outbox += [(self.pool.members[place].name, command) for place in places]
        return LiveOrder(news, until, accepted(news.id, len(places)), {})

    def _withdraw(self, order: Withdrawal) -> LiveOrder:
        if (live := self.live.get(order.target)) is None or not isinstance(live.order, ServiceOrder):
            raise RefusedOrderError("target: no activation, droop or cap with that id is in force or to come")
        self.commitments.end(live)
        cancel = {"type": "cancel", "id": command_id(order.id), "target": command_id(order.target)}
        self.tracker.wind_down(live.homes(self.pool))
        commands = dict.fromkeys(live.commands, cancel)
        return LiveOrder(order, live.until, accepted(order.id, len(commands)), commands)

    def _left_alone_w(self, time: float) -> Array:
        """The baselines. A home that is away may not be keeping to its plan, but still needs its energy."""
        baselines_w, present = self.tracker.rows[:, BASELINE], self.pool.present(time)
        if present.all():
            return baselines_w
        return np.where(present, baselines_w, self.pool.daily_mean_w(slot_of(time)))

    def step(self, time: float) -> list[tuple[str, Command]]:
        """The commands to publish now, each with the id of its home."""
        time = self._catch_up(time)
        demands, free = self._demands(time)
        asked_w, delivered_w = (
            float(sum(demand.change_w for demand in demands)),
            self.tracker.delivered_w(time),
        )
        if not self.trace or time // TRACE_STEP_S != self.trace[-1].time // TRACE_STEP_S:
            self.trace.append(Point(time, self._standing_w(time), asked_w, delivered_w))
        self._watch.follow(time, asked_w, delivered_w)
        self._recorder.send(time, commands := self.tracker.step(time, demands), self.tracker.rows)
        if self.day_ahead:
            balancing = self.day_ahead.balance(time, self.pool, free, self.commitments.unsold(time))
            self._recorder.send(time, balancing)
            commands += balancing
        commands += self._post.receipts(time) + self._post.letters(time)
        outbox, self._outbox = self._outbox, []
        return outbox + [(self.pool.members[place].name, command) for place, command in commands]

    def _catch_up(self, machine_time: float) -> float:
        """Brings the clock, the records and the orders up to now."""
        if self._clock.watch(self.now(machine_time)) or self._reconnected:
            self._reconnected = False
            self.tracker.excuse()
            self._watch.gather(self.now(machine_time))
            self._recorder.reconnected(self.now(machine_time))
        self._time = time = self.now(machine_time)
        self._recorder.observe(time, self.tracker.slot, self.tracker.rows)
        if slot_of(time) != self.tracker.slot:
            self.tracker.turn_to(slot_of(time))
            self._recorder.observe(time, self.tracker.slot, self.tracker.rows)
            self._unsaved = True
        for live in [live for live in self.live.values() if live.until <= time]:
            self.commitments.end(live)
        if self.afrr:
            self.afrr.call(time, self._standing_w(time))
        return time

    def _demands(self, time: float) -> tuple[list[Demand], Mask]:
        """And the homes that no activation needs."""
        demands, free = list[Demand](), self.pool.available(time)
        for order, homes in self.commitments.activations():
            if order.start.timestamp() <= time:
                change_w = order.change_w(float(self._left_alone_w(time) @ homes))
                demands.append(Demand(order.id, homes, change_w, order.end.timestamp(), fast=False))
            if self.day_ahead and order.start.timestamp() < (slot_of(time) + 2) * SLOT_S:
                free &= ~homes
        if setpoint_w := self._within_bid_w(time):
            demands.append(Demand("", free, setpoint_w, time + SETPOINT_LASTS_S, fast=True))
        return demands, free

    def attend(self, time: float, bidding: bool = True) -> None:
        """Saves, looks for trouble and revises the bids, which can wait until a step's commands have left."""
        time = self.now(time)
        self._recorder.save(time, pressing=self.tracker.unsaved)
        if self.tracker.unsaved:
            self.books.put("tracker", self.tracker.saved())
        if self._unsaved:
            self.save()
        self._recorder.sum_up()
        if bidding and self._watch.gathered(time):
            if self.day_ahead:
                self.day_ahead.bid(time, self.pool, self.commitments.unsold(time))
            self._watch.look(time)
            if self.afrr:
                self.afrr.revise(time, self.pool, self.pool.dependable(time), self.commitments.unsold(time))

    def save(self) -> None:
        pool, self._unsaved = self.pool, False
        seen_at, noted = np.maximum(pool.seen_at, pool.heard_at).round(), self._intake.noted
        records = np.column_stack([pool.requested_wh, pool.delivered_wh, pool.used_h, seen_at])[: len(pool)]
        rows = ([*row, noted.get(place, 0)] for place, row in enumerate(records.round(3).tolist()))
        self.books.put("homes", dict(zip(pool.places, rows, strict=True)))
        self._recorder.save(self._time)

    def state(self, time: float) -> dict[str, Any]:
        """For the grid operator, and the page."""
        time = self.now(time)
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
            "alarms": self.alarms.listed(),
        }


def _reach(news: GroupPrices | GroupWeather) -> float:
    return news.start.timestamp() + news.step_s * len(
        news.buy_eur_kwh if isinstance(news, GroupPrices) else news.outdoor_c
    )


def _passed_on(news: GroupPrices | GroupWeather) -> Command:
    return news.model_dump(mode="json", exclude={"group"}, exclude_none=True) | {"id": command_id(news.id)}
