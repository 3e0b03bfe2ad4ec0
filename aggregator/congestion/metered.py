"""What a group's meters showed, by the aggregator's own records."""

import numpy as np

from aggregator.books import Books
from aggregator.records import pages
from aggregator.settings import Cooperative
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S

LEAST_SHARE = 0.8  # of the homes' time that has to be metered, for the rest to be estimated


def metered_w(books: Books, settings: Cooperative, group: str, slots: range) -> Array:
    """The mean power in each slot, or NaN. A home that said nothing counts for its baseline."""
    numbers = [number for name, number in pages.numbers_of(books).items() if settings.is_in(group, name)]
    page_of, place = np.divmod(np.array(numbers, int), pages.PAGE)
    table = np.zeros((3, len(slots), len(numbers)))
    for index, slot in enumerate(slots):
        for number in set(page_of.tolist()):
            if page := pages.stored(books, slot, number):
                own, fields = page_of == number, ("metered_s", "metered_wh", "baseline_w")
                table[:, index, own] = [page.column(name)[place[own]] for name in fields]
    # Homes that had left by then, or had not yet joined, are in none of the records.
    seconds, energy_wh, baseline_w = table[:, :, table.any(axis=(0, 1))]
    powers_w = np.where(seconds > 0, energy_wh * 3600 / np.maximum(seconds, 1), baseline_w)
    known = seconds.sum(axis=1) >= max(LEAST_SHARE * SLOT_S * seconds.shape[1], 1)
    return np.where(known, powers_w.sum(axis=1), np.nan)
