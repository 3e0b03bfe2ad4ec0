"""Offers for a congestion point, and their delivery through the pool's own orders."""

from dataclasses import replace

import numpy as np
import pytest

from aggregator.congestion.blocks import blocks
from aggregator.congestion.metered import metered_w
from aggregator.congestion.request import Request
from aggregator.congestion.seller import Seller
from aggregator.orders import RefusedOrderError
from local_control.vocabulary import SLOT_S, iso, slot_of
from tests.support.pool import NOON, PaperHome, PaperPool, ReportingHome, offer

NOW = slot_of(NOON)
TODAY = range(NOW - 48, NOW + 48)
EVENING = slice(72, 76)


def street(kind=PaperHome, tables=None, **offered):
    """Four homes that take 3 kW each, and can move 2 kW for two hours; and one elsewhere."""
    homes = {f"street-{n}": kind(**{"baseline_w": 3000} | offered) for n in range(4)}
    pool = PaperPool(homes | {"farm": kind()}, groups={"street": ["street-*"]}, **tables or {})
    pool.run(8)
    return pool


def request_of(change_w, when=EVENING, room_w=2000, baseline_w=12_000):
    requested, side_w = np.zeros(96, bool), np.full(96, float(room_w))
    requested[when], side_w[when] = True, -abs(change_w)
    bounds_w = (np.full(96, -np.inf), side_w) if change_w < 0 else (-side_w, np.full(96, np.inf))
    return Request(TODAY, np.full(96, float(baseline_w)), *bounds_w, requested)


def limits_w(pool, field="max_import_w"):
    """What the homes have been told, added up for each of today's and tomorrow's slots."""
    pool.run(4)
    told_w = np.full((len(pool.homes), 192), np.inf)
    for row, home in zip(told_w, pool.homes.values(), strict=True):
        for cap in (command for command in home.heard if field in command):
            during = [cap["start"] <= iso((TODAY.start + n + 0.5) * SLOT_S) < cap["end"] for n in range(192)]
            row[during] = np.minimum(row[during], cap[field])
    assert np.isinf(told_w[-1]).all()  # The farm is not behind this point.
    return told_w[:-1].sum(axis=0)


def test_the_prognosis_is_the_groups_baseline_with_what_is_sold():
    pool = street()
    pool.order("activate", start=3600 - 8, seconds=SLOT_S, group="street", up_w=5000)
    seller = Seller(pool.controller, "street")
    assert seller.prognosis_w(TODAY, pool.time).tolist() == [12_000] * 52 + [7000] + [12_000] * 43
    assert seller.prognosis_w(range(NOW + 96, NOW + 192), pool.time) is None


def test_an_offer_states_its_rebound_inside_the_room_that_there_is():
    pool = street()
    relief = Seller(pool.controller, "street").offer(request_of(-5000), pool.time)
    assert relief.power_w[EVENING].tolist() == [-5000] * 4
    assert relief.power_w.sum() == 0
    assert relief.power_w.max() == 2000


def test_the_rebound_stays_inside_the_request_when_the_plans_have_fallen_since_the_prognosis():
    pool = street(baseline_w=2800)
    power_w = Seller(pool.controller, "street").offer(request_of(-5000), pool.time).power_w
    assert (power_w.min(), power_w.max()) == (-5000, 2000)


def test_where_the_operator_states_no_room_the_homes_are_held_to_the_rebound_of_the_offer():
    pool, asked = street(), request_of(-4000, room_w=np.inf)
    seller = Seller(pool.controller, "street")
    power_w = seller.offer(asked, pool.time).power_w
    assert (power_w[EVENING].tolist(), power_w.max(), power_w.sum()) == ([-4000] * 4, 1000, 0)
    seller.deliver("o1", asked, power_w, pool.time)
    assert limits_w(pool)[48:96] == pytest.approx(12_000 + power_w[48:], abs=4)


