"""Checks a FlexSettlement against the books, order by order, and enters what is agreed as revenue."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal

import numpy as np

from aggregator.alarms import Trouble
from aggregator.books import Books
from aggregator.days import day_of, slots_of
from aggregator.settings import Cooperative
from aggregator.settings.uftp import CongestionPoint
from aggregator.settlement.entries import enter_revenue
from aggregator.uftp.checks import MAX_EACH_DAY, RejectedError, by_slot
from aggregator.uftp.deals import Deals, Ordered, Verdict, array, deals_between, disputed
from aggregator.uftp.formula import Settled, fine_eur, settle
from aggregator.uftp.messages import FlexOrderSettlement, FlexOrderSettlementStatus, FlexSettlement
from aggregator.uftp.meters import readings_w
from common.errors import BadInputError
from local_control.arrays import Array

LONGEST_DAYS = 366
OVERDUE_DAYS = 62  # the rest of its month, and all of the next
METERS_W = 100  # Two meters may always differ by this much.
CENT = 0.01
PRODUCT = "congestion"


class DisputedError(Exception):
    """The text is the DisputeReason."""


def worth(order: Ordered, actual_w: Array) -> Settled:
    """`actual_w` is for the slots that count. A limit has no baseline: it earns its price, less the fine."""
    counted, eur = order.counted, float(order.eur)
    if not order.is_limit:
        baseline_w, ordered_w = array(order.baseline_w)[counted], array(order.power_w)[counted]
        # Beyond its baseline, it is the earlier order that is short, and is fined for it.
        beyond = np.isin(np.flatnonzero(counted), order.on_top) & (ordered_w * (actual_w - baseline_w) < 0)
        actual_w = np.where(beyond, baseline_w, actual_w)
        return settle(baseline_w, ordered_w, actual_w, eur, order.penalty_eur_kwh)
    import_w, export_w = (each[counted] for each in order.limits_w)
    excess_w = np.maximum(np.maximum(actual_w - import_w, -actual_w - export_w), 0)
    return Settled(actual_w, excess_w, eur, fine_eur(excess_w, order.penalty_eur_kwh))


def take_settlement(
    books: Books, settings: Cooperative, message: FlexSettlement, time: float
) -> list[FlexOrderSettlementStatus]:
    """Nothing is committed here, so the revenue and its verdict are stored together or not at all."""
    assert settings.uftp
    points = {each.address: each for each in settings.uftp.points if each.operator == message.sender_domain}
    _check(message, points, settings, time)
    books.engine.lock()
    days = {
        (address, deals.day): deals
        for address in points
        for deals in deals_between(books, address, message.period_start, message.period_end)
    }
    named = Counter((item.congestion_point, item.period, item.order_reference) for item in message.orders)
    if max(named.values()) > 1:
        raise RejectedError("Invalid Message; an order is settled twice")
    if missing := [
        (deals, order.reference)
        for deals in days.values()
        for order in _unsettled(deals, settings, time)
        if (deals.address, deals.day, order.reference) not in named
    ]:
        for deals, reference in missing:
            deals.verdicts[reference] = Verdict(state="missing", reason="the settlement leaves it out")
            deals.save(books)
        raise RejectedError(f"Missing Settlement Items; {', '.join(name for _, name in missing[:20])}")
    judged = []
    for item in message.orders:
        point = points[item.congestion_point]
        deals = days.setdefault((point.address, item.period), Deals(address=point.address, day=item.period))
        judged.append((item, deals, _judge(books, settings, point, deals, item, time)))
    # Only now, so that a fault in judging one order leaves nothing of the others.
    for item, deals, verdict in judged:
        _enter(books, settings, deals, item.order_reference or "", verdict, message.sender_domain, time)
    for key in {(item.congestion_point, item.period) for item in message.orders}:
        days[key].save(books)
    return [status(item, verdict.reason) for item, _, verdict in judged]


def _check(
    message: FlexSettlement, points: dict[str, CongestionPoint], settings: Cooperative, time: float
) -> None:
    today, zone = day_of(time, settings.pool.zone), settings.pool.zone
    if not message.period_start <= message.period_end <= today:
        raise RejectedError("PeriodEnd rejected")
    if (today - message.period_start).days > LONGEST_DAYS:
        raise RejectedError("PeriodStart rejected")
    if message.currency != "EUR":
        raise RejectedError("Invalid Message; the currency is EUR")
    if max(Counter((item.congestion_point, item.period) for item in message.orders).values()) > MAX_EACH_DAY:
        raise RejectedError(f"Invalid Message; it has over {MAX_EACH_DAY} orders for a point's day")
    for item in message.orders:
        if item.congestion_point not in points:
            raise RejectedError("Invalid CongestionPoint")
        if not message.period_start <= item.period <= message.period_end:
            raise RejectedError("Period out of bounds")
        by_slot(item.isps, len(slots_of(item.period, zone)))


def _unsettled(deals: Deals, settings: Cooperative, time: float) -> Iterator[Ordered]:
    for order in deals.orders:
        verdict = deals.verdicts.get(order.reference)
        never_stated = not verdict or verdict.state == "missing"
        if order.is_payable and never_stated and order.is_over(slots_of(deals.day, settings.pool.zone), time):
            yield order


def note_overdue(books: Books, settings: Cooperative, point: CongestionPoint, time: float) -> None:
    today = day_of(time, settings.pool.zone)
    first, last = today - timedelta(LONGEST_DAYS), today - timedelta(OVERDUE_DAYS)
    for deals in deals_between(books, point.address, first, last):
        for order in _unsettled(deals, settings, time):
            if order.reference not in deals.verdicts:
                deals.verdicts[order.reference] = Verdict(state="missing", reason="no settlement has come")
                deals.save(books)


def _judge(
    books: Books,
    settings: Cooperative,
    point: CongestionPoint,
    deals: Deals,
    item: FlexOrderSettlement,
    time: float,
) -> Verdict:
    """A correction is checked like the first statement."""
    stated_eur, booked_eur = item.net_settlement, _booked_eur(deals, item.order_reference or "")
    try:
        if booked_eur != stated_eur:
            _compare(books, settings, point, deals, item, time)
    except DisputedError as dispute:
        return Verdict(state="disputed", stated_eur=stated_eur, booked_eur=booked_eur, reason=str(dispute))
    return Verdict(state="accepted", stated_eur=stated_eur, booked_eur=stated_eur)


def _booked_eur(deals: Deals, reference: str) -> Decimal | None:
    return deals.verdicts[reference].booked_eur if reference in deals.verdicts else None


def status(item: FlexOrderSettlement, dispute: str | None) -> FlexOrderSettlementStatus:
    return FlexOrderSettlementStatus(
        order_reference=item.order_reference,
        disposition="Disputed" if dispute else "Accepted",
        dispute_reason=dispute,
    )


def _compare(
    books: Books,
    settings: Cooperative,
    point: CongestionPoint,
    deals: Deals,
    item: FlexOrderSettlement,
    time: float,
) -> None:
    """The operator's meter counts, as long as the homes' own agree with it."""
    if not (order := deals.order(item.order_reference or "")):
        raise DisputedError("no order with that OrderReference was accepted for that day")
    if not order.is_over(slots := slots_of(deals.day, settings.pool.zone), time):
        raise DisputedError("its ISPs are not over yet")
    covering, counted = by_slot(item.isps, len(slots)), np.flatnonzero(order.counted).tolist()
    stated = [isp for index in counted if (isp := covering[index])]
    if len(stated) < len(counted):
        raise DisputedError(f"ISP {next(index + 1 for index in counted if not covering[index])} is left out")
    ours = worth(order, np.array([isp.actual_power for isp in stated], float))
    own_w = readings_w(books, settings, point.group, slots, order)
    for at, (index, isp, metered) in enumerate(zip(counted, stated, own_w, strict=True)):
        figures = {"OrderedFlexPower": (isp.ordered_flex_power, order.power_w[index] or 0, 1.0)}
        if not order.is_limit:
            figures["BaselinePower"] = isp.baseline_power, order.baseline_w[index] or 0, 1
            # The specification gives these two no sign.
            figures["DeliveredFlexPower"] = abs(isp.delivered_flex_power), round(abs(ours.delivered_w[at])), 1
        figures["PowerDeficiency"] = abs(isp.power_deficiency), round(ours.deficiency_w[at]), 1
        if not np.isnan(metered):
            allowed_w = max(point.meter_tolerance * abs(metered), METERS_W)
            figures["ActualPower"] = isp.actual_power, round(metered), allowed_w
        elif ours.deficiency_w[at]:
            raise DisputedError(f"ISP {index + 1}: our records are too few to confirm the deficiency")
        for name, (theirs_w, ours_w, allowed_w) in figures.items():
            if abs(theirs_w - ours_w) > allowed_w:
                raise DisputedError(f"ISP {index + 1}: {name} is {theirs_w} W, and {ours_w} W in our books")
    _compare_money(order, item, ours)


def _compare_money(order: Ordered, item: FlexOrderSettlement, ours: Settled) -> None:
    """What was not delivered may be taken off the price, or be counted in the penalty."""
    if min(abs(float(item.price) - eur) for eur in (float(order.eur), ours.earned_eur)) > CENT:
        raise DisputedError(f"Price is {item.price} EUR, and the order's {order.eur}")
    if abs(item.price - item.penalty - item.net_settlement) > CENT:
        raise DisputedError("NetSettlement is not Price less Penalty")
    if abs(float(item.net_settlement) - ours.net_eur) > CENT:
        raise DisputedError(
            f"NetSettlement is {item.net_settlement} EUR, and {ours.net_eur:.4f} by our books: "
            f"{ours.earned_eur:.4f} earned less a penalty of {ours.penalty_eur:.4f}"
        )


def _enter(
    books: Books,
    settings: Cooperative,
    deals: Deals,
    reference: str,
    verdict: Verdict,
    person: str,
    time: float,
) -> None:
    """The revenue gets what the verdict books beyond the one before it."""
    if eur := (verdict.booked_eur or Decimal(0)) - (_booked_eur(deals, reference) or 0):
        note = f"UFTP order {reference!a:.80} at {deals.address:.80}"
        enter_revenue(books, deals.day, PRODUCT, eur, note, settings.pool.zone, person, time)
    deals.verdicts[reference] = verdict


def close_dispute(
    books: Books, settings: Cooperative, order: tuple[str, date, str], eur: Decimal, person: str, time: float
) -> None:
    """`order` is its address, day and reference. `eur` is all that it pays, with what is booked already."""
    address, day, reference = order
    with books.changing():
        deals = next((each for each in disputed(books) if (each.address, each.day) == (address, day)), None)
        if not (deals and (before := deals.verdicts.get(reference)) and before.is_open):
            raise BadInputError(
                f"{reference!a:.70}: is not in dispute there on {day}; see osb aggregator uftp status"
            )
        closed = before.model_copy(update={"state": "closed", "booked_eur": eur})
        _enter(books, settings, deals, reference, closed, person, time)
        deals.save(books)
        books.log(time, person, "closed a dispute", f"{address} {day} {eur} EUR")


def troubles(books: Books) -> Iterator[tuple[str, Trouble]]:
    found = [
        (deals, *each) for deals in disputed(books) for each in deals.verdicts.items() if each[1].is_open
    ]
    if found:
        deals, reference, verdict = found[0]
        first = (
            f"the order {reference!a} of {deals.day} at {deals.address} is {verdict.state}: {verdict.reason}"
        )
        yield "settlement", Trouble(first + f"; and {len(found) - 1} more" * (len(found) > 1))
