"""A virtual grid operator, which knows the pool only by its signed UFTP messages, and by the meters."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.days import day_of, slots_of
from aggregator.market.bids import Market
from aggregator.market.clearing import clear
from aggregator.uftp import messages as m
from aggregator.uftp.checks import by_slot
from aggregator.uftp.formula import settle
from aggregator.uftp.sealing import envelope_of, seal
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, slot_of, utc
from simulator.member import PLACE

DOMAIN, POOL_DOMAIN, ADDRESS = "grid.example", "cooperative.example", "ean.000000000000000001"
WORTH_EUR_KWH, PENALTY_EUR_KWH = 1.0, 0.5
INTRADAY_SLOTS = 24  # After the day-ahead round, it asks again from this long before an overload.
LAST_CALL_SLOTS = 8  # This close to an overload, it takes what is offered and imposes the rest.
NIGHT_SLOTS = 48
SETTLED = (
    "start",
    "baseline_power",
    "ordered_flex_power",
    "actual_power",
    "delivered_flex_power",
    "power_deficiency",
)


@dataclass
class Round:
    """One request, and what came of it. The powers are deviations, by slot of its day."""

    time: float
    day: date
    prognosis_w: Array
    asked_w: Array
    is_last: bool
    request: m.FlexRequest
    offer: m.FlexOffer | None = None
    order: m.FlexOrder | None = None
    ordered: bool = False  # and accepted by the pool
    imposed: bool = False
    settled: m.FlexOrderSettlement | None = None
    dispute: str | None = None

    @property
    def slots(self) -> range:
        return slots_of(self.day, PLACE.zone)

    @property
    def offered_w(self) -> Array:
        return _powers_w(self.offer.options[0].isps if self.offer else (), len(self.slots))


@dataclass
class GridOperator:
    """It acts when a prognosis passes `alarm_w`, and then asks the pool to come down to `aim_w`."""

    alarm_w: float
    aim_w: float
    pool_key: str
    key: Ed25519PrivateKey = field(default_factory=Ed25519PrivateKey.generate)
    rounds: list[Round] = field(default_factory=list)
    outbox: list[bytes] = field(default_factory=list)
    prognoses_w: dict[date, Array] = field(default_factory=dict)
    messages: int = 0  # both ways

    def _send(self, message: m.Message) -> None:
        self.outbox.append(seal(message, "DSO", self.key))
        self.messages += 1

    def _head(self, time: float, day: date, conversation: str | None = None) -> dict[str, Any]:
        return m.header(DOMAIN, POOL_DOMAIN, time, conversation) | m.about(ADDRESS, day, PLACE.zone.key)

    def receive(self, sealed: bytes, time: float) -> None:
        message, self.messages = envelope_of(sealed).opened([self.pool_key]), self.messages + 1
        if type(message) in m.RESPONSES:
            self._send(m.response_to(message, m.header(DOMAIN, POOL_DOMAIN, time, message.conversation_id)))
        if isinstance(message, m.DPrognosis):
            self.prognoses_w[message.period] = _powers_w(
                message.isps, len(slots_of(message.period, PLACE.zone))
            )
        elif isinstance(message, m.FlexSettlementResponse):
            disputes = {status.order_reference: status.dispute_reason for status in message.statuses}
            for each in self.rounds:
                each.dispute = disputes.get(each.order.order_reference) if each.order else None
        for each in (each for each in self.rounds if each.request.conversation_id == message.conversation_id):
            if isinstance(message, m.FlexOffer):
                each.offer = message
            elif isinstance(message, m.FlexOrderResponse):
                each.ordered = message.result == "Accepted"

    def ask(self, day: date, time: float, day_ahead: bool) -> Round | None:
        """Sends a request, if the prognosis for that day has the feeder too full."""
        slots, prognosis_w = slots_of(day, PLACE.zone), self.prognoses_w.get(day)
        ahead = np.array(slots) - slot_of(time)
        watched = (ahead > 0) & (day_ahead | (ahead <= INTRADAY_SLOTS))
        if prognosis_w is None or not (prognosis_w[watched] > self.alarm_w).any():
            return None
        room_w = np.floor(self.aim_w - prognosis_w)
        # Within the day it buys for one night at a time. A later overload must only not get worse.
        asked_w = np.minimum(room_w, 0) * ((ahead > 0) & (day_ahead | (ahead <= NIGHT_SLOTS)))
        room_w = np.where(asked_w < 0, asked_w, np.maximum(room_w, 0))
        isps = [
            m.RequestIsp(
                start=index + 1,
                disposition="Requested" if asked_w[index] else "Available",
                min_power=-round(self.aim_w + prognosis_w[index]),
                max_power=round(room_w[index]),
            )
            for index in np.flatnonzero(ahead > 0).tolist()
        ]
        expires = utc(time + SLOT_S / 2)
        request = m.FlexRequest(
            **self._head(time, day), isps=tuple(isps), revision=1, expiration_date_time=expires
        )
        self._send(request)
        is_last = bool(ahead[asked_w < 0][0] <= LAST_CALL_SLOTS)
        self.rounds.append(Round(time, day, prognosis_w, asked_w, is_last, request))
        return self.rounds[-1]

    def clear(self, asked: Round, time: float) -> bool:
        """Orders the offer if it wins, and says whether the market has relieved every slot."""
        # A request is bought whole or not at all. At the last call, the part that is on offer is one too.
        part_w = np.clip(asked.offered_w, asked.asked_w, 0) * asked.is_last
        parts = {"offered": part_w, "rest": asked.asked_w - part_w}
        price = asked.offer.options[0].price if asked.offer else Decimal(0)
        market = {
            "step_s": SLOT_S,
            "spare_w": np.maximum(np.floor(self.aim_w - asked.prognosis_w), 0).tolist(),
            "requests": [
                {"id": name, "role": "dso", "power_w": power_w.tolist(), "eur_kwh": WORTH_EUR_KWH}
                for name, power_w in parts.items()
                if power_w.any()
            ],
            "offers": [{"id": "pool", "power_w": asked.offered_w.tolist(), "eur": float(price)}],
        }
        cleared = clear(Market.model_validate(market))
        if asked.offer and "pool" in cleared.accepted:
            asked.order = m.FlexOrder(
                **self._head(time, asked.day, asked.request.conversation_id),
                isps=asked.offer.options[0].isps,
                price=price,
                currency="EUR",
                order_reference=f"round-{len(self.rounds)}",
                flex_offer_message_id=asked.offer.message_id,
                option_reference=asked.offer.options[0].option_reference,
            )
            self._send(asked.order)
        return all(slot.state != "red" for slot in cleared.slots)

    def impose(self, asked: Round, time: float) -> None:
        """Red: a limit that is not paid for. It lasts the night, so that the peak does not just move."""
        asked.imposed, today, now = True, day_of(time, PLACE.zone), slot_of(time)
        for day in today, today + timedelta(1):
            starts = [
                n for n, slot in enumerate(slots_of(day, PLACE.zone), 1) if 0 < slot - now <= NIGHT_SLOTS
            ]
            if starts:
                limit = m.PowerIsp(start=starts[0], duration=len(starts), power=int(self.aim_w))
                terms: dict[str, Any] = {
                    "price": Decimal(0),
                    "currency": "EUR",
                    "order_reference": f"red-{len(self.rounds)}",
                }
                self._send(m.FlexOrder(**self._head(time, day), **terms, isps=(limit,), unsolicited=True))

    def settle(self, first: int, metered_w: Array, time: float) -> None:
        """`metered_w` is the homes' sum in each slot from `first`. An order that is not over waits."""
        for each in self.rounds:
            sold = np.flatnonzero(each.offered_w * (each.asked_w < 0))
            if not (each.ordered and each.order) or each.slots[sold[-1]] >= first + len(metered_w):
                continue
            actual_w = metered_w[sold + each.slots.start - first].round()
            powers_w = each.prognosis_w[sold], each.offered_w[sold], actual_w
            worth = settle(*powers_w, float(each.order.price), PENALTY_EUR_KWH)
            rows = np.column_stack([sold + 1, *powers_w, worth.delivered_w, worth.deficiency_w]).astype(int)
            earned, penalty = m.money(worth.earned_eur), m.money(worth.penalty_eur)
            each.settled = m.FlexOrderSettlement(
                isps=tuple(m.SettlementIsp(**dict(zip(SETTLED, row, strict=True))) for row in rows.tolist()),
                order_reference=each.order.order_reference,
                period=each.day,
                congestion_point=ADDRESS,
                price=earned,
                penalty=penalty,
                net_settlement=earned - penalty,
            )
        if orders := tuple(each.settled for each in self.rounds if each.settled):
            period = {
                "period_start": day_of(first * SLOT_S, PLACE.zone),
                "period_end": day_of(time, PLACE.zone),
            }
            head = m.header(DOMAIN, POOL_DOMAIN, time)
            self._send(m.FlexSettlement.model_validate(head | period | {"orders": orders, "currency": "EUR"}))


def _powers_w(isps: tuple[m.PowerIsp, ...], count: int) -> Array:
    return np.array([isp.power if isp else 0 for isp in by_slot(isps, count)], float)
