"""What an order would cost the cooperative."""

import numpy as np

from aggregator.commitments.unsold import LiveOrder
from aggregator.days import day_of
from aggregator.orders import Activation, GroupCap
from aggregator.pool.homes import Pool
from aggregator.pool.offers import BASELINE, price_eur_kwh, room_w
from aggregator.settings import Cooperative
from local_control.vocabulary import SLOT_H, SLOT_S


def cost_eur(live: LiveOrder, pool: Pool, settings: Cooperative, time: float) -> float:
    """For each kWh that a home gives up, its member gets the rate, or the home's price if that is more."""
    order, homes, total_eur = live.order, live.homes(pool) & pool.available(time), 0.0
    assert isinstance(order, Activation | GroupCap)
    for slot in order.slots(time):
        rows = pool.rows(slot)[homes]
        if isinstance(order, GroupCap):
            up = order.max_import_w is not None
            moved_w = np.maximum((1 if up else -1) * rows[:, BASELINE] - live.amounts_w(pool)[homes], 0)
        else:
            up = (change_w := order.change_w(float(rows[:, BASELINE].sum()))) < 0
            moved_w = abs(change_w) * room_w(rows, up) / max(room_w(rows, up).sum(), 1)
        day = day_of(slot * SLOT_S, settings.pool.zone)
        rules = [settings.pay, *(change for change in settings.pay.changes if change.since <= day)][-1]
        rate = rules.delivered_eur_kwh.up if up else rules.delivered_eur_kwh.down
        total_eur += float(moved_w @ np.maximum(price_eur_kwh(rows, up), rate)) * SLOT_H / 1000
    return total_eur
