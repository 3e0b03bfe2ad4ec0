"""What both reports draw."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from common.plots import svg_plot
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S
from simulator.member import PLACE
from simulator.prequalify.grid.street import STEPS_PER_SLOT, History


def clock(time: float) -> str:
    return f"{datetime.fromtimestamp(time, PLACE.zone):%a %H:%M}"


def by_slot(title: str, start: float, lines: Mapping[str, Array]) -> str:
    """Each slot's value is drawn as a level, from its start to its end."""
    edges = start + SLOT_S * np.arange(len(next(iter(lines.values()))) + 1, dtype=float)
    return svg_plot(
        title, edges.repeat(2)[1:-1], {name: line.repeat(2) for name, line in lines.items()}, clock, 7
    )


def rooms(title: str, start: float, history: History, comfort: Mapping[str, float]) -> str:
    rooms_c = np.array(history.rooms_c).reshape(-1, STEPS_PER_SLOT, len(history.rooms_c[0]))
    lines = {"mean": rooms_c.mean((1, 2)), "warmest": rooms_c.max((1, 2)), "coldest": rooms_c.min((1, 2))}
    band = {
        edge: np.full(len(rooms_c), comfort[key])
        for edge, key in (("lower edge", "min_c"), ("upper edge", "max_c"))
    }
    return by_slot(title, start, lines | band)
