"""Decides which limits one connector has, and checks by its meter that it keeps to them."""

import asyncio
import math
import time

from drivers.ocpp.connector import Connector
from drivers.ocpp.dialect import Dialect
from drivers.ocpp.limits import LEAST_A, USUAL_MOST_A, Limit
from drivers.ocpp.writer import RefusedError, Writer
from local_control.vocabulary import RELEASE, DeviceCommand

TICK_S = 1
RETRY_S = 30
FIRST_COMMAND_S = 30  # a charger that gets none in this time is not being steered
RAISE_AFTER_S = 5  # since the last write. A cut never waits.
THREE_PHASES_AFTER_S = 300  # on one, for each switch interrupts the car
OWN_START_S = 5  # most chargers start by themselves
OBEY_S = 90
ASTRAY_SHARE, ASTRAY_W = 0.15, 150


class Steering:
    """Outlives the charger's connections, as the core gives each command only once."""

    def __init__(self, connector: Connector, fallback_a: int) -> None:
        self._connector, self._part, self._rating = connector, connector.part, connector.rating
        self._fallback = Limit(min(fallback_a, self._rating.most_a), self._rating.phases)
        # What a new car starts at, in the moment before its own limit arrives.
        self._gentle = self._fallback._replace(current_a=min(fallback_a, LEAST_A))
        # A release leaves no limit only if none is needed. The charger may be stronger than it is configured.
        unlimited_a = max(self._rating.most_a, 0 if self._part.settings.fallback_a else USUAL_MOST_A)
        self._released = Limit(fallback_a, self._rating.phases) if fallback_a < unlimited_a else None
        self._command: DeviceCommand | None = None
        self._handed_back = False
        self._one_phase_at = -math.inf
        self._astray_since: float | None = None
        self._follows = self._exceeds = False

    async def run(self, dialect: Dialect, standing: asyncio.Event) -> None:
        """`standing` is set once the first limit has been tried."""
        part, writer, began = self._part, Writer(dialect, self._connector), time.monotonic()
        self._handed_back, self._astray_since, retry_s = False, None, TICK_S
        while True:
            self._connector.news.clear()
            if not part.idle.is_set():
                self._command = await part.next_command()
            elif self._command is None and time.monotonic() - began > FIRST_COMMAND_S:
                self._command = RELEASE
            try:
                await self._step(dialect, writer)
            except (RefusedError, TimeoutError) as error:
                part.write_fault = str(error) or "the charger does not answer its limits; restart it"
                standing.set()
                await self._until_changed(retry_s := min(2 * retry_s, RETRY_S))
                continue
            retry_s = TICK_S
            standing.set()
            part.write_fault = self._complaint(writer)
            if self._command is not None:
                part.carried_out(self._command)
            await self._until_news()

    async def _step(self, dialect: Dialect, writer: Writer) -> None:
        connector, command = self._connector, self._command
        if command and command.get("release"):
            if not self._handed_back:
                await writer.hand_back(self._released)
            self._handed_back, self._exceeds = True, False
        else:
            if self._handed_back or not writer.standing:
                await writer.stand(self._gentle)
            self._handed_back = False
            if command is None:
                return
            self._watch(writer)
            await self._limit(writer, self._wanted(command["power_w"], dialect, writer))
        waited_s = time.monotonic() - (connector.unstarted_since or math.inf)
        if waited_s > OWN_START_S and self._part.settings.cards is None:
            connector.authorised()
            await dialect.start(connector.number)

    async def _limit(self, writer: Writer, wanted: Limit) -> None:
        lease, connector = writer.lease, self._connector
        if lease is None or (writer.due and connector.connected and wanted != writer.standing):
            await writer.lend(wanted)
        elif wanted != lease.limit:
            rises = math.prod(wanted) > math.prod(lease.limit)
            if not rises or time.monotonic() - lease.at >= RAISE_AFTER_S:
                await writer.lend(wanted)
        standing = self._fallback if connector.in_transaction and writer.lease else self._gentle
        if standing != writer.standing:
            await writer.restand(standing)
            await writer.lend(wanted)  # last, for a charger that acts on whichever profile came last

    def _wanted(self, power_w: float, dialect: Dialect, writer: Writer) -> Limit:
        rating, connector, now = self._rating, self._connector, time.monotonic()
        phases = used = rating.phases
        if dialect.abilities.switches_phases and phases == 3:
            on_one = writer.lease is not None and writer.lease.limit.phases == 1
            if 0 < power_w < rating.power_w(LEAST_A, 3) and rating.least_w < rating.power_w(LEAST_A, 2):
                phases = used = 1
                self._one_phase_at = self._one_phase_at if on_one else now
            elif on_one and (power_w <= 0 or now - self._one_phase_at < THREE_PHASES_AFTER_S):
                phases = used = 1
        elif writer.unit == "A":  # watts are shared out by the charger itself
            used = connector.car_phases or phases
        most_a = self._gentle.current_a if connector.connected is False else rating.most_a
        return Limit(min(rating.current_a(power_w, used, rating.most_a), most_a), phases)

    def _watch(self, writer: Writer) -> None:
        """Some chargers accept a profile and ignore it. Another form is then tried."""
        connector, lease, power_w = self._connector, writer.lease, self._connector.power_w
        if not lease or not writer.standing or power_w is None or connector.metered_at is None:
            return
        phases = connector.car_phases or self._rating.phases
        standing_w = self._rating.power_w(writer.standing.current_a, phases)
        switched = lease.limit.phases < self._rating.phases
        lent_phases = lease.limit.phases if switched or writer.unit == "W" else phases
        lent_w = self._rating.power_w(lease.limit.current_a, lent_phases)
        over = _well_over(power_w, lent_w)
        self._follows |= not over and _well_over(power_w, standing_w)
        at_standing = not (_well_over(power_w, standing_w) or _well_over(standing_w, power_w))
        lent_more = math.prod(lease.limit) >= math.prod(writer.standing) * 1.5
        self._exceeds &= over
        if not (over or (at_standing and lent_more and not self._follows)):
            self._astray_since = None
        elif self._astray_since is None:
            self._astray_since = time.monotonic()
        elif connector.metered_at - self._astray_since >= OBEY_S:
            self._astray_since, self._follows, self._exceeds = None, False, over
            writer.distrust_form()

    def _complaint(self, writer: Writer) -> str | None:
        if self._exceeds:
            return (
                "the charger accepts its limit and does not keep to it; switch off its own schedules and "
                "load balancing, and remove the profiles that an earlier operator left"
            )
        if self._rating.discharges:
            return "OCPP cannot make a car give power; remove max_discharge_w"
        lease, allowed_w = writer.lease, (self._command or {}).get("power_w", 0)
        if lease and lease.limit.current_a == LEAST_A and allowed_w > 0:
            least_w = self._rating.power_w(LEAST_A, self._connector.car_phases or lease.limit.phases)
            drawn_w = min(least_w, self._connector.power_w or 0)
            if lease.limit.phases > 1 and _well_over(drawn_w, allowed_w):
                return f"the car cannot charge at less than {least_w:.0f} W; set min_charge_w = {least_w:.0f}"
        return None

    async def _until_news(self) -> None:
        waits = [
            asyncio.create_task(self._connector.news.wait()),
            asyncio.create_task(self._part.next_command()),
        ]
        try:
            await asyncio.wait(waits, timeout=TICK_S, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()

    async def _until_changed(self, patience_s: float) -> None:
        """After a failure, only a cut, a release or another transaction is worth a try at once."""
        until, transaction = time.monotonic() + patience_s, self._connector.transaction
        failed_w = math.inf if self._command is None else self._command.get("power_w", -1)
        while time.monotonic() < until and self._connector.transaction == transaction:
            await asyncio.sleep(TICK_S)
            newest = None if self._part.idle.is_set() else await self._part.next_command()
            if newest and newest.get("power_w", -1) < failed_w:
                return


def _well_over(power_w: float, limit_w: float) -> bool:
    return power_w > limit_w * (1 + ASTRAY_SHARE) + ASTRAY_W
