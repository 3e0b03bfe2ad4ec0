"""Bounds on the energy that a run of activations may move, such that any run inside them can be delivered."""

from collections.abc import Sequence

import numpy as np

from local_control.arrays import Array
from local_control.vocabulary import SLOT_H

SPENT_SHARE = 0.1  # a run at full power is over when devices that make up this much of it have run out


def lasting_wh(powers_w: Sequence[Array], energies_wh: Sequence[Array]) -> Array:
    """What the devices can move together in one direction, by each slot's end.

    That is less than the sum: a battery's energy does not make up for the power of a tank that is full,
    and a warm room has nothing to give while its heater is to stay off anyway.
    """
    power_w, energy_wh = np.array(powers_w), np.array(energies_wh)
    size_w = np.maximum(power_w.max(axis=1, keepdims=True), 1)
    hours = np.maximum(energy_wh / size_w, SLOT_H)
    order = hours.argsort(axis=0)
    spent = np.take_along_axis(power_w, order, 0).cumsum(axis=0) > SPENT_SHARE * power_w.sum(axis=0)
    first_spent = np.where(spent.any(axis=0), spent.argmax(axis=0), -1)
    run_h = np.take_along_axis(hours, order, 0)[first_spent, np.arange(hours.shape[1])]
    moved_wh = power_w.cumsum(axis=1) * SLOT_H
    return np.asarray(np.min([energy_wh, size_w * run_h, moved_wh], axis=0).sum(axis=0))


def reachable_wh(bound_wh: Array, going_wh: Array, returning_wh: Array) -> Array:
    """No further out than the slots so far can take it, nor than the slots to come can bring it back from."""
    back = np.cumsum(returning_wh)
    bound_wh = np.minimum.accumulate((bound_wh + back)[::-1])[::-1] - back
    out = np.cumsum(going_wh)
    return np.asarray(np.maximum(np.minimum(np.minimum.accumulate(bound_wh - out), 0) + out, 0))
