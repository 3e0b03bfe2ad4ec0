import numpy as np
import pytest

from aggregator.uftp.formula import settle

PENALTY_EUR_KWH = 11 / 250  # 11 EUR for a MW through one slot


@pytest.mark.parametrize("side", [1, -1], ids=["less consumed", "less fed in"])
@pytest.mark.parametrize(("actual_mw", "eur"), [(7, 14), (8, 14), (9, -4), (10, -22), (11, -33)])
def test_the_published_case(side, actual_mw, eur):
    baseline_w, ordered_w, actual_w = side * 1e6 * np.array([[10], [-2], [actual_mw]])
    assert settle(baseline_w, ordered_w, actual_w, 2 * 7, PENALTY_EUR_KWH).net_eur == pytest.approx(eur)


def test_more_in_one_slot_does_not_make_up_for_less_in_another():
    settled = settle(np.array([9000, 9000]), np.array([-1000, -3000]), np.array([0, 7000]), 8, 1)
    assert (settled.delivered_w.tolist(), settled.deficiency_w.tolist()) == ([-1000, -2000], [0, 1000])
    assert (settled.earned_eur, settled.penalty_eur) == (6, 0.25)
