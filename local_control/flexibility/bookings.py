"""What accepted commands mean for each slot of a plan."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array, Mask
from local_control.flexibility.orders import Activation, Obligation
from local_control.learning.inputs import HORIZON
from local_control.vocabulary import SLOT_S, slot_of

REBOUND_SHARE = 0.5  # of an activation's size, how far the slots after it may stray the other way
CONTACT_SLOTS = 8  # a closed contact does not say for how long


@dataclass(frozen=True)
class Bookings:
    """What has been sold in each slot, from the one in progress on. NaN where nothing is owed."""

    bands_w: Array  # baseline, min and max of the offer that was called on
    reference_w: Array
    activated: Mask
    droop_w: Array
    caps_w: Array  # least and most
    rebound_w: Array  # least and most

    @property
    def booked(self) -> Mask:
        return np.asarray(np.isfinite(self.reference_w))

    @classmethod
    def of(
        cls,
        first: int,
        obligations: Iterable[Obligation],
        activations: Iterable[Activation],
        contact_cap_w: float | None,
    ) -> "Bookings":
        bands_w, reference_w = np.full((3, HORIZON), np.nan), np.full(HORIZON, np.nan)
        activated, droop_w = np.zeros(HORIZON, bool), np.zeros(HORIZON)
        caps_w, rebound_w = np.tile([[-np.inf], [np.inf]], (2, 1, HORIZON))
        if contact_cap_w is not None:
            caps_w[1, :CONTACT_SLOTS] = contact_cap_w
        for obligation in obligations:
            slot, (low_w, high_w) = slot_of(obligation.start) - first, obligation.limits_w
            caps_w[:, slot] = max(caps_w[0, slot], low_w), min(caps_w[1, slot], high_w)
            droop_w[slot] = max(droop_w[slot], obligation.droop_w)
            activated[slot] |= obligation.activation is not None
            if band := obligation.band:
                if np.isnan(reference_w[slot]):
                    bands_w[:, slot], reference_w[slot] = band, band[0]
                reference_w[slot] += (
                    (band[0] + obligation.change_w - bands_w[0, slot])
                    * (obligation.until - obligation.start)
                    / SLOT_S
                )
        for activation in activations:
            last = slot_of(activation.end - 1)
            change_w = activation.change_w(last)
            for slot in range(
                max(last + 1, first), min(slot_of(activation.start) + len(activation.bands), first + HORIZON)
            ):
                if change_w and (band := activation.band(slot)):
                    rebound_w[int(change_w < 0), slot - first] = band[0] - REBOUND_SHARE * change_w
        rebound_w[1] = np.maximum(*rebound_w)
        rebound_w[:, np.isfinite(reference_w)] = [[-np.inf], [np.inf]]
        return cls(bands_w, reference_w, activated, droop_w, caps_w, rebound_w)
