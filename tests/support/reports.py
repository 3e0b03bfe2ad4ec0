"""Reports and statements, made up."""

from local_control.journal import Record
from local_control.messages import Report
from local_control.vocabulary import SLOT_S, slot_of
from tests.support.bench import DAY_S, START, iso


def reports(count, ids=1):
    """Of the slots before the bench's start, each with energies of its own."""
    none = {"up": 0, "down": 0}
    return [
        Report(
            start=iso(START - (count - n) * SLOT_S),
            commands=[f"activation-{n}-{each}" for each in range(ids)],
            requested_wh={"up": n + 0.25, "down": 0},
            delivered_wh={"up": n + 0.25, "down": 0},
            not_delivered_wh=none,
            additional_wh=none,
            response_s=4,
            eta=0,
            epsilon=0,
            overridden=False,
        )
        for n in range(count)
    ]


def archived(reports):
    return [Record("settled", str(slot_of(r.start.timestamp())), r.model_dump(mode="json")) for r in reports]


def statement(run, member="jansen", **fields):
    """A run is a day."""
    return {
        "type": "statement",
        "id": f"{member}-{run}",
        "member": member,
        "run": run,
        "start": iso(START + (run - 1) * DAY_S),
        "end": iso(START + run * DAY_S),
        "delivered_up_kwh": 6.2,
        "delivered_down_kwh": 0.04,
        "earned_eur": 1.238,
        "paid_eur": 1.23,
        "carried_eur": 0.008,
    } | fields
