"""What an aggregator (AGR) and a grid operator (DSO) say to each other, under the protocol's names.

An ISP is a slot, counted from 1 in the local day. Powers are whole watts, positive when consumed.
"""

import re
import uuid
from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

from aggregator.settings.uftp import ADDRESS, DOMAIN
from local_control.vocabulary import SLOT_S, utc

VERSION = "3.1.0"


def _spelled(pattern: str, example: str) -> BeforeValidator:
    """pydantic alone takes more than XML does, such as 1_000, or a number for a date."""

    def check(value: object) -> object:
        if not isinstance(value, str):
            return value
        if not (found := re.fullmatch(pattern, value.strip(), re.ASCII)):
            raise ValueError(f"must look like {example}")
        return found[1]

    return BeforeValidator(check)


_DECIMAL = _spelled(r"([+-]?(?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20}))", "1.25")
Whole = Annotated[int, _spelled(r"([+-]?\d{1,19})", "-1500")]
Count = Annotated[Whole, Field(ge=1)]
Money = Annotated[Decimal, Field(decimal_places=4, ge=-(10**9), le=10**9), _DECIMAL]
Factor = Annotated[Decimal, Field(decimal_places=2, gt=0, le=1), _DECIMAL]
Flag = Annotated[bool, _spelled("(true|false|1|0)", "true")]
Day = Annotated[date, _spelled(r"(\d{4}-\d\d-\d\d)(?:Z|[+-]\d\d:\d\d)?", "2027-01-31")]
Moment = Annotated[AwareDatetime, _spelled(r"(\d{4}-\d\d-\d\dT.{8,30})", "2027-01-31T12:00:00Z")]
Duration = Annotated[timedelta, _spelled(r"(P[\dYMDTHS.]{2,40})", "PT15M")]
Id = Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}$")]
Text = Annotated[str, Field(max_length=200)]
Reason = Annotated[str, Field(max_length=10_000)]
Currency = Annotated[str, Field(pattern="^[A-Z]{3}$")]
Domain = Annotated[str, Field(max_length=253, pattern=f"^{DOMAIN}$")]
Address = Annotated[str, Field(pattern=f"^{ADDRESS}$")]


