"""A limit that differs from slot to slot, as a few steady ones. Each becomes a command to every home."""

from itertools import groupby

import numpy as np

from local_control.arrays import Array, Mask

USUAL_BLOCKS = 8
SAME_SHARE = 0.01  # Limits as close as this are not worth a command of their own.


def runs(marked: Mask) -> list[slice]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def blocks(limits_w: Array, most: int = USUAL_BLOCKS) -> list[slice]:
    """Each will get its lowest limit, so neighbours are joined where that gives up the least room.

    Slots with no limit are in none, and never bridged. There are more than `most` only for that reason.
    """
    found, start = list[slice](), 0
    for limit_w, same in groupby(limits_w.tolist()):
        stop = start + len(list(same))
        found += [slice(start, stop)] * bool(np.isfinite(limit_w))
        start = stop

    def lost(index: int) -> tuple[float, float]:
        """The room that joining this block and the next gives up, and the most of it in one slot."""
        if found[index].stop != found[index + 1].start:
            return np.inf, np.inf
        joined_w = limits_w[found[index].start : found[index + 1].stop]
        shares = (joined_w - joined_w.min()) / np.maximum(np.abs(joined_w), 1)
        return float(shares.sum()), float(shares.max())

    while len(found) > 1:
        losses = [lost(index) for index in range(len(found) - 1)]
        allowed = 2 if len(found) > most else SAME_SHARE
        if not (able := [index for index, (_, worst) in enumerate(losses) if worst <= allowed]):
            break
        index = min(able, key=losses.__getitem__)
        found[index : index + 2] = [slice(found[index].start, found[index + 1].stop)]
    return found
