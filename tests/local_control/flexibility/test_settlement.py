import pytest

from local_control.flexibility.orders import Activation, Obligation
from local_control.flexibility.settlement import Ledger, settle


@pytest.mark.parametrize(
    ("moved", "delivered", "not_delivered", "additional"),
    [(500, 500, 0, 0), (300, 300, 200, 0), (700, 500, 0, 200), (-100, -100, 600, 0)],
)
def test_energies_follow_the_settlement_rule(moved, delivered, not_delivered, additional):
    assert settle(500, moved) == (500, delivered, not_delivered, additional)


def test_a_report_worked_out_by_hand():
    # Baseline 3000 W and minimum 1000 W: half of that is a reference of 2000 W, with a tolerance of 100 W.
    activation = Activation(id="a", serial=1, start=0, end=900, share=-0.5, bands=[(3000, 1000, 4000)])
    ledger = Ledger()
    assert ledger.account([Obligation(0, 90, activation)], 90, 2300, None, False) == []
    (report,) = ledger.account([Obligation(90, 900, activation)], 900, 2050, None, False)
    assert report.requested_wh.up == 250
    assert report.delivered_wh.up == (700 * 90 + 950 * 810) / 3600
    assert report.not_delivered_wh.up == 18.75
    assert report.eta == pytest.approx((0.1 * 1 + 0.9 * 0.5**2) ** 0.5, abs=1e-4)
    assert report.epsilon == pytest.approx((0.1 * 2**2) ** 0.5, abs=1e-4)
