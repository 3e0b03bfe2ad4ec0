"""Which reports have no receipt yet, and when each is sent again. It has no clock, and holds no report."""

import math
from collections.abc import Collection, Iterable
from itertools import islice

from agent.storage.report_progress import Progress
from local_control.vocabulary import SLOTS_PER_DAY

WINDOW = 10  # reports that are in memory at once, on their way to the broker
REFUSED_S = 60  # after which one that the broker has not taken is offered to it again
CONNECTED_PROBE_S = 2  # so that receipts which waited at the broker come in first
PROBE_S, LONGEST_PROBE_S = 30, 300
OVERTAKEN_S = 5  # by how much receipts may come out of order
REPEAT_S = 6 * 3600
WAITING_DAYS = 30


class Backlog:
    """A report is named by its start, in seconds since 1970. `now` is any monotonic time.

    An aggregator may be away, or too old to give receipts. So of the reports that the broker has had, one
    at a time goes out as a probe, and the others follow only when a receipt shows that somebody listens.
    """

    def __init__(self, stored: Iterable[int], progress: Progress, now: float) -> None:
        self._unsent = set(stored) - set(progress.published)  # the broker has never had these
        self._published = set(progress.published)
        self._repeat_at = dict.fromkeys(progress.unrepeated, now + REPEAT_S)  # soonest first
        # Each report is in one of these three.
        self._due = set(self._unsent)
        self._handed_at: dict[int, float] = {}
        self._sent_at = dict.fromkeys(progress.published, -math.inf)  # longest waiting first
        self._probe_at, self._probe_s = now + CONNECTED_PROBE_S, PROBE_S
        self.resend_from = progress.resend_from

    @property
    def progress(self) -> Progress:
        return Progress(sorted(self._published), sorted(self._repeat_at), self.resend_from)

    @property
    def idle(self) -> bool:
        return not self._due

    def add(self, start: int) -> None:
        """A new report."""
        self.forget([start])
        self._unsent.add(start)
        self._due.add(start)

    def resend(self, starts: Iterable[int]) -> None:
        """Stored reports that the aggregator has asked for. They need a receipt again."""
        for start in starts:
            if start not in self._unsent:
                self._published.add(start)
            self._send_again(start)

    def connected(self, now: float) -> None:
        """The broker may have been killed with all that it held."""
        self._sent_at = dict.fromkeys(self._sent_at, -math.inf)
        self._handed_at = dict.fromkeys(self._handed_at, now)
        self._probe_at, self._probe_s = now + CONNECTED_PROBE_S, PROBE_S

    def take(self, now: float) -> list[int]:
        """Those to publish now."""
        while (start := next(iter(self._repeat_at), None)) is not None and self._repeat_at[start] <= now:
            del self._repeat_at[start]
            self._send_again(start)
        self._probe(now)
        refused = [start for start, handed_at in self._handed_at.items() if now - handed_at >= REFUSED_S]
        due = sorted(self._due, key=lambda start: (start not in self._unsent, start))
        taken = [*refused, *islice(due, WINDOW - len(self._handed_at))]
        self._due.difference_update(taken)
        self._handed_at.update(dict.fromkeys(taken, now))
        return taken

    def published(self, start: int, now: float) -> list[int]:
        """The broker has it. Gives those that have now waited too long, and are given up."""
        if self._handed_at.pop(start, None) is None:
            return []
        self._sent_at[start] = now
        if start in self._unsent:
            self._unsent.remove(start)
            self._published.add(start)
            self._repeat_at[start] = now + REPEAT_S
        surplus = len(self._published) - WAITING_DAYS * SLOTS_PER_DAY
        given_up = sorted(self._published)[:surplus] if surplus > 0 else []
        self.forget(given_up)
        return given_up

    def confirm(self, starts: Collection[float], now: float) -> list[int]:
        """Takes a receipt, and gives those that were waiting for it."""
        confirmed = [int(start) for start in starts if start in self._published or start in self._unsent]
        if not confirmed:
            return []
        # What was sent well before a report that has arrived is lost.
        arrived_at = max(self._sent_at.get(s, self._handed_at.get(s, -math.inf)) for s in confirmed)
        self.forget(confirmed)
        for start in [start for start, at in self._sent_at.items() if at < arrived_at - OVERTAKEN_S]:
            self._send_again(start)
        self._probe_at, self._probe_s = min(self._probe_at, now + PROBE_S), PROBE_S
        return confirmed

    def forget(self, starts: Iterable[int]) -> None:
        for start in starts:
            for names in self._unsent, self._published, self._due:
                names.discard(start)
            for times in self._handed_at, self._sent_at, self._repeat_at:
                times.pop(start, None)

    def _probe(self, now: float) -> None:
        """Each takes its turn, so that one which never gets a receipt holds up no other."""
        start = next(iter(self._sent_at), None)
        if start is not None and self.idle and now >= max(self._probe_at, self._sent_at[start] + PROBE_S):
            self._send_again(start)
            self._probe_at, self._probe_s = now + self._probe_s, min(2 * self._probe_s, LONGEST_PROBE_S)

    def _send_again(self, start: int) -> None:
        if start not in self._handed_at:
            self._sent_at.pop(start, None)
            self._due.add(start)
