"""From the prognosis to the order, between the real aggregator and signed messages."""

import json
from datetime import datetime, timedelta
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator.uftp import messages as m
from aggregator.uftp.codec import BadMessageError
from aggregator.uftp.sealing import seal
from local_control.vocabulary import utc
from tests.support.pool import NOON
from tests.support.uftp import AGR_KEY, DSO_KEY, Street, as_isps, powers

OTHER_ID = "00000000-0000-4000-8000-000000000000"


def kinds(heard):
    return [type(each).__name__ for each in heard]


def street_w(street):
    return 9000 + sum(w for name, w in street.changes_w().items() if name != "elsewhere")


@pytest.mark.parametrize("delivery", ["caps", "activations"])
def test_a_request_is_offered_ordered_and_delivered(database, delivery):
    street = Street(delivery=delivery)
    today, tomorrow = street.heard
    assert (today.period, tomorrow.period) == (street.today, street.tomorrow)
    assert powers(tomorrow) == dict.fromkeys(range(1, 97), 9000)
    assert street.standing()["colour"] == "green"

    response, offer = street.tell(request := street.request(contract_id="c-7"))
    assert (response.result, response.flex_request_message_id) == ("Accepted", request.message_id)
    assert (offer.conversation_id, offer.contract_id) == (request.conversation_id, "c-7")
    assert offer.d_prognosis_message_id == today.message_id
    offered_w = powers(offer)
    assert (offered_w[51], offered_w[52]) == (-3000, -3000)
    assert sum(offered_w.values()) == 0, "the rebound is in it"
    assert max(offered_w.values()) <= 2000
    assert offer.options[0].price > 0
    assert not street.controller.live

    response, revised = street.tell(street.order_of(offer))
    assert response.result == "Accepted"
    assert revised.revision == 2
    assert powers(revised) == {isp: 9000 + offered_w.get(isp, 0) for isp in range(1, 97)}
    assert ("activate" in {live.order.type for live in street.controller.live.values()}) == (
        delivery != "caps"
    )
    street.live(35 * 60)
    assert street_w(street) == pytest.approx(6000, abs=60)
    assert street.changes_w()["elsewhere"] == 0

    street.live(30 * 60)
    shown = street.standing()
    assert shown["colour"] == "amber"
    assert shown["asked_w"][49:53] == [None, -3000, -3000, None]
    assert shown["offered_w"] == shown["ordered_w"] == [offered_w.get(isp) for isp in range(1, 97)]
    assert shown["delivered_w"][50:52] == pytest.approx([-3000, -3000], abs=250)


@pytest.mark.parametrize(("eve", "count"), [("2026-03-28T12:00+01:00", 92), ("2026-10-24T12:00+02:00", 100)])
def test_the_days_on_which_the_clock_changes(eve, count):
    street = Street(time=datetime.fromisoformat(eve).timestamp())
    assert list(powers(street.last(m.DPrognosis))) == list(range(1, count + 1))
    (response,) = street.tell(street.request(start=count, day=street.tomorrow))
    assert response.rejection_reason == "ISPs out of bounds"
    offer = street.offered(start=count - 1, day=street.tomorrow)
    assert street.tell(street.order_of(offer))[0].result == "Accepted"
    tightest = min((live.order for live in street.controller.live.values()), key=lambda cap: cap.max_import_w)
    local = [f"{each.astimezone(street.zone):%H:%M}" for each in (tightest.start, tightest.end)]
    assert (local, tightest.max_import_w) == (["23:30", "00:00"], 6000)
    assert len(street.standing(street.tomorrow)["ordered_w"]) == count


