"""Takes in what the homes publish. Whatever one of them sends, it can spoil only its own part."""

import re
from collections import Counter
from collections.abc import Callable

from pydantic import ValidationError

from aggregator.books import Books
from aggregator.dispatch.tracking import Tracker
from aggregator.orders import cause_of
from aggregator.pool.homes import Pool
from aggregator.pool.offers import TabledOffer
from aggregator.settlement.arrival import MAX_REPORT_BYTES, keep_report
from common.enrolment import GATEWAY_ID
from local_control.messages import Ack, Offer, Status, Telemetry

MAX_BYTES = {"offer": 65_536, "report": MAX_REPORT_BYTES, "status": 16_384, "telemetry": 1024, "ack": 1024}
# A box that was away sends all its reports at once.
MAX_EACH_MINUTE = {"offer": 30, "report": 5000, "status": 60, "telemetry": 300, "ack": 3000}


class Rates:
    """Counts each home's messages."""

    def __init__(self) -> None:
        self._minute, self._counts = 0, Counter[tuple[object, str]]()

    def allow(self, home: object, topic: str, time: float) -> bool:
        if time // 60 != self._minute:
            self._minute, self._counts = int(time // 60), Counter()
        self._counts[home, topic] += 1
        return self._counts[home, topic] <= MAX_EACH_MINUTE[topic]


class Intake:
    """Checks each message for its size, rate and sense, and passes it to the part that needs it."""

    def __init__(
        self,
        pool: Pool,
        tracker: Tracker,
        books: Books,
        most_w: float,
        on_ack: Callable[[int, Ack], None],
        on_stored: Callable[[int, int], None] = lambda place, slot: None,
    ) -> None:
        self._pool, self._tracker, self._books, self._most_w = pool, tracker, books, most_w
        self._on_ack, self._on_stored, self._rates = on_ack, on_stored, Rates()
        self.noted: dict[int, int] = {}  # by place: the newest slot that is in the home's reliability

    def hear(
        self, place: int, topic: str, payload: bytes | TabledOffer, time: float, retained: bool = False
    ) -> None:
        """An offer may come as a table, from a worker that has checked it."""
        if topic not in MAX_BYTES:
            return
        pool = self._pool
        try:
            if not self._rates.allow(place, topic, time):
                raise ValueError(f"more than the limit of {MAX_EACH_MINUTE[topic]} in a minute")
            if isinstance(payload, TabledOffer):
                pool.put_offer(place, payload)
            else:
                self._take(place, topic, payload, time)
        except ValueError as error:
            cause = cause_of(error) if isinstance(error, ValidationError) else error
            pool.blame(place, time, f"sent a bad {topic}: {cause}")
            if topic == "offer":
                pool.drop_offer(place)
            return
        if topic == "offer":
            self._tracker.heard_offer(place)
        if topic == "offer" and retained:
            # What a broker has kept shows only that the box was alive when it wrote it.
            pool.heard_at[place] = max(pool.heard_at[place], pool.issued_at[place])
        elif not retained:
            pool.heard_at[place] = time

    def hear_outsider(self, home: str, report: bytes, time: float) -> None:
        """Its home was this pool's before the shards were changed, or the pool is full."""
        if re.fullmatch(GATEWAY_ID, home) and self._rates.allow(home, "report", time):
            keep_report(self._books, home, report, time, self._most_w)

    def _take(self, place: int, topic: str, payload: bytes, time: float) -> None:
        pool = self._pool
        if topic == "report":
            self._take_report(place, payload, time)
        elif len(payload) > MAX_BYTES[topic]:
            raise ValueError(f"larger than the limit of {MAX_BYTES[topic]} bytes")
        elif topic == "telemetry":
            pool.take_telemetry(place, Telemetry.model_validate_json(payload), time)
        elif topic == "ack":
            self._on_ack(place, Ack.model_validate_json(payload))
        elif topic == "offer":
            pool.take_offer(place, Offer.model_validate_json(payload), time)
        else:
            pool.take_status(place, Status.model_validate_json(payload))

    def _take_report(self, place: int, payload: bytes, time: float) -> None:
        kept = keep_report(self._books, self._pool.members[place].name, payload, time, self._most_w)
        if kept.slot is not None:
            self._on_stored(place, kept.slot)
        if (report := kept.report) is None or kept.slot is None:
            raise ValueError(kept.fault)
        # The household has the last word, so what it overrode says nothing about its box.
        if kept.slot > self.noted.get(place, 0) and not report.overridden:
            self.noted[place] = kept.slot
            self._pool.note(
                place, *(each.up + each.down for each in (report.requested_wh, report.delivered_wh))
            )
