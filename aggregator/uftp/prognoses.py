"""The D-Prognosis: a day's expected power, which is the baseline of every offer."""

import numpy as np

from aggregator.uftp.deals import Deals, Prognosis, array, series
from aggregator.uftp.desk import Desk, isps
from aggregator.uftp.messages import DPrognosis
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, slot_of

REVISE_S = 900
CHANGED_SHARE, CHANGED_W = 0.05, 500  # of the day's peak; and at the least
KEPT = 10  # of those that have had no answer
LOST_REVISIONS = 1000  # more than are sent for any day


def revise(desk: Desk, at_once: bool = False) -> None:
    """Sends the day's first, or one that differs materially. `at_once`, any difference will do."""
    deals, held = desk.deals, desk.deals.baseline
    too_soon = deals.prognoses and desk.now - deals.prognoses[-1].time < REVISE_S
    # While an offer stands, the operator is weighing it against the prognosis that it holds.
    if not at_once and (too_soon or (held and any(offer.stands(desk.now) for offer in deals.offers))):
        return
    if (power_w := desk.seller.prognosis_w(desk.slots, desk.time)) is None:
        return
    if held and not deals.prognoses[-1].rejection:
        coming = np.array(desk.slots) >= slot_of(desk.now)
        least_w = 1 if at_once else max(CHANGED_SHARE * np.abs(power_w).max(), CHANGED_W)
        if not (np.abs(power_w - array(held.power_w))[coming] >= least_w).any():
            return
    send(desk, power_w)


def send(desk: Desk, power_w: Array) -> None:
    deals, whole_w = desk.deals, series(power_w)
    deals.revision += 1
    message = DPrognosis(**desk.header(), **desk.about(), isps=isps(whole_w), revision=deals.revision)
    desk.send(message, desk.slots.stop * SLOT_S)
    accepted = [each for each in deals.prognoses[:-KEPT] if each.accepted]
    newest = Prognosis(id=message.message_id, time=desk.now, power_w=whole_w, sales=len(deals.sales))
    deals.prognoses = [*accepted, *deals.prognoses[-KEPT:], newest]


def answered(deals: Deals, message_id: str, rejection: str | None) -> None:
    for index, prognosis in enumerate(deals.prognoses):
        if prognosis.id == message_id:
            prognosis.accepted, prognosis.rejection = not rejection, rejection
            deals.prognoses = deals.prognoses if rejection else deals.prognoses[index:]
    # Books that were restored from a backup do not know of the revisions that were sent since.
    if rejection and "subordinate sequence number" in rejection.lower():
        deals.revision += LOST_REVISIONS
