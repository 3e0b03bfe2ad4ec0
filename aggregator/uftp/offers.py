"""Takes a FlexRequest, answers it with a FlexOffer, and revokes an offer that can no longer be kept."""

from decimal import Decimal

import numpy as np

from aggregator.uftp.checks import MAX_EACH_DAY, MOST_W, RejectedError, by_slot
from aggregator.uftp.deals import Asked, Deals, Offered, Series, array, limits_w, series
from aggregator.uftp.desk import Desk, isps
from aggregator.uftp.messages import FlexOffer, FlexOfferRevocation, FlexRequest, OfferOption, money
from local_control.vocabulary import SLOT_S, utc

OPTION = "1"  # An offer has one option.
LEAST_FACTOR = Decimal("0.01")
MAX_OFFERS = 10  # for one request, so that homes which come and go do not flood the operator
ANSWER_S = 120  # A revocation waits this long for the offer's response, which has to come first.


def take_request(desk: Desk, message: FlexRequest) -> None:
    covering = by_slot(message.isps, len(desk.slots))
    requested = [bool(isp and isp.disposition == "Requested") for isp in covering]
    if not any(requested):
        raise RejectedError("Lacking Requested Disposition")
    if any(isp.min_power > isp.max_power for isp in message.isps):
        raise RejectedError("Power discrepancy")
    undirected = (isp.min_power < 0 < isp.max_power for isp in message.isps if isp.disposition == "Requested")
    if not desk.sells_limits and any(undirected):
        raise RejectedError("Requested Power discrepancy")
    if not desk.now < (expires := message.expiration_date_time.timestamp()) <= desk.slots.stop * SLOT_S:
        raise RejectedError("ExpirationDateTime out of bounds")
    earlier = [
        each for each in desk.deals.requests if each.conversation.lower() == message.conversation_id.lower()
    ]
    if any(each.revision >= message.revision for each in earlier):
        raise RejectedError("Subordinate sequence number")
    if len(desk.deals.requests) >= MAX_EACH_DAY:
        raise RejectedError(f"Invalid Message; the limit of {MAX_EACH_DAY} requests for a day is reached")
    for each in earlier:
        each.superseded = True
    asked = Asked(
        id=message.message_id,
        conversation=message.conversation_id,
        version=message.version,
        revision=message.revision,
        contract=message.contract_id,
        time=desk.now,
        expires=expires,
        min_w=[_bounded(isp.min_power) if isp else None for isp in covering],
        max_w=[_bounded(isp.max_power) if isp else None for isp in covering],
        requested=requested,
    )
    desk.deals.requests.append(asked)


def _bounded(power_w: int) -> int:
    """An operator may write its largest number for no bound at all."""
    return max(-MOST_W, min(power_w, MOST_W))


def recheck(desk: Desk) -> None:
    for offer in desk.deals.offers:
        if offer.stands(desk.now) and not _can_be_kept(desk, offer):
            withdraw(offer, "the homes no longer promise it")


def send_due(desk: Desk, again: bool) -> None:
    """Revokes what is withdrawn, and then offers for each open request that has no offer.

    A request for which the homes have had nothing so far is only tried `again`.
    """
    deals = desk.deals
    for offer in deals.offers:
        if offer.stands(desk.now) and deals.request_of(offer).superseded:
            withdraw(offer, "its request was revised")
        if offer.stands(desk.now) and any(
            each.rejection for each in deals.prognoses if each.id == offer.prognosis
        ):
            withdraw(offer, "its prognosis was rejected")
        if offer.state == "withdrawn" and (offer.acknowledged or desk.now - offer.time >= ANSWER_S):
            head, offer.state = desk.header(deals.request_of(offer)), "revoked"
            desk.send(FlexOfferRevocation(**head, flex_offer_message_id=offer.id), offer.expires)
    for asked in deals.requests:
        made = [offer for offer in deals.offers if offer.request == asked.id]
        answered = any(each.stands(desk.now) or each.state in ("withdrawn", "ordered") for each in made)
        # What the operator has rejected is worth offering again only on another baseline.
        prognosis = deals.prognosis and deals.prognosis.id
        rejected = any(each.state == "rejected" and each.prognosis == prognosis for each in made)
        due = (again or made or asked.time == desk.now) and len(made) < MAX_OFFERS
        if due and asked.is_open(desk.now) and not answered and not rejected:
            (_offer_limits if desk.sells_limits else _offer_relief)(desk, asked)


def withdraw(offer: Offered, cause: str) -> None:
    offer.state, offer.remark = "withdrawn", cause


def _can_be_kept(desk: Desk, offer: Offered) -> bool:
    if offer.is_limit:
        return desk.seller.can_limit(desk.slots, *limits_w(offer.power_w), desk.time)
    request = desk.request(desk.deals.request_of(offer), offer.baseline_w)
    return desk.seller.can_deliver(request, array(offer.power_w), desk.time)


def _offer_relief(desk: Desk, asked: Asked) -> None:
    if not (held := desk.deals.baseline):
        return
    if relief := desk.seller.offer(desk.request(asked, held.power_w), desk.time):
        # Once its first slot has begun, an order could no longer be delivered whole.
        begins = desk.slots[np.flatnonzero(relief.power_w * asked.requested)[0]] * SLOT_S
        power_w = series(np.where(relief.power_w != 0, relief.power_w, np.nan))
        _send(desk, asked, power_w, money(relief.eur), min(asked.expires, begins))


def _offer_limits(desk: Desk, asked: Asked) -> None:
    """The price is in the capacity contract, so the offer only mirrors the request."""
    if desk.seller.can_limit(desk.slots, *limits_w(power_w := series(asked.limit_w)), desk.time):
        _send(desk, asked, power_w, money(0), asked.expires)


def _send(desk: Desk, asked: Asked, power_w: Series, eur: Decimal, expires: float) -> None:
    held, least = (None, Decimal(1)) if desk.sells_limits else (desk.deals.prognosis, LEAST_FACTOR)
    message = FlexOffer(
        **desk.header(asked),
        **desk.about(),
        options=(
            OfferOption(isps=isps(power_w), option_reference=OPTION, price=eur, min_activation_factor=least),
        ),
        currency="EUR",
        expiration_date_time=utc(expires),
        flex_request_message_id=asked.id,
        contract_id=asked.contract,
        d_prognosis_message_id=held.id if held else None,
    )
    desk.send(message, expires)
    offer = Offered(
        id=message.message_id,
        request=asked.id,
        time=desk.now,
        expires=expires,
        prognosis=message.d_prognosis_message_id,
        baseline_w=held.power_w if held else [],
        power_w=power_w,
        eur=eur,
    )
    desk.deals.offers.append(offer)


def answered(deals: Deals, message_id: str, rejection: str | None) -> None:
    if offer := deals.offer(message_id):
        offer.acknowledged = True
        if rejection and offer.state != "ordered":
            offer.state, offer.remark = "rejected", rejection
