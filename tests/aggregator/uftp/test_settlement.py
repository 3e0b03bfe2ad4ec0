"""The grid operator's settlement against the aggregator's own books."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from aggregator.settlement.entries import revenue
from aggregator.uftp import messages as m
from aggregator.uftp.standing import standing
from tests.support.uftp import POINT, Street


def delivered(folder=None, able=1):
    """A street whose order for 12:30 to 13:00 is over."""
    street = Street(folder, unsolicited_limits=True)
    street.tell(order := street.order_of(street.offered()))
    for home in street.homes.values():
        home.able = able
    street.live(65 * 60)
    return street, order


def booked(street):
    return [entry["eur"] for entry in revenue(street.books, street.zone)]


def disputes(response):
    return [status.dispute_reason for status in response.statuses]


def test_what_is_accepted_is_revenue_exactly_once(database, tmp_path):
    street, order = delivered(tmp_path)
    (response,) = street.tell(settlement := street.settlement(item := street.item(order, 6000)))
    assert (response.result, response.statuses[0].disposition) == ("Accepted", "Accepted")
    street.restart()
    (repeat,) = street.tell(settlement)
    assert (repeat.rejection_reason, disputes(repeat)) == ("Already Submitted", [None])
    assert disputes(street.tell(street.settlement(item))[0]) == [None]
    assert (booked(street), street.uftp_alarms()) == ([float(order.price)], {})
    (shown,) = json.loads(json.dumps(street.standing()))["orders"]
    assert shown["settlement"]["booked_eur"] == float(order.price)
    assert shown["expected_eur"] == pytest.approx(float(order.price), abs=0.02)
    assert "ActualPower" in disputes(street.tell(street.settlement(street.item(order, 7000)))[0])[0]
    assert booked(street) == [float(order.price)]

    corrected = street.item(order, 6050)
    for _ in range(2):
        assert disputes(street.tell(street.settlement(corrected))[0]) == [None]
    assert booked(street) == [float(corrected.net_settlement - order.price), float(order.price)]
    assert street.uftp_alarms() == {}


def test_two_orders_for_one_slot_are_not_both_fined_for_the_same_watts():
    street = Street()
    street.tell(first := street.order_of(street.offered(max_w=-1000)))
    street.tell(second := street.order_of(street.offered(max_w=-1500), order_reference="order-2"))
    for home in street.homes.values():
        home.able = 0
    street.live(65 * 60)
    earlier, twice = street.item(first, 9000), street.item(second, 9000, baseline_w=8000)
    assert disputes(street.tell(street.settlement(earlier, twice))[0]) == [
        *(None, "ISP 51: PowerDeficiency is 2500 W, and 1500 W in our books")
    ]
    isps = tuple(isp.model_copy(update={"power_deficiency": 1500}) for isp in twice.isps)
    fine = Decimal("0.375")
    once = twice.model_copy(update={"isps": isps, "penalty": second.price + fine, "net_settlement": -fine})
    assert disputes(street.tell(street.settlement(earlier, once))[0]) == [None, None]
    assert sum(booked(street)) == -2.5 * 0.5 * 0.5, "kW, hours and EUR/kWh"


def test_each_wrong_figure_is_disputed_until_it_is_put_right():
    street, order = delivered()
    right = street.item(order, 6000)

    def with_isp(**changes):
        return right.model_copy(update={"isps": (right.isps[0], right.isps[1].model_copy(update=changes))})

    for cause, item in [
        ("ISP 51: ActualPower is 7000 W, and 6", street.item(order, 7000)),
        ("ISP 51: BaselinePower is 9500 W, and 9000 W", street.item(order, 6000, baseline_w=9500)),
        ("ISP 52: OrderedFlexPower is -2000 W, and -3000 W", with_isp(ordered_flex_power=-2000)),
        ("ISP 52: DeliveredFlexPower", with_isp(delivered_flex_power=0)),
        ("ISP 52: PowerDeficiency", with_isp(power_deficiency=100)),
        ("ISP 52 is left out", with_isp(start=53)),
        ("Price is 9", street.item(order, 6000, price=9)),
        ("NetSettlement is not Price less Penalty", street.item(order, 6000, penalty=1)),
        ("NetSettlement is 0 EUR", street.item(order, 6000, penalty=order.price, net_settlement=0)),
    ]:
        (response,) = street.tell(street.settlement(item))
        assert (response.result, response.statuses[0].disposition) == ("Accepted", "Disputed")
        assert disputes(response)[0].startswith(cause)
        assert cause in street.uftp_alarms()["settlement"]
    assert booked(street) == []
    street.tell(street.settlement(right))
    assert (booked(street), street.uftp_alarms()) == ([float(order.price)], {})


def test_a_shortfall_that_the_homes_meters_confirm_is_fined():
    street, order = delivered(able=0.5)
    assert street.standing()["colour"] == "red"
    earned, fine = order.price / 2, Decimal("0.375")  # 1.5 kW short for half an hour, at 0.50 EUR/kWh
    item = street.item(order, 7500, price=earned, penalty=fine, net_settlement=earned - fine)
    assert disputes(street.tell(street.settlement(item))[0]) == [None]
    assert booked(street) == [float(earned - fine)]


def test_an_orders_readings_are_kept_with_it_the_next_day(tmp_path):
    street, order = delivered(tmp_path, able=0.5)
    street.jump(86_400)
    street.live(60)
    street.books.sql("DELETE FROM records")
    assert (
        "ActualPower is 8000 W, and 75"
        in disputes(street.tell(street.settlement(street.item(order, 8000)))[0])[0]
    )
    assert disputes(street.tell(street.settlement(street.item(order, 7500)))[0]) == [None]


def test_with_no_records_a_fine_is_disputed_and_full_pay_is_not(tmp_path):
    street = Street(tmp_path)
    street.tell(order := street.order_of(street.offered()))
    assert disputes(street.tell(street.settlement(street.item(order, 6000)))[0]) == [
        "its ISPs are not over yet"
    ]
    street.jump(86_400)
    assert "too few" in disputes(street.tell(street.settlement(street.item(order, 8000)))[0])[0]
    assert disputes(street.tell(street.settlement(street.item(order, 6000)))[0]) == [None]


def test_a_settlement_that_leaves_an_order_out_is_rejected_whole():
    street, order = delivered()
    item, stray = street.item(order, 6000), street.item(order, 6000, order_reference="<b>")
    for reason, settlement in [
        ("PeriodEnd rejected", street.settlement(item, period_end=street.tomorrow)),
        ("PeriodStart rejected", street.settlement(item, period_start="0001-01-01")),
        ("Period out of bounds", street.settlement(item, period_end=street.today - timedelta(1))),
        (
            "Invalid CongestionPoint",
            street.settlement(street.item(order, 6000, congestion_point=POINT + "1")),
        ),
        ("Invalid Message; an order is settled twice", street.settlement(item, item)),
        ("Invalid Message; it has over 100 orders for a point's day", street.settlement(*[item] * 101)),
        ("Invalid Message; the currency is EUR", street.settlement(item, currency="GBP")),
        ("Missing Settlement Items; order-1", street.settlement(stray)),
    ]:
        (response,) = street.tell(settlement)
        assert response.rejection_reason == reason
    assert "'order-1' of 2026-02-10" in street.uftp_alarms()["settlement"]
    assert booked(street) == []
    accepted, unknown = disputes(street.tell(street.settlement(item, stray))[0])
    assert (accepted, booked(street)) == (None, [float(order.price)])
    assert unknown.startswith("no order")
    assert [
        each["reference"] for each in standing(street.books, street.settings, street.time)["disputes"]
    ] == ["<b>"]


def test_an_order_that_is_never_settled_raises_an_alarm(tmp_path):
    street = Street(tmp_path)
    street.tell(order := street.order_of(street.offered()))
    street.jump(61 * 86_400)
    street.live(60)
    assert street.uftp_alarms() == {}
    street.jump(86_400)
    street.live(60)
    assert street.uftp_alarms()["settlement"].endswith("is missing: no settlement has come")
    street.tell(street.settlement(street.item(order, 6000)))
    assert (booked(street), street.uftp_alarms()) == ([float(order.price)], {})


def test_a_limit_earns_its_price_less_the_fine_for_going_over_it():
    street = Street(unsolicited_limits=True)
    street.tell(street.limit({50: 5000}, price=3))
    street.tell(street.limit({51: 5000}, order_reference="free, so it need not be settled"))
    for home in street.homes.values():
        home.able = 0
    street.live(50 * 60)
    isp = m.SettlementIsp(
        start=50,
        baseline_power=0,
        ordered_flex_power=5000,
        actual_power=9000,
        delivered_flex_power=0,
        power_deficiency=4000,
    )
    money = {"price": 3, "penalty": "0.5", "net_settlement": "2.5"}
    item = m.FlexOrderSettlement(
        isps=[isp], order_reference="limit-1", period=street.today, congestion_point=POINT, **money
    )
    assert disputes(street.tell(street.settlement(item))[0]) == [None]
    assert booked(street) == [2.5]
