"""Takes in what the homes publish. Whatever one of them sends, it can spoil only its own part."""

from collections import Counter
from collections.abc import Callable

from pydantic import ValidationError

from aggregator.books import Books
from aggregator.dispatch.tracking import Tracker
from aggregator.orders import cause_of
from aggregator.pool.homes import Pool
from aggregator.settlement import payments
from local_control.messages import Ack, Offer, Report, Status, Telemetry

MAX_BYTES = {"offer": 65_536, "report": 131_072, "status": 16_384, "telemetry": 1024, "ack": 1024}
# A box that was away sends all its reports at once.
MAX_EACH_MINUTE = {"offer": 30, "report": 5000, "status": 60, "telemetry": 300, "ack": 3000}


class Intake:
    """Checks each message for its size, rate and sense, and passes it to the part that needs it."""

    def __init__(
        self, pool: Pool, tracker: Tracker, books: Books, most_w: float, on_ack: Callable[[int, Ack], None]
    ) -> None:
        self._pool, self._tracker, self._books, self._most_w, self._on_ack = (
            pool,
            tracker,
            books,
            most_w,
            on_ack,
        )
        self._minute, self._counts = 0, Counter[tuple[int, str]]()

    def hear(self, place: int, topic: str, payload: bytes, time: float) -> None:
        if topic not in MAX_BYTES:
            return
        if time // 60 != self._minute:
            self._minute, self._counts = int(time // 60), Counter()
        self._counts[place, topic] += 1
        try:
            if self._counts[place, topic] > MAX_EACH_MINUTE[topic]:
                raise ValueError(f"more than the limit of {MAX_EACH_MINUTE[topic]} in a minute")
            if len(payload) > MAX_BYTES[topic]:
                raise ValueError(f"larger than the limit of {MAX_BYTES[topic]} bytes")
            self._take(place, topic, payload, time)
            self._pool.heard_at[place] = time
        except ValueError as error:
            cause = cause_of(error) if isinstance(error, ValidationError) else error
            self._pool.blame(place, time, f"sent a bad {topic}: {cause}")
            if topic == "offer":
                self._pool.drop_offer(place)

    def _take(self, place: int, topic: str, payload: bytes, time: float) -> None:
        pool = self._pool
        if topic == "telemetry":
            pool.take_telemetry(place, Telemetry.model_validate_json(payload), time)
        elif topic == "ack":
            self._on_ack(place, Ack.model_validate_json(payload))
        elif topic == "offer":
            pool.take_offer(place, Offer.model_validate_json(payload), time)
            self._tracker.heard_offer(place)
        elif topic == "status":
            pool.take_status(place, Status.model_validate_json(payload))
        else:
            payments.check(report := Report.model_validate_json(payload), time, self._most_w)
            if self._books.add_report(pool.members[place].name, report):
                pool.note(
                    place, *(each.up + each.down for each in (report.requested_wh, report.delivered_wh))
                )