class Part(BaseModel):
    """An XML element. Its tuples are its children, and the other fields are its attributes."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Isp(Part):
    start: Count
    duration: Count = 1


class PowerIsp(Isp):
    power: Whole


class RequestIsp(Isp):
    disposition: Literal["Available", "Requested"] | None = None
    min_power: Whole
    max_power: Whole


class SettlementIsp(Isp):
    baseline_power: Whole
    ordered_flex_power: Whole
    actual_power: Whole
    delivered_flex_power: Whole
    power_deficiency: Whole = 0


class ContractIsp(Isp):
    reserved_power: Whole
    requested_power: Whole | None = None
    available_power: Whole | None = None
    offered_power: Whole | None = None
    ordered_power: Whole | None = None


class Message(Part):
    version: Annotated[str, Field(max_length=20, pattern=r"^[0-9]+\.[0-9]+\.[0-9]+$")]
    sender_domain: Domain
    recipient_domain: Domain
    time_stamp: Moment
    message_id: Id
    conversation_id: Id


class Response(Message):
    result: Literal["Accepted", "Rejected"]
    rejection_reason: Reason | None = None


class FlexMessage(Message):
    """About one congestion point on one day."""

    isp_duration: Duration
    time_zone: Text
    period: Day
    congestion_point: Address


class TestMessage(Message):
    pass


class TestMessageResponse(Message):
    # The schema has neither, but shapeshifter-uftp sends them.
    result: Literal["Accepted", "Rejected"] | None = None
    rejection_reason: Reason | None = None


class DPrognosis(FlexMessage):
    isps: Annotated[tuple[PowerIsp, ...], Field(min_length=1)]
    revision: Whole


class FlexOrderStatus(Part):
    flex_order_message_id: Id
    is_validated: Flag


class DPrognosisResponse(Response):
    d_prognosis_message_id: Id
    statuses: tuple[FlexOrderStatus, ...] = ()


class FlexReservationUpdate(FlexMessage):
    isps: Annotated[tuple[PowerIsp, ...], Field(min_length=1)]
    contract_id: Text
    reference: Text


class FlexReservationUpdateResponse(Response):
    flex_reservation_update_message_id: Id


class FlexRequest(FlexMessage):
    isps: Annotated[tuple[RequestIsp, ...], Field(min_length=1)]
    revision: Whole
    expiration_date_time: Moment
    contract_id: Text | None = None
    service_type: Text | None = None


class FlexRequestResponse(Response):
    flex_request_message_id: Id


class OfferOption(Part):
    isps: Annotated[tuple[PowerIsp, ...], Field(min_length=1)]
    option_reference: Text
    price: Money
    min_activation_factor: Factor = Decimal(1)


class _Trade(FlexMessage):
    currency: Currency
    unsolicited: Flag | None = None
    contract_id: Text | None = None
    d_prognosis_message_id: Id | None = None
    baseline_reference: Text | None = None


class FlexOffer(_Trade):
    options: Annotated[tuple[OfferOption, ...], Field(min_length=1)]
    expiration_date_time: Moment
    flex_request_message_id: Id | None = None


class FlexOfferResponse(Response):
    flex_offer_message_id: Id


class FlexOfferRevocation(Message):
    flex_offer_message_id: Id


class FlexOfferRevocationResponse(Response):
    flex_offer_revocation_message_id: Id


class FlexOrder(_Trade):
    isps: Annotated[tuple[PowerIsp, ...], Field(min_length=1)]
    price: Money
    order_reference: Text
    flex_offer_message_id: Id | None = None
    option_reference: Text | None = None
    service_type: Text | None = None
    activation_factor: Factor = Decimal(1)


class FlexOrderResponse(Response):
    flex_order_message_id: Id


class FlexOrderSettlement(Part):
    isps: Annotated[tuple[SettlementIsp, ...], Field(min_length=1)]
    order_reference: Text | None = None
    period: Day
    congestion_point: Address
    contract_id: Text | None = None
    d_prognosis_message_id: Id | None = None
    baseline_reference: Text | None = None
    price: Money
    penalty: Money = Decimal(0)
    net_settlement: Money


class ContractPeriod(Part):
    isps: Annotated[tuple[ContractIsp, ...], Field(min_length=1)]
    period: Day


class ContractSettlement(Part):
    periods: Annotated[tuple[ContractPeriod, ...], Field(min_length=1)]
    contract_id: Text | None = None


class FlexSettlement(Message):
    """The schema also demands a result and a contract. Neither says anything about orders."""

    orders: Annotated[tuple[FlexOrderSettlement, ...], Field(min_length=1)]
    contracts: tuple[ContractSettlement, ...] = ()
    period_start: Day
    period_end: Day
    currency: Currency
    result: Literal["Accepted", "Rejected"] = "Accepted"
    rejection_reason: Reason | None = None


class FlexOrderSettlementStatus(Part):
    order_reference: Text | None = None
    disposition: Literal["Accepted", "Disputed"]
    dispute_reason: Reason | None = None


class FlexSettlementResponse(Response):
    flex_settlement_message_id: Id
    statuses: Annotated[tuple[FlexOrderSettlementStatus, ...], Field(min_length=1)]


# Each message's response, and the field in which that names the message.
RESPONSES: dict[type[Message], tuple[type[Response], str]] = {
    DPrognosis: (DPrognosisResponse, "d_prognosis_message_id"),
    FlexReservationUpdate: (FlexReservationUpdateResponse, "flex_reservation_update_message_id"),
    FlexRequest: (FlexRequestResponse, "flex_request_message_id"),
    FlexOffer: (FlexOfferResponse, "flex_offer_message_id"),
    FlexOfferRevocation: (FlexOfferRevocationResponse, "flex_offer_revocation_message_id"),
    FlexOrder: (FlexOrderResponse, "flex_order_message_id"),
    FlexSettlement: (FlexSettlementResponse, "flex_settlement_message_id"),
}


def header(
    sender: str, recipient: str, time: float, conversation: str | None = None, version: str = VERSION
) -> dict[str, Any]:
    """The fields that every message has. Without a `conversation`, it begins one."""
    return {
        "version": version,
        "sender_domain": sender,
        "recipient_domain": recipient,
        "time_stamp": utc(int(time)),
        "message_id": str(uuid.uuid4()),
        "conversation_id": conversation or str(uuid.uuid4()),
    }


def about(congestion_point: str, day: date, zone: str) -> dict[str, Any]:
    """The fields that a `FlexMessage` adds."""
    duration = timedelta(seconds=SLOT_S)
    return {"isp_duration": duration, "time_zone": zone, "period": day, "congestion_point": congestion_point}


def response_to(
    message: Message, head: Mapping[str, Any], rejection: str | None = None, **more: Any
) -> Response:
    kind, reference = RESPONSES[type(message)]
    verdict = {"result": "Rejected" if rejection else "Accepted", "rejection_reason": rejection}
    return kind.model_validate({**head, **verdict, reference: message.message_id, **more})


def money(eur: float) -> Decimal:
    return Decimal(f"{eur:z.4f}")