@pytest.mark.parametrize(("own_price", "eur"), [(0.05, 5 * 0.17), (0.4, 5 * 0.42)])
def test_the_price_covers_what_the_members_are_paid(own_price, eur):
    pool = street(price=own_price)
    assert Seller(pool.controller, "street").offer(request_of(-5000), pool.time).eur == pytest.approx(eur)


@pytest.mark.parametrize(
    ("asked", "most_w"),
    [
        (request_of(-20_000), 7200),
        (request_of(-8000, slice(60, 84), 8000), 4800),  # Six hours take all, with working ahead.
        (request_of(-5000, room_w=0), None),
        (request_of(-5000, slice(40, 49)), None),
    ],
)
def test_no_more_is_offered_than_the_homes_promise_and_the_grid_can_take_back(asked, most_w):
    pool = street()
    relief = Seller(pool.controller, "street").offer(asked, pool.time)
    assert (relief and -relief.power_w.min()) == (most_w and pytest.approx(most_w, abs=2))


def test_an_order_becomes_caps_that_also_hold_the_rebound():
    pool, asked = street(), request_of(-5000)
    seller = Seller(pool.controller, "street")
    names = seller.deliver("o1", asked, seller.offer(asked, pool.time).power_w, pool.time)
    assert set(names) == set(pool.controller.live)
    told_w = limits_w(pool)
    assert told_w[48:96].tolist() == [14_000] * 24 + [7000] * 4 + [14_000] * 20
    # Of tomorrow the request says nothing, so the homes are held to their baseline there.
    assert told_w[96:109].tolist() == [12_000] * 12 + [np.inf]
    assert seller.prognosis_w(TODAY, pool.time)[EVENING].tolist() == [7000] * 4


@pytest.mark.parametrize(("change_w", "activates"), [(-5000, True), (5000, False)])
def test_an_order_is_an_activation_where_that_is_wished_or_no_cap_can_do_it(change_w, activates):
    pool, asked = street(), request_of(change_w, slice(49, 50))
    seller = Seller(pool.controller, "street", activates=activates)
    seller.deliver("o1", asked, seller.offer(asked, pool.time).power_w, pool.time)
    pool.run(SLOT_S + 300, 10)
    assert pool.delivered_w == pytest.approx(change_w, rel=0.01)


def test_too_much_sun_is_capped_at_what_the_grid_carries_and_the_neighbours_take():
    pool = street(baseline_w=-4000)
    pool.say("street-0", "offer", offer(NOON, baseline_w=3000))
    asked, seller = request_of(3000, baseline_w=-9000), Seller(pool.controller, "street")
    relief = seller.offer(asked, pool.time)
    assert relief.power_w[EVENING].tolist() == [3000] * 4
    seller.deliver("o1", asked, relief.power_w, pool.time)
    assert limits_w(pool, "max_export_w")[EVENING] == pytest.approx([6000 + 1000] * 4, abs=4)


def test_an_offer_is_not_kept_when_homes_have_gone():
    pool, asked = street(), request_of(-7000)
    seller = Seller(pool.controller, "street")
    power_w = seller.offer(asked, pool.time).power_w
    assert seller.can_deliver(asked, power_w, pool.time)
    pool.homes["street-0"].silent = True
    pool.run(200, 10)
    assert not seller.can_deliver(asked, power_w, pool.time)
    with pytest.raises(RefusedOrderError, match="1000 W less"):
        seller.deliver("o1", asked, power_w, pool.time)
    assert not pool.controller.live


def test_what_is_sold_elsewhere_is_not_offered_again():
    pool, asked = street(), request_of(-7000)
    seller = Seller(pool.controller, "street")
    power_w = seller.offer(asked, pool.time).power_w
    pool.order("activate", start=6 * 3600 - 8, seconds=3600, group="street", down_w=4000)
    assert not seller.can_deliver(asked, power_w, pool.time)
    assert seller.offer(asked, pool.time) is None