def test_requests_are_rejected_in_the_protocols_words():
    street = Street()
    isp = {"start": 51, "min_power": -2, "max_power": -1, "disposition": "Requested"}
    for reason, changes in [
        ("ExpirationDateTime out of bounds", {"expiration_date_time": utc(street.time)}),
        ("ExpirationDateTime out of bounds", {"expiration_date_time": "9999-12-31T23:59:59-14:00"}),
        ("Period out of bounds", {"day": street.today - timedelta(1)}),
        ("Period out of bounds", {"period": "9999-12-31"}),
        ("ISP duration rejected", {"isp_duration": "PT30M"}),
        ("TimeZone rejected", {"time_zone": "Europe/London"}),
        ("TimeZone rejected", {"time_zone": "../Europe"}),
        ("Invalid CongestionPoint", {"congestion_point": "ean.999999999999"}),
        ("Unknown RecipientDomain", {"recipient_domain": "other.example"}),
        ("Invalid Message; the versions 3.0 and 3.1 are spoken", {"version": "2.0.0"}),
        ("ISPs out of bounds", {"isps": [isp | {"duration": 10**18}]}),
        ("ISP conflict", {"isps": [isp | {"start": 49, "duration": 4}, isp]}),
        ("Lacking Requested Disposition", {"isps": [isp | {"disposition": "Available"}]}),
        ("Power discrepancy", {"min_w": -1, "max_w": -2}),
        ("Requested Power discrepancy", {"max_w": 1}),
    ]:
        (response,) = street.tell(street.request(**changes))
        assert (response.result, response.rejection_reason) == ("Rejected", reason)
    assert street.standing()["requests"] == []
    offer = street.offered(time_zone="Europe/Brussels", version="3.0.0", min_w=-1000, max_w=0)
    assert (offer.version, powers(offer)[51]) == ("3.0.0", -1000)


def test_an_order_that_differs_from_its_offer_is_rejected():
    street = Street()
    offer = street.offered()
    offered_w, price = powers(offer), offer.options[0].price
    for reason, changes in [
        ("ISP mismatch", {"isps": as_isps({51: -3000, 52: -3000})}),
        ("ISP mismatch", {"isps": as_isps(offered_w | {90: 0})}),
        ("Power mismatch", {"isps": as_isps(offered_w | {51: -3001})}),
        ("Price mismatch", {"price": price - Decimal("0.0001")}),
        ("Price mismatch", {"activation_factor": "0.5"}),
        ("Price mismatch; the currency is EUR", {"currency": "GBP"}),
        ("Reference Period mismatch", {"period": street.tomorrow}),
        ("Unknown FlexOfferMessageID reference", {"flex_offer_message_id": OTHER_ID}),
        ("Unknown D-PrognosisMessageID reference", {"d_prognosis_message_id": OTHER_ID}),
        ("Unknown OptionReference reference", {"option_reference": "b"}),
        ("Unknown ContractID reference", {"contract_id": "b"}),
        ("Invalid Message; it needs a FlexOfferMessageID, or Unsolicited", {"flex_offer_message_id": None}),
    ]:
        (response,) = street.tell(street.order_of(offer, **changes))
        assert response.rejection_reason == reason
    assert "not agreed" in street.tell(street.limit({51: 5000}))[0].rejection_reason
    assert not street.controller.live
    joined = [m.PowerIsp(start=51, duration=2, power=-3000), *offer.options[0].isps[2:]]
    right = street.order_of(offer, isps=joined, flex_offer_message_id=offer.message_id.upper())
    assert street.tell(right)[0].result == "Accepted"
    assert "ordered already" in street.tell(street.order_of(offer, order_reference="b"))[0].rejection_reason


