"""Checks a FlexOrder against its offer, and enters it in the pool's one book of commitments."""

import hashlib
from decimal import Decimal

import numpy as np

from aggregator.orders import RefusedOrderError
from aggregator.uftp import offers, prognoses
from aggregator.uftp.checks import MAX_EACH_DAY, MOST_W, RejectedError, by_slot
from aggregator.uftp.deals import Deals, Offered, Ordered, Series, array, series
from aggregator.uftp.desk import Desk
from aggregator.uftp.messages import FlexOffer, FlexOrder
from local_control.vocabulary import slot_of

HALF_A_CENT = Decimal("0.005")


def take_order(desk: Desk, message: FlexOrder) -> None:
    power_w = [isp.power if isp else None for isp in by_slot(message.isps, len(desk.slots))]
    if message.currency != "EUR":
        raise RejectedError("Price mismatch; the currency is EUR")
    if message.flex_offer_message_id:
        offer = _offer_of(desk, message, message.flex_offer_message_id)
        power_w = _as_offered(message, offer, power_w)
    else:
        offer = None
        _check_unsolicited(desk, message)
    if desk.deals.order(message.order_reference):
        raise RejectedError("Invalid Message; another order has that OrderReference")
    if len(desk.deals.orders) >= MAX_EACH_DAY:
        raise RejectedError(f"Invalid Message; the limit of {MAX_EACH_DAY} orders for a day is reached")
    is_limit = not offer or offer.is_limit
    settled = np.isfinite(array(power_w, np.nan))
    if offer and not is_limit:
        settled = (array(power_w) != 0) & desk.deals.request_of(offer).requested
    if not settled.any():
        raise RejectedError("Power mismatch; that ActivationFactor leaves nothing")
    order = Ordered(
        id=message.message_id,
        reference=message.order_reference,
        time=desk.now,
        offer=offer.id if offer else None,
        is_limit=is_limit,
        baseline_w=offer.baseline_w if offer else [],
        power_w=power_w,
        settled=settled.tolist(),
        on_top=[] if is_limit else _sold_before(desk.deals, power_w),
        eur=message.price,
        penalty_eur_kwh=desk.point.penalty_eur_kwh,
    )
    refusal = _enter(desk, order)
    order.failure = None if refusal and order.is_limit and _is_early(desk) else refusal
    desk.deals.orders.append(order)
    if order.failure:
        if offer:
            offers.withdraw(offer, order.failure)
        raise RejectedError(f"Cannot be delivered; {order.failure}")
    if offer:
        offer.state = "ordered"


def _sold_before(deals: Deals, power_w: Series) -> list[int]:
    same = [order.counted & (array(order.power_w) * array(power_w) > 0) for order in deals.sales]
    return np.flatnonzero(np.any(same, axis=0)).tolist()


def _offer_of(desk: Desk, message: FlexOrder, offer_id: str) -> Offered:
    if not (offer := desk.deals.offer(offer_id)):
        sent = desk.sent(offer_id)
        if isinstance(sent, FlexOffer) and sent.period != message.period:
            raise RejectedError("Reference Period mismatch")
        raise RejectedError("Unknown FlexOfferMessageID reference")
    if offer.state == "ordered":
        raise RejectedError("Invalid Message; that offer has been ordered already")
    # A revocation and an order can cross, and then the revocation wins.
    if offer.state != "offered":
        raise RejectedError("Reference message revoked")
    if desk.now >= offer.expires:
        raise RejectedError("Reference message expired")
    if message.option_reference not in (None, offers.OPTION):
        raise RejectedError("Unknown OptionReference reference")
    if message.d_prognosis_message_id and message.d_prognosis_message_id.lower() != offer.prognosis:
        raise RejectedError("Unknown D-PrognosisMessageID reference")
    if message.contract_id not in (None, desk.deals.request_of(offer).contract):
        raise RejectedError("Unknown ContractID reference")
    return offer


def _as_offered(message: FlexOrder, offer: Offered, power_w: Series) -> Series:
    """What is to be delivered. The specification has the powers both scaled by the factor and copied."""
    factor = message.activation_factor
    if [each is None for each in power_w] != [each is None for each in offer.power_w]:
        raise RejectedError("ISP mismatch")
    if factor < 1 and offer.is_limit:
        raise RejectedError("Power mismatch; a limit is ordered whole")
    scaled_w = array(offer.power_w, np.nan) * float(factor)
    if power_w == offer.power_w:
        power_w = series(scaled_w)
    elif (np.abs(array(power_w) - scaled_w) >= 1).any():
        raise RejectedError("Power mismatch")
    if abs(message.price - factor * offer.eur) > (HALF_A_CENT if factor < 1 else 0):
        raise RejectedError("Price mismatch")
    return power_w


def _check_unsolicited(desk: Desk, message: FlexOrder) -> None:
    if not message.unsolicited:
        raise RejectedError("Invalid Message; it needs a FlexOfferMessageID, or Unsolicited")
    if not (desk.sells_limits or desk.point.unsolicited_limits):
        raise RejectedError("Invalid Message; unsolicited orders are not agreed for this CongestionPoint")
    if any(abs(isp.power) > MOST_W for isp in message.isps):
        raise RejectedError("Power value rejection")
    if message.price < 0:
        raise RejectedError("Price mismatch; it is negative")
    if desk.slots.start + max(isp.start + isp.duration - 1 for isp in message.isps) <= slot_of(desk.now):
        raise RejectedError("ISPs out of bounds; they have passed")


def _is_early(desk: Desk) -> bool:
    """The homes offer a day only from the morning before it, and a limit may be announced earlier."""
    return desk.slots.start > slot_of(desk.now) and desk.seller.prognosis_w(desk.slots, desk.time) is None


def _enter(desk: Desk, order: Ordered) -> str | None:
    """Gives the cause if the pool's book refuses it."""
    # The operator's own reference could be any text, and the homes take no id twice.
    name = "uftp-" + hashlib.sha256(f"{desk.point.operator} {order.id}".encode()).hexdigest()[:16]
    try:
        if not order.is_limit and (offer := desk.deals.offer(order.offer or "")):
            request = desk.request(desk.deals.request_of(offer), order.baseline_w)
            order.commitments = desk.seller.deliver(name, request, array(order.power_w), desk.time)
        else:
            order.commitments = desk.seller.limit(name, desk.slots, *order.limits_w, desk.time)
    except RefusedOrderError as refusal:
        return str(refusal)
    return None


def enter_waiting(desk: Desk) -> None:
    """A limit that was accepted stays so, and is tried for as long as its day lasts."""
    for order in desk.deals.orders:
        if order.commitments is None and not order.failure:
            refusal = _enter(desk, order)
            order.obstacle = refusal if refusal and not _is_early(desk) else None


def follow_up(desk: Desk) -> None:
    """After the newest order's response: the prognosis with it, and no other offer in its slots."""
    deals, order = desk.deals, desk.deals.orders[-1]
    if order.is_limit:
        if not desk.sells_limits:
            prognoses.revise(desk, at_once=True)
        return
    for offer in deals.offers:
        if offer.stands(desk.now) and array(offer.power_w)[order.counted].any():
            offers.withdraw(offer, "another offer was ordered for the same slots")
    last_w = array(deals.prognoses[-1].power_w)  # Even if it was rejected, only it has all earlier orders.
    prognoses.send(desk, np.where(order.counted, array(order.baseline_w), last_w) + array(order.power_w))
