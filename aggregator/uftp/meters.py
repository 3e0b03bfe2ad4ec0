"""What the homes' meters showed during an order."""

from datetime import timedelta

import numpy as np

from aggregator.books import Books
from aggregator.congestion.metered import metered_w
from aggregator.days import day_of, slots_of
from aggregator.settings import Cooperative
from aggregator.settings.uftp import CongestionPoint
from aggregator.uftp.deals import Ordered, array, deals_between, series
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S

LOOK_BACK_DAYS = 7


def readings_w(books: Books, settings: Cooperative, group: str, slots: range, order: Ordered) -> Array:
    """For the slots that count. NaN where the records are too few."""
    if order.metered_w is not None:
        return array(order.metered_w, np.nan)
    first, last = np.flatnonzero(order.counted)[[0, -1]]
    return metered_w(books, settings, group, slots[first : last + 1])[order.counted[first : last + 1]]


def keep_readings(books: Books, settings: Cooperative, point: CongestionPoint, time: float) -> None:
    """Day by day, since adding up a month's at once, when its settlement comes, would hold up the pool."""
    today = day_of(time, zone := settings.pool.zone)
    for deals in deals_between(books, point.address, today - timedelta(LOOK_BACK_DAYS), today - timedelta(1)):
        slots = slots_of(deals.day, zone)
        for order in deals.orders:
            # The records of the slot that has just ended may not be saved yet.
            if order.metered_w is None and not order.failure and order.is_over(slots, time - SLOT_S):
                order.metered_w = series(readings_w(books, settings, point.group, slots, order))
                deals.save(books)