@pytest.mark.parametrize("scaled", [True, False])
def test_part_of_an_offer_can_be_ordered(scaled):
    street = Street()
    offer = street.offered()
    isps = as_isps({isp: w // 2 if scaled else w for isp, w in powers(offer).items()})
    response, revised = street.tell(
        street.order_of(offer, isps=isps, activation_factor="0.5", price=offer.options[0].price / 2)
    )
    assert (response.result, powers(revised)[51]) == ("Accepted", 7500)
    assert min(live.order.max_import_w for live in street.controller.live.values()) == 7500


def test_a_repeat_has_no_second_effect_even_after_a_restart(database, tmp_path):
    street = Street(tmp_path)
    street.tell(order := street.order_of(street.offered()))
    commitments = list(street.controller.live)
    street.restart()
    assert [each.rejection_reason for each in street.tell(order)] == ["Already Submitted"]
    other = order.model_copy(update={"order_reference": "b", "message_id": order.message_id.upper()})
    assert [each.rejection_reason for each in street.tell(other)] == ["Duplicate Identifier"]
    assert list(street.controller.live) == commitments
    wrong = street.request(max_w=1)
    assert street.tell(wrong)[0].rejection_reason == street.tell(wrong)[0].rejection_reason


def test_only_a_configured_operator_is_heard():
    street = Street()
    request = street.request()
    for sealed in [
        seal(request, "DSO", AGR_KEY),
        seal(request, "CRO", DSO_KEY),
        seal(street.request(sender_domain="other.example"), "DSO", DSO_KEY),
    ]:
        with pytest.raises(BadMessageError) as refusal:
            street.agr.receive(sealed, street.time)
        assert refusal.value.status == 401
    assert street.collect() == []
    disguised = seal(street.request(sender_domain="other.example"), "DSO", DSO_KEY).replace(
        b"other.", b"grid."
    )
    street.agr.receive(disguised, street.time)
    assert [each.rejection_reason for each in street.collect()] == ["Mismatch SenderDomain"]
    assert kinds(street.tell(request)) == ["FlexRequestResponse", "FlexOffer"]


def test_the_lesser_messages_are_answered():
    street = Street()
    assert kinds(street.tell(m.TestMessage(**street.head()))) == ["TestMessageResponse"]
    update = m.FlexReservationUpdate(**street.flex(), isps=as_isps({60: 0}), contract_id="c", reference="r")
    assert street.tell(update)[0].result == "Accepted"
    misdirected = m.DPrognosis(**street.flex(), isps=as_isps({1: 0}), revision=1)
    assert street.tell(misdirected)[0].rejection_reason.startswith("Invalid Message")
    assert (
        street.tell(m.FlexOfferResponse(**street.head(), result="Accepted", flex_offer_message_id=OTHER_ID))
        == []
    )


def test_an_expired_offer_cannot_be_ordered_and_leaves_the_day_green():
    street = Street()
    offer = street.offered(expiration_date_time=utc(street.time + 120))
    assert street.standing()["colour"] == "amber"
    street.live(120)
    assert street.tell(street.order_of(offer))[0].rejection_reason == "Reference message expired"
    assert (street.standing()["colour"], street.standing()["offers"][0]["state"]) == ("green", "expired")


def test_an_offer_ends_when_its_first_slot_begins():
    street = Street()
    offer = street.offered(expiration_date_time=utc(NOON + 7200))
    assert offer.expiration_date_time == utc(NOON + 1800)


def test_an_offer_that_cannot_be_kept_is_revoked_and_a_smaller_one_follows():
    street = Street()
    offer = street.offered(max_w=-4500, start=70)
    street.homes["street-1"].silent = street.homes["street-2"].silent = True
    revocation, smaller = street.live(300)
    assert revocation.flex_offer_message_id == offer.message_id
    assert -2000 <= powers(smaller)[70] < 0
    assert street.tell(street.order_of(offer))[0].rejection_reason == "Reference message revoked"
    street.live(900)
    assert street.standing()["colour"] == "red"


def test_a_revised_request_replaces_the_offer_once_that_is_acknowledged():
    street = Street(acknowledges=False)
    _, offer = street.tell(first := street.request())
    thread = {"conversation_id": first.conversation_id}
    assert street.tell(street.request(**thread))[0].rejection_reason == "Subordinate sequence number"
    _, other = street.tell(street.request(max_w=-1000, revision=2, **thread))
    assert powers(other)[51] == -1000
    assert kinds(street.tell(m.response_to(offer, street.head()))) == ["FlexOfferRevocation"]
    assert street.standing()["asked_w"][50] == -1000


def test_the_same_relief_is_not_sold_under_two_offers():
    street = Street()
    one, same, later = street.offered(max_w=-1000), street.offered(max_w=-1500), street.offered(start=93)
    _, revised, revocation, anew = street.tell(street.order_of(one))
    assert revocation.flex_offer_message_id == same.message_id
    assert anew.d_prognosis_message_id == revised.message_id
    assert street.tell(street.order_of(later))[0].rejection_reason.endswith("has that OrderReference")
    response, revised, *_ = street.tell(street.order_of(later, order_reference="b"))
    assert (response.result, powers(revised)[51], powers(revised)[93]) == ("Accepted", 8000, 6000)


def test_an_offer_whose_rebound_falls_in_what_is_sold_is_made_anew():
    street = Street()
    later, earlier = street.offered(start=53, max_w=-1000), street.offered(max_w=-1000)
    assert powers(earlier)[53] > 0
    _, _, revocation, anew = street.tell(street.order_of(later))
    assert revocation.flex_offer_message_id == earlier.message_id
    assert not {53, 54} & powers(anew).keys()


def test_relief_is_not_sold_again_when_the_prognosis_that_has_it_is_rejected():
    street = Street()
    offer = street.offered(start=70, max_w=-1000)
    street.acknowledges = False
    _, revised = street.tell(street.order_of(offer))
    on_top = street.offered(start=70, max_w=-1000, expiration_date_time=utc(NOON + 7200))
    street.tell(m.response_to(on_top, street.head()))
    (revocation,) = street.tell(m.response_to(revised, street.head(), "Subordinate sequence number"))
    assert revocation.flex_offer_message_id == on_top.message_id
    prognosis, anew = street.live(900)
    assert anew.d_prognosis_message_id == prognosis.message_id
    assert powers(prognosis)[70] == pytest.approx(8000, abs=5)
    assert prognosis.revision > 1000, "beyond any that restored books may have lost"


def test_an_order_that_cannot_be_delivered_is_rejected_and_raises_an_alarm():
    street = Street()
    offer = street.offered()
    for name in "street-1", "street-2", "street-3":
        street.say(name, "status", {"online": False, "version": "2", "participating": True, "faults": []})
    response, *_ = street.tell(street.order_of(offer))
    assert response.rejection_reason.startswith("Cannot be delivered")
    assert not street.controller.live
    assert "cannot be delivered" in street.uftp_alarms()["order:street"]
    assert street.standing()["colour"] == "red"


def test_a_prognosis_is_revised_only_for_a_material_change_and_not_too_often():
    street = Street()
    street.homes["street-1"].offered["baseline_w"] = 3100
    assert street.live(1800) == []
    street.agr.revise_prognoses(street.time)
    assert [powers(each)[96] for each in street.collect()] == [9100, 9100]
    street.homes["street-1"].offered["baseline_w"] = 4000
    assert street.live(840) == []
    assert [(each.revision, powers(each)[96]) for each in street.live(120)] == [(3, 10_000)] * 2


def test_tomorrows_prognosis_waits_for_the_homes_and_a_late_one_is_an_alarm():
    street = Street(time=NOON - 4000 + 40)
    for home in street.homes.values():
        home.offered["slots"] = 96
    street.restart()
    street.live(120)
    assert (street.collect(), street.uftp_alarms()) == ([], {})
    assert street.last(m.DPrognosis).revision == 1
    street.live(360)
    assert "2026-02-11 has no prognosis" in street.uftp_alarms()["prognosis:street"]


def test_no_offer_rests_on_a_prognosis_that_was_rejected():
    street = Street(acknowledges=False)
    street.tell(m.response_to(street.heard[0], street.head(), "Power value rejection"))
    street.tell(m.response_to(street.heard[1], street.head(), "Already Submitted"))
    assert street.uftp_alarms()["prognosis:street"].endswith("2026-02-10 was rejected: Power value rejection")
    assert kinds(street.tell(street.request())) == ["FlexRequestResponse"]
    assert street.standing()["reason"].endswith("holds no prognosis to offer on")
    prognosis, offer = street.live(900)
    assert offer.d_prognosis_message_id == prognosis.message_id
    assert street.uftp_alarms() == {}


def test_where_orders_are_limits_the_offer_mirrors_the_request():
    street = Street(orders="limits")
    assert street.heard == []
    assert kinds(street.tell(street.request(min_w=0, max_w=1000))) == ["FlexRequestResponse"], (
        "too low to keep"
    )
    assert street.standing()["reason"].endswith("the homes can offer nothing now")
    offer = street.offered(min_w=0, max_w=5000)
    assert (powers(offer), offer.options[0].price) == ({51: 5000, 52: 5000}, 0)
    assert [each.result for each in street.tell(street.order_of(offer))] == ["Accepted"]
    assert (street.standing()["colour"], street.standing()["ordered_w"][50]) == ("amber", 5000)
    street.live(35 * 60)
    assert street_w(street) == pytest.approx(5000, abs=5)


def test_an_imposed_limit_is_red_and_waits_for_the_homes_offers_if_it_comes_early():
    street = Street(unsolicited_limits=True)
    assert street.tell(street.limit({1: 5000}))[0].rejection_reason.startswith("ISPs out of bounds")
    response, revised = street.tell(street.limit({60: 5000}))
    assert (response.result, street.standing()["colour"]) == ("Accepted", "red")
    assert powers(revised)[60] == pytest.approx(5000, abs=5)

    day = street.today + timedelta(2)
    assert street.tell(street.limit({40: 4000}, day))[0].result == "Accepted"
    assert street.standing(day)["orders"][0]["state"] == "waiting"
    for home in street.homes.values():
        home.offered["slots"] = 190
    street.live(900)
    (name,) = street.standing(day)["orders"][0]["commitments"]
    assert street.controller.live[name].order.max_import_w == 4000


def test_a_limit_that_was_accepted_is_entered_when_the_homes_are_back_after_midnight(tmp_path):
    street = Street(tmp_path, time=NOON + 11 * 3600 + 3000, unsolicited_limits=True)
    for home in street.homes.values():
        home.silent = True
    street.live(300)
    assert street.tell(street.limit({40: 4000}, street.tomorrow))[0].result == "Accepted"
    assert "order:street" not in street.uftp_alarms()
    street.live(450)
    assert "cannot be delivered" in street.uftp_alarms()["order:street"]
    for home in street.homes.values():
        home.silent = False
    street.live(150)
    assert [live.order.max_import_w for live in street.controller.live.values()] == [4000]
    assert "order:street" not in street.uftp_alarms()


POWERS = st.sampled_from([0, 1, -1, 2000, -3000, 9000, -(10**10), 2**63 - 1, -(2**63)])
SPANS = st.tuples(st.sampled_from([1, 45, 49, 53, 93]), POWERS, POWERS, st.booleans())


@settings(max_examples=15)
@given(
    st.lists(SPANS, min_size=1, max_size=3, unique_by=lambda span: span[0]),
    st.sampled_from(["deviations", "limits"]),
)
def test_any_request_is_answered_and_whatever_is_offered_can_be_ordered(spans, orders):
    street = Street(orders=orders)
    isps = [
        {"start": start, "duration": 4, "min_power": min(a, b), "max_power": max(a, b)}
        | {"disposition": "Requested" if requested or not index else "Available"}
        for index, (start, a, b, requested) in enumerate(spans)
    ]
    response, *offers = street.tell(street.request(isps=isps))
    assert response.rejection_reason in (None, "Requested Power discrepancy")
    for offer in offers:
        assert street.tell(street.order_of(offer))[0].rejection_reason is None
    street.live(60)
    assert len(json.loads(json.dumps(street.standing(), allow_nan=False))["orders"]) == len(offers)
