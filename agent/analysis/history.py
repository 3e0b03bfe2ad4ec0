"""What `osb history` says of a meter export, and the start that it gives a new box."""

from datetime import timedelta
from typing import Any

import numpy as np

from agent.storage.store import Store
from common.errors import BadInputError
from common.files.meter import MeterExport
from local_control.journal import Record
from local_control.kinds.home import Home
from local_control.sensing.history import KEPT_SLOTS, LOAD
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, iso, slot_of

WEEK_SLOTS = 7 * SLOTS_PER_DAY
GAPS_SHOWN = 5
RUNNING_SHARE = 0.8


def summary(metered: MeterExport) -> dict[str, Any]:
    return {
        "start": iso(metered.edges[0]),
        "end": iso(metered.edges[-1]),
        "import_kwh": round(float(np.nansum(metered.import_kwh)), 4),
        "export_kwh": round(float(np.nansum(metered.export_kwh)), 4),
        "step_s": round(metered.step_s, 3),
        "intervals": int(np.isfinite(metered.import_kwh).sum()),
        "gaps": [{"start": iso(start), "end": iso(end)} for start, end in metered.gaps],
        "understood": metered.understood,
        "remarks": metered.remarks,
    }


def describe(metered: MeterExport) -> str:
    figures, gaps = summary(metered), metered.gaps
    longest = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:GAPS_SHOWN])
    missing = (
        f"{len(gaps)}, {sum(end - start for start, end in gaps) / 3600:.4g} hours in all" if gaps else "none"
    )
    lines = {
        **{name.replace("_", " "): words for name, words in metered.understood.items()},
        "period": (
            f"{metered.local(metered.edges[0])} to {metered.local(metered.edges[-1])} ({metered.zone.key})"
        ),
        "step": f"{timedelta(seconds=round(metered.step_s))}, {figures['intervals']} intervals",
        "gaps": "\n".join(
            [missing, *(f"{'':12}{metered.local(start)} to {metered.local(end)}" for start, end in longest)]
        ),
        "taken": f"{figures['import_kwh']:.3f} kWh",
        "given back": f"{figures['export_kwh']:.3f} kWh",
    }
    return "\n".join([*(f"{name:12}{words}" for name, words in lines.items()), *metered.remarks])


def give_a_start(metered: MeterExport, home: Home, store: Store, now: float) -> int:
    """Lays weeks of the file, of this season if it can, before `now` as the load. Counts their slots."""
    if store.slots():
        raise BadInputError(
            f"{store.path.parent}: already has history of its own, which is better than the file's"
        )
    if metered.step_s > 3600:
        raise BadInputError(f"{metered.source}: has steps of more than an hour, which show no daily habit")
    slots, end, place = metered.slots, slot_of(now), home.place
    weeks = -(-(end - slots.stop) // WEEK_SLOTS)
    seasonal = -(-weeks // 52) * 52
    weeks = (
        seasonal if weeks > 4 and end - KEPT_SLOTS - seasonal * WEEK_SLOTS >= slots.start else max(weeks, 0)
    )
    first = end - KEPT_SLOTS - weeks * WEEK_SLOTS
    # Habits follow the local clock.
    first += (
        int(place.week_quarters(end, 1)[0] - place.week_quarters(first, 1)[0]) + WEEK_SLOTS // 2
    ) % WEEK_SLOTS - WEEK_SLOTS // 2
    taken_w, given_w = metered.mean_w(np.arange(first, first + KEPT_SLOTS + 1) * float(SLOT_S))
    load_w = taken_w - given_w
    # The box forecasts its devices apart, so it is not told the slots in which the meter may have shown them.
    for device in home.devices.values():
        if device.kind == "pv":
            load_w[place.sun_height(first, KEPT_SLOTS) > 0] = np.nan
        elif (rated_w := getattr(device, "rated_w", None) or getattr(device, "max_charge_w", 0)) >= 1000:
            load_w[load_w >= RUNNING_SHARE * rated_w] = np.nan
    known = np.flatnonzero(np.isfinite(load_w)).tolist()
    store.write(
        Record("history", str(end - KEPT_SLOTS + n), {LOAD: round(float(load_w[n]), 1)}) for n in known
    )
    return len(known)
