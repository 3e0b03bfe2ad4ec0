"""Shares a power out over homes in merit order: the cheapest are filled first."""

import numpy as np

from local_control.arrays import Array

HALVINGS = 30


def split(total_w: float, room_w: Array, rank: Array, width: float, yields: Array | float = 1) -> Array:
    """Fills the homes from the lowest `rank` up, until their powers times `yields` add up to the total.

    A home is full once the level stands `width` above its rank, so homes of about the same rank share.
    """
    expected_w = room_w * yields
    if total_w <= 0 or total_w >= expected_w.sum():
        return room_w * (total_w > 0)
    low, high = rank.min(), rank.max() + width
    for _ in range(HALVINGS):
        shares = np.clip(((level := (low + high) / 2) - rank) / width, 0, 1)
        low, high = (level, high) if expected_w @ shares < total_w else (low, level)
    return np.asarray(room_w * shares)
