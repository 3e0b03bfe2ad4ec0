"""The book of commands that the gateway has answered, and of those that are still in force."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from local_control.flexibility.orders import ORDER, Activation, CapOrder, DroopOrder, Obligation, Order
from local_control.flexibility.published import ALL_DROOP, DROOP, PublishedOffers
from local_control.inbox import RejectedError
from local_control.journal import Journal
from local_control.messages import Ack, Activate, Cap, Droop
from local_control.vocabulary import SLOT_S, slot_of

MAX_ACKS = 5000
MAX_ORDERS = 1000
REBOUND_SLOTS = 4
# Activations that start at once and follow each other closely are a stream. It takes one row in the store.
STREAM_GAP_S, STREAM_AFTER, STREAM_IDS = 15, 3, 256


class Services:
    """Accepts activations, droop and caps, keeps them through a restart, and says which are in force."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.offers = PublishedOffers(journal)
        self._acks: dict[str, tuple[str | None, bool]] = {}  # why rejected; whether it was a service
        stream = journal.peek("state", "stream") or {"ids": [], "orders": []}
        self._streamed = deque[str](stream["ids"], maxlen=STREAM_IDS)
        saved = list(stream["orders"])
        for name, command in journal.take("commands").items():
            self._acks[name] = command["refusal"], command["service"]
            saved += [command["order"]] if command["order"] else []
        orders = sorted(map(ORDER.validate_python, saved), key=lambda order: order.serial)
        self._orders: dict[str, Order] = {order.id: order for order in orders}  # oldest first
        self._run, self._activated_at = 0, 0.0
        self._obligation: Obligation | None = None
        self.last_ended: Activation | None = None
        self.changes = 0  # counts what a plan should hear of

    @property
    def orders(self) -> list[Order]:
        return list(self._orders.values())

    def earlier_ack(self, name: str) -> Ack | None:
        if name in self._acks:
            return ack(name, self._acks[name][0])
        return ack(name, None) if name in self._orders or name in self._streamed else None

    def answered(self, name: str, refusal: str | None) -> None:
        if name in self._streamed:
            return
        self._acks[name] = refusal, name in self._orders
        self._save(name)
        if len(self._acks) > MAX_ACKS:
            oldest = next(other for other in self._acks if other not in self._orders)
            del self._acks[oldest]
            self._journal.put("commands", oldest, None)

    def accept(self, command: Activate | Droop | Cap, time: float) -> None:
        start, end = max(command.start.timestamp(), time), command.end.timestamp()
        if end <= time:
            raise RejectedError("end: has already passed")
        if len(self._orders) >= MAX_ORDERS:
            raise RejectedError(f"the limit of {MAX_ORDERS} commands that have not ended is reached")
        offer = self.offers.newest if isinstance(command, Cap) else command.offer
        if not isinstance(command, Cap):
            self.offers.check(command.offer, start, end)
        if isinstance(command, Droop):
            self._check_capacity(command, start, end)
        fields = command.model_dump() | {
            "start": start,
            "end": end,
            "serial": max((order.serial for order in self._orders.values()), default=0) + 1,
            "bands": self.offers.rows(offer, start, end + REBOUND_SLOTS * SLOT_S)[:, :DROOP].tolist(),
        }
        if isinstance(command, Activate):
            fields["share"] = (command.down or 0) - (command.up or 0)
        self._orders[command.id], self._obligation = ORDER.validate_python(fields), None
        if isinstance(command, Activate) and self._continues_stream(start, time):
            self._streamed.append(command.id)
            self._drop_replaced(time)
            self._save(command.id)
        elif end > (slot_of(time) + 1) * SLOT_S or not isinstance(command, Activate):
            self.changes += 1

    def _continues_stream(self, start: float, time: float) -> bool:
        if start > time + STREAM_GAP_S:
            return False
        self._run = self._run + 1 if abs(time - self._activated_at) <= STREAM_GAP_S else 0
        self._activated_at = time
        return self._run >= STREAM_AFTER

    def _drop_replaced(self, time: float) -> None:
        """A stream's setpoint is gone for good once a newer one has taken over."""
        begun = [o for o in self._orders.values() if isinstance(o, Activation) and o.start <= time]
        for order in begun[:-1]:
            if order.end <= begun[-1].end:
                self._end(order.id)

    def _check_capacity(self, command: Droop, start: float, end: float) -> None:
        rows = self.offers.rows(command.offer, start, end)
        sold_w = np.zeros(len(rows))
        for obligation in self.obligations(start, end):
            index = slot_of(obligation.start) - slot_of(start)
            sold_w[index] = max(sold_w[index], obligation.droop_w)
        left_w = max(np.minimum(rows[:, DROOP], rows[:, ALL_DROOP] - sold_w).min(), 0)
        if command.capacity_w > left_w:
            raise RejectedError(
                f"capacity_w: more than the {left_w:g} W that is offered and not yet sold for that time"
            )

    def cancel(self, target: str) -> None:
        if not (
            target in self._orders or target in self._streamed or self._acks.get(target, (None, False))[1]
        ):
            raise RejectedError("target: no accepted activation, droop or cap has that id")
        if target in self._orders:
            self._end(target)
            self.changes += 1

    def expire(self, time: float) -> bool:
        """Drops the orders that have ended, and says whether any but a stream's did."""
        ended = [order for order in self._orders.values() if order.end <= time]
        for order in ended:
            self._end(order.id)
            self.last_ended = order if isinstance(order, Activation) else self.last_ended
        return any(order.id in self._acks for order in ended)

    def _end(self, name: str) -> None:
        del self._orders[name]
        self._obligation = None
        self._save(name)

    def obligation(self, time: float) -> Obligation:
        if not (self._obligation and self._obligation.start <= time < self._obligation.until):
            self._obligation = self._obligation_at(time)
        return self._obligation

    def _obligation_at(self, time: float) -> Obligation:
        until: float = (slot_of(time) + 1) * SLOT_S
        activation = None
        others: list[Order] = []
        for order in reversed(self._orders.values()):
            if order.end <= time or (activation and isinstance(order, Activation)):
                continue
            until = min(until, order.start if order.start > time else order.end)
            if order.start <= time and isinstance(order, Activation):
                activation = order
            elif order.start <= time:
                others.insert(0, order)
        droops = tuple(order for order in others if isinstance(order, DroopOrder))
        return Obligation(
            time, until, activation, droops, tuple(o for o in others if isinstance(o, CapOrder))
        )

    def obligations(self, start: float, end: float) -> Iterator[Obligation]:
        """The stretches between `start` and `end` in which something is in force."""
        if not self._orders:
            return
        start = max(start, min(order.start for order in self._orders.values()))
        end = min(end, max(order.end for order in self._orders.values()))
        while start < end:
            obligation = self.obligation(start)
            if obligation.ids:
                yield Obligation(
                    start,
                    min(obligation.until, end),
                    obligation.activation,
                    obligation.droops,
                    obligation.caps,
                )
            start = obligation.until

    def _save(self, name: str) -> None:
        if name not in self._acks:
            live = [order.model_dump() for order in self._orders.values() if order.id not in self._acks]
            self._journal.put("state", "stream", {"ids": list(self._streamed), "orders": live}, routine=True)
            return
        (refusal, service), order = self._acks[name], self._orders.get(name)
        self._journal.put(
            "commands", name, {"refusal": refusal, "service": service, "order": order and order.model_dump()}
        )


def ack(name: str | None, refusal: str | None) -> Ack:
    return Ack(id=name, status="rejected" if refusal else "accepted", reason=refusal)
