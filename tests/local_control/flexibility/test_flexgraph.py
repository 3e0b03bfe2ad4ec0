"""The fields of the offer that go beyond one slot's band."""

import numpy as np
import pytest

from local_control.learning.track_record import TrackRecord
from local_control.vocabulary import SLOT_S
from tests.support.bench import HOUR_S, Bench, home_of, home_without, plant_of


def with_battery(soc=0.5, prices=(0.2,), sell=(0.2,)):
    home = home_of("battery")
    bench = Bench(home, plant_of(home))
    bench.plant.battery.soc = soc
    bench.prices(list(prices), list(sell))
    return bench


def test_a_batterys_flexgraph_is_nearly_its_charge_and_its_room():
    offer = with_battery().offer
    assert 0.8 * 3040 < -offer.energy_min_wh[12] <= 3040
    assert 0.8 * 4000 < offer.energy_max_wh[12] <= 4210
    assert offer.energy_min_wh[0] == pytest.approx((offer.min_w[0] - offer.baseline_w[0]) / 4, abs=1)


@pytest.mark.parametrize("without", [(), ("battery",)])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_run_of_activations_inside_the_flexgraph_is_delivered(without, seed):
    bench, chance = Bench.learned(home_without(*without)), np.random.default_rng(seed)
    offer, start, sum_wh, asked = bench.offer, bench.next_slot, 0, []
    for slot in range(1, 13):
        sign = (-1 if seed == 1 else 1) * (1 if slot < 7 or chance.random() < 0.3 else -1)
        span_w = (offer.max_w if sign > 0 else offer.min_w)[slot] - offer.baseline_w[slot]
        change_w = 4 * (
            np.clip(sum_wh + span_w / 4, offer.energy_min_wh[slot], offer.energy_max_wh[slot]) - sum_wh
        )
        side, limit = ("down", offer.max_w) if change_w > 0 else ("up", offer.min_w)
        share = min(change_w / (limit[slot] - offer.baseline_w[slot]), 1) if abs(change_w) > 5 else 0
        bench.run_until((begins := start + (slot - 1) * SLOT_S) - 60)
        bench.send("activate", offer=offer.id, start=begins, end=begins + SLOT_S, **{side: float(share)})
        sum_wh += change_w / 4
        asked.append((begins, change_w, offer.baseline_w[slot]))
    bench.run_until(start + 12 * SLOT_S)
    asked_w = sum(abs(change_w) for _, change_w, _ in asked)
    delivered_w = sum(
        min(np.sign(w) * (bench.grid_w(at) - baseline_w), abs(w)) for at, w, baseline_w in asked
    )
    assert asked_w > 2500
    assert delivered_w > (0.85 if without else 0.95) * asked_w


def test_what_a_later_activation_needs_is_not_offered_before_it():
    bench = with_battery(0.22)
    before, start = bench.offer, bench.next_slot + SLOT_S
    bench.activate(start, up=1.0)
    assert before.baseline_w[1] - before.min_w[1] > 2500
    assert bench.offer.baseline_w[1] - bench.offer.min_w[1] < 1500
    assert bench.offer.min_w[2] == before.min_w[2]


def test_prices_are_what_the_deviation_costs():
    flat = with_battery().offer
    # With one price all day, only losses and wear are left.
    assert flat.up_eur_kwh[4] + flat.down_eur_kwh[4] == pytest.approx(0.03, abs=0.01)
    early = with_battery(0.97, [0.1] * 3 + [0.5] * 9, [0.1] * 3 + [0.5] * 9).offer
    assert early.up_eur_kwh[11] > 0.25


def test_the_rebound_is_spread_out():
    bench = with_battery(0.75, [0.1, 0.11, 0.12, 0.5], [0.05, 0.05, 0.05, 0.4])
    before, start = bench.offer, bench.next_slot
    bench.activate(start, 3 * SLOT_S, up=0.4)
    size_w = 0.4 * (before.baseline_w[3] - before.min_w[3])
    rebound_w = np.subtract(bench.offer.baseline_w[4:8], before.baseline_w[4:8])
    assert 0 < rebound_w.max() <= size_w / 2 + 2


def test_missed_deliveries_shrink_the_offer_and_good_ones_restore_it():
    bench = with_battery()
    span_w = bench.offer.baseline_w[4] - bench.offer.min_w[4]
    bench.plant.battery.limit_w = 1200  # less than it says it can
    for _ in range(4):
        bench.activate(bench.next_slot, up=1.0)
        bench.run(0.75 * HOUR_S)
        bench.plant.battery.soc = 0.5
    bench.run(SLOT_S)
    bench.restart()
    bench.step()
    assert bench.offer.baseline_w[4] - bench.offer.min_w[4] < 0.88 * span_w
    record, good = TrackRecord(up=0.2), bench.messages["report"][0]
    record.note(good.model_copy(update={"not_delivered_wh": good.additional_wh}))
    assert record.up < 0.2