def test_the_same_watts_are_not_sold_as_relief_and_as_an_activation():
    asked, evening = (
        request_of(-3000),
        {"start": 6 * 3600 - 8, "seconds": 1800, "group": "street", "up_w": 3000},
    )
    seller = Seller((pool := street()).controller, "street")
    seller.deliver("o1", asked, power_w := seller.offer(asked, pool.time).power_w, pool.time)
    with pytest.raises(RefusedOrderError, match="already sold to their grid operator then, by o1:1"):
        pool.order("activate", **evening)
    seller = Seller((pool := street()).controller, "street")
    pool.order("activate", **evening)
    assert not seller.can_deliver(asked, power_w, pool.time)
    assert seller.offer(asked, pool.time).power_w[EVENING].tolist() == [0, 0, -3000, -3000]


def test_the_caps_on_the_rebound_take_nothing_that_is_not_sold():
    pool, baseline_w = street(), 3000 + 70 * (np.arange(160) * 7 % 23)
    ragged = {
        name: (baseline_w + by_w).tolist()
        for name, by_w in {"baseline_w": 0, "min_w": -2000, "max_w": 2000}.items()
    }
    for name in list(pool.homes)[:4]:
        pool.say(name, "offer", offer(NOON) | ragged)
    seller = Seller(pool.controller, "street")
    prognosis_w = seller.prognosis_w(TODAY, pool.time)
    asked = replace(request_of(-5000, room_w=np.inf), baseline_w=prognosis_w)
    names = seller.deliver("o1", asked, power_w := seller.offer(asked, pool.time).power_w, pool.time)
    assert len(names) <= 4 + 8
    assert (limits_w(pool)[48:96] + 4 >= (prognosis_w + power_w)[48:]).all()


def test_a_final_bid_before_the_sale_is_left_alone():
    pool, asked = street(tables={"afrr": {"step_w": 100}}), request_of(-3000, slice(60, 62), room_w=500)
    pool.run(1200, 20)
    seller, bid = Seller(pool.controller, "street"), pool.controller.bid(NOW + 3)
    assert bid.down_w > 2000
    seller.deliver("o1", asked, seller.offer(asked, pool.time).power_w, pool.time)
    pool.run(60, 20)
    assert (pool.controller.bid(NOW + 3), pool.alarms()) == (bid, {})


def test_a_limit_holds_whatever_it_breaks_but_is_then_not_for_sale():
    pool = street()
    seller, none_w = Seller(pool.controller, "street"), np.full(96, np.inf)
    import_w = np.where(request_of(-1).requested, 6000, np.inf)
    assert seller.can_limit(TODAY, import_w, none_w, pool.time)
    assert not seller.can_limit(TODAY, import_w / 2, none_w, pool.time)
    pool.order("activate", start=6 * 3600 - 8, seconds=3600, group="street", down_w=4000)
    assert not seller.can_limit(TODAY, import_w, none_w, pool.time)
    seller.limit("red", TODAY, import_w, none_w, pool.time)
    assert limits_w(pool)[71:77].tolist() == [np.inf, *[6000] * 4, np.inf]
    with pytest.raises(RefusedOrderError, match="used before"):
        seller.limit("red", TODAY, import_w, none_w, pool.time)


def test_the_records_show_what_the_group_took():
    pool = street(ReportingHome)
    pool.run(SLOT_S - 8)
    pool.deliver(group="street", up_w=4000)
    taken_w = metered_w(pool.books, pool.settings, "street", range(NOW - 1, NOW + 2))
    assert taken_w == pytest.approx([np.nan, 12_000, 8000], rel=0.02, nan_ok=True)


def test_a_ragged_limit_becomes_few_steady_ones():
    limits = np.concatenate([[np.inf], 100 + np.arange(20) % 2 * 5, [50, 50.2, np.inf, 50]])
    assert blocks(limits, 3) == [slice(1, 21), slice(21, 23), slice(24, 25)]
    assert len(blocks(limits, 30)) == 22
