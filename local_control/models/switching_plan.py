"""The cheapest run of modes for a store that may change its mode only so often, by dynamic programming."""

from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array, Indices
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY

AMPLE_CHANGES = 48  # with so many at hand, they are not counted
NEVER_EUR = 1e4


@dataclass(frozen=True)
class Store:
    """What each mode does in each slot, from each of a row of evenly spaced states."""

    cost_eur: Array  # slots x modes x states
    after: Array  # the same shape: the state at the slot's end, as a place in that row
    end_eur: Array  # by state, when the horizon ends


def changes_by_slot(per_day: int, due_in_s: list[tuple[float, int]], hours: Array) -> Array:
    """How many changes may have been made in all, from now to each slot's start.

    `due_in_s` says when those that are spent come back. Later days get their share as they pass.
    """
    starts_s = (hours.cumsum() - hours) * 3600
    out = sum((count * (starts_s < seconds) for seconds, count in due_in_s), np.zeros(len(hours)))
    return np.asarray(np.floor(per_day * np.maximum(starts_s / SLOT_S / SLOTS_PER_DAY, 1) - out))


def changes_made(first: int, modes: Indices) -> Indices:
    """From now to each slot's start, if `first` is the mode in force."""
    return np.cumsum(np.diff(modes, prepend=first) != 0)


def cheapest_modes(store: Store, state: float, mode: int, change_eur: float, most: Array) -> Indices:
    """The mode for each slot. The first slot keeps `mode`, and starts from `state`.

    A mode may be entered in a slot if that makes at most `most[slot, mode]` changes in all.
    """
    slots, modes, states = store.cost_eur.shape
    most = np.where(most.min() >= AMPLE_CHANGES, np.inf, most)
    counts = int(np.clip(most[np.isfinite(most)].max(initial=0), 0, AMPLE_CHANGES)) + 1
    following = np.minimum(np.arange(counts) + 1, counts - 1)
    entry_eur = np.where(np.arange(counts) < most[..., None], change_eur, NEVER_EUR).astype(np.float32)
    below = np.clip(store.after, 0, states - 2).astype(int)
    above_share = np.clip(store.after - below, 0, 1).astype(np.float32)[..., None]
    rows, cost_eur = below + states * np.arange(modes)[:, None], store.cost_eur.astype(np.float32)[..., None]

    # Backwards: what the rest of the horizon costs with each mode in this slot, by state and changes made.
    to_go_eur = np.empty((slots, modes, states, counts), np.float32)
    best_eur = np.broadcast_to(store.end_eur[:, None], to_go_eur.shape[1:]).astype(np.float32)
    for slot in range(slots - 1, 0, -1):
        flat = best_eur.reshape(-1, counts) - best_eur.min()
        low, high = flat[rows[slot]], flat[rows[slot] + 1]
        staying = to_go_eur[slot] = cost_eur[slot] + low + above_share[slot] * (high - low)
        best_eur = np.minimum(staying, (staying[..., following] + entry_eur[slot][:, None]).min(axis=0))

    chosen, made, row = [mode], 0, np.arange(states)
    for slot in range(1, slots):
        state = float(np.interp(state, row, store.after[slot - 1, mode]))
        index = min(int(state), states - 2)
        low, high = to_go_eur[slot, :, index], to_go_eur[slot, :, index + 1]
        here_eur = low + (state - index) * (high - low)
        changing_eur = here_eur[:, following[made]] + entry_eur[slot, :, made]
        if changing_eur.min() < here_eur[mode, made]:
            mode, made = int(changing_eur.argmin()), following[made]
        chosen.append(mode)
    return np.array(chosen)
