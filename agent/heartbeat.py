"""The signs of life of the control loop, for the watchdog and the metrics."""

import time
from collections import Counter
from collections.abc import Iterable

from local_control.messages import Ack, Message

LONGEST_PAUSE_S = 15
LONGEST_PLAN_S = 600
LONGEST_WRITE_S = 120


class Heartbeat:
    """Counts steps, plans and messages, and notices when the loop, the planner or a write hangs."""

    def __init__(self) -> None:
        self.began = self._stepped_at = time.monotonic()
        self.steps = 0
        self.messages, self.acks, self.plans = Counter[str](), Counter[str](), Counter[str]()
        self.planning_s = 0.0
        self._planning_since: float | None = None

    def stepped(self, outbox: Iterable[Message]) -> None:
        self.steps, self._stepped_at = self.steps + 1, time.monotonic()
        for message in outbox:
            self.messages[message.topic] += 1
            if isinstance(message, Ack):
                self.acks[message.status] += 1

    def planning(self) -> None:
        self._planning_since = self._planning_since or time.monotonic()

    def planned(self, made: bool) -> None:
        self.plans["made" if made else "failed"] += 1
        self.planning_s += time.monotonic() - (self._planning_since or time.monotonic())
        self._planning_since = None

    def trouble(self, writing_since: float | None) -> str | None:
        """Only what a restart can mend. A device or a broker that is away is a fault, and no illness."""
        waits = {
            "the control loop has stopped": (self._stepped_at, LONGEST_PAUSE_S),
            "the planner hangs": (self._planning_since, LONGEST_PLAN_S),
            "a write to the store hangs": (writing_since, LONGEST_WRITE_S),
        }
        late = (
            what for what, (since, most_s) in waits.items() if since and time.monotonic() - since > most_s
        )
        return next(late, None)
