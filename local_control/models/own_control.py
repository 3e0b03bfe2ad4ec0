"""What devices would have taken over the past slots on their own control, with no box."""

import numpy as np

from local_control.arrays import Array, Mask, clamp
from local_control.vocabulary import SLOT_H


def on_thermostat(
    duty: Array, short: Array, transition: Array, heating: Array, efficiency: Array, swing_k: float
) -> Array:
    """The duty that would have kept the level at its aim, where the real `duty` left it `short` of that.

    Only the difference from what happened is modelled, so draws, sun and open windows need not be known.
    A thermostat that switches lets the level swing around its aim; one that modulates has no `swing_k`.
    """
    responses = [np.linalg.matrix_power(transition, slots) @ heating for slots in range(8)]
    # Heat reaches the level late, so each slot aims at the time when its own has mostly arrived.
    lead, on = 0 if swing_k else int(np.argmax([response[0] for response in responses])), False
    carry, gain = np.linalg.matrix_power(transition, lead + 1)[0], sum(r[0] for r in responses[: lead + 1])
    ahead = np.append(short[lead:], np.full(lead, short[-1])).tolist()
    own, extra = duty.copy(), np.zeros(len(heating))
    for slot, (real, factor) in enumerate(zip(duty.tolist(), efficiency.tolist(), strict=True)):
        if not np.isnan(ahead[slot]):
            # Against its aim, where the level would be after this slot with no heat.
            coasting_k = carry @ extra - ahead[slot] - gain * factor * real
            on = on or coasting_k < -swing_k / 2
            needed = (swing_k / 2 - coasting_k) / (gain * factor)
            own[slot], on = clamp(needed, 0, max(real, 1)) * on, on and needed > 1
        extra = transition @ extra + heating * factor * (own[slot] - real)
    # Heat that one of the two has in store at the end is worth what it saves the other later.
    lasting = np.linalg.solve(np.eye(len(heating)) - transition, np.stack([extra, heating], axis=1))[0]
    return np.asarray(own - lasting[0] / lasting[1] / efficiency.mean() / len(own))


def at_once_w(power_w: Array, waiting: Mask, most_w: float) -> Array:
    """The energy of each stretch of `waiting`, taken from its first slot on."""
    begins = np.diff(waiting * 1, prepend=0) > 0
    stays = np.cumsum(begins)
    since = np.arange(len(stays)) - np.append(0, np.flatnonzero(begins))[stays]
    return np.asarray(np.clip(np.bincount(stays, power_w)[stays] - since * most_w, 0, most_w))


def self_consumption_w(
    others_w: Array,
    stored_wh: tuple[float, float],
    span_wh: float,
    most_w: tuple[float, float],
    efficiency: float,
) -> Array:
    """A battery that keeps the meter at nothing. It really held `stored_wh` at the start and at the end."""
    held_wh, powers_w = stored_wh[0], []
    for other_w in others_w.tolist():
        give_w = clamp(held_wh * efficiency / SLOT_H, 0, most_w[0])
        powers_w.append(
            power_w := clamp(
                -other_w, -give_w, clamp((span_wh - held_wh) / efficiency / SLOT_H, 0, most_w[1])
            )
        )
        held_wh += power_w * SLOT_H * (efficiency if power_w > 0 else 1 / efficiency)
    # It ends with the same charge as the real one, bought or sold at the mean price.
    return np.asarray(np.add(powers_w, (stored_wh[1] - held_wh) / SLOT_H / len(powers_w)))
