"""The loop of `osb run`: readings and commands into the core, its answers out to devices and aggregator."""

import asyncio
import logging
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol

from agent.config import Config
from agent.devices import Devices
from agent.feeds.fetching import Feed, PriceFeed, WeatherFeed
from agent.heartbeat import Heartbeat
from agent.link import AggregatorLink
from agent.proofs import Proofs
from agent.release import wiring_record
from agent.reports.courier import Courier
from agent.storage.report_progress import Progress
from agent.storage.store import Store
from agent.storage.writer import StoreWriter
from common.clock import Clock
from local_control.flexibility.commands import Errands
from local_control.gateway import Answer, Gateway
from local_control.inbox import Delivery, RejectedError
from local_control.journal import Record
from local_control.messages import Ack, Message, Prices, Report, Status, Weather
from local_control.scheduling.plan import Plan, PlanFailure, PlanRequest, make_plan
from local_control.vocabulary import Notice

MAX_INBOX_COMMANDS, MAX_INBOX_BYTES = 2000, 8 * 1024 * 1024
COMMANDS_PER_STEP = 50
GOODBYE_S = 5
# How long the planner's thread may keep the interpreter from the loop.
SWITCH_INTERVAL_S = 0.001
TRACE_S, TRACE_STEP_S = 3600, 10

Point = tuple[int, int | None, int, int]  # time, meter, baseline, reference

log = logging.getLogger(__name__)


class RunningTest(Protocol):
    """The installer's test of one device, whose code is loaded only when it is asked for."""

    name: str
    stop: asyncio.Event
    task: asyncio.Task[None]

    @property
    def stage(self) -> Any: ...


class Runner:
    """Steps the gateway each second and on each command, and plans on another thread."""

    def __init__(self, config: Config, store: Store, clock: Clock) -> None:
        self._clock = clock
        self.gateway, state = store.resume(lambda saved: (Gateway(config.home, saved), saved["state"]))
        self.devices = Devices(config.wiring, state)
        self.proofs = Proofs(config.wiring, state)
        self.gateway.unproved = self.proofs.unproved
        self.commissioning: RunningTest | None = None
        self.devices.keep_with(self.keep, forgetful=store.damaged or not store.writable)
        if not store.damaged:
            self.devices.never_took(self.proofs.unproved)
        self._writer = StoreWriter(store, self._send, keeps_reports=config.aggregator is not None)
        self._writer.add([wiring_record(config)], ())
        self.heartbeat = Heartbeat()
        self._link = config.aggregator and AggregatorLink(
            config.aggregator, config.home, (), self._receive, self._published
        )
        waiting = (int(report.start.timestamp()) for report in store.waiting_reports())
        self._courier = self._link and Courier(self._link, self._writer, waiting, Progress.recall(state))
        self._feeds: list[Feed] = []
        if config.prices:
            self._feeds.append(PriceFeed(config.home, state, config.prices))
        if config.weather:
            self._feeds.append(WeatherFeed(config.home, state, config.weather))
        self._stepped_at = clock.monotonic()
        self.trace = deque[Point](maxlen=TRACE_S // TRACE_STEP_S)
        self.stepped = False  # from its first step until it stops
        self._planner = ThreadPoolExecutor(1, "planner")
        self._inbox = deque[Delivery]()
        self._inbox_bytes = 0
        self._flooded = False
        self._plan: Plan | PlanFailure | None = None
        self._status: Status | None = None
        self._wake = asyncio.Event()

    @property
    def connected(self) -> bool | None:
        """None for a home that has no aggregator."""
        return self._link.session.connected if self._link else None

    @property
    def link_problem(self) -> str | None:
        return (self._link.problem or None) if self._link else None

    @property
    def trouble(self) -> str | None:
        """Why the control loop is not healthy."""
        return self.heartbeat.trouble(self._writer.writing_since) if self.stepped else "it has not started"

    @property
    def faults(self) -> list[Notice]:
        """The core's, and the shell's own."""
        own = [
            *(("unreachable", fault) for fault in self.devices.faults()),
            *(("outlives_box", warning) for warning in self.devices.warnings()),
            *((f"feed_{feed.NAME}", feed.fault) for feed in self._feeds),
        ]
        notices = (Notice(code, fault) for code, fault in own if fault)
        return [*self.gateway.faults, *notices, *filter(None, [self._writer.fault])]

    async def carry_out(self) -> None:
        """After a change from outside the loop: steps at once, and waits until that is stored."""
        if self.stepped:
            self._step()
        await self._writer.flush(GOODBYE_S)

    async def keep(self, records: list[Record]) -> None:
        """Waits until they are stored."""
        self._writer.add(records, ())
        await self._writer.flush(GOODBYE_S)

    async def try_plan(self, request: PlanRequest) -> Plan | PlanFailure:
        return await asyncio.get_running_loop().run_in_executor(self._planner, make_plan, request)

    async def run(self, stop: asyncio.Event) -> None:
        """However it ends, every device is released."""
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        jobs = [
            self.devices.run(),
            self._writer.run(),
            *(f.run(self._clock, self._hear_feed) for f in self._feeds),
        ]
        helpers = [
            asyncio.create_task(job) for job in (*jobs, *([self._link.session.run()] if self._link else []))
        ]
        carrying = [asyncio.create_task(self._courier.run())] if self._courier else []
        control, stopped = asyncio.create_task(self._control()), asyncio.create_task(stop.wait())
        tasks = [control, stopped, *helpers, *carrying]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        finally:
            for task in control, *carrying:
                task.cancel()
            if self.commissioning:
                self.commissioning.task.cancel()
            self.stepped = False
            await self._say_goodbye()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            self._planner.shutdown(wait=False, cancel_futures=True)

    async def _control(self) -> None:
        while True:
            self._wake.clear()
            self._step()
            if self._inbox:
                await asyncio.sleep(0.01)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(self._clock.tick_s):
                    await self._wake.wait()

    def _step(self) -> None:
        room = max(COMMANDS_PER_STEP - self._writer.backlog, 0)
        inbox = [self._inbox.popleft() for _ in range(min(len(self._inbox), room))]
        self._inbox_bytes -= sum(len(delivery.payload) for delivery in inbox)
        self._flooded &= bool(self._inbox)
        time, plan, self._plan = self._clock.now(), self._plan, None
        before, self._stepped_at = self._stepped_at, self._clock.monotonic()
        self.gateway.clock.hear(self._stepped_at - before, self._clock.synchronised())
        answer = self.gateway.react(time, self.devices.take_readings(), inbox, plan)
        self.devices.write(answer.commands)
        if answer.request:
            self._start_planning(answer.request)
        self._log(answer)
        outbox = [message for message in answer.outbox if not isinstance(message, Status)]
        records = [*answer.records, *self.devices.take_records(), *self._run_errands(answer.errands)]
        self._writer.add(records, [*outbox, *self._status_news()], answer.errands.if_stored)
        self._trace(time)
        self.stepped = True
        self.heartbeat.stepped(answer.outbox)

    def _run_errands(self, errands: Errands) -> list[Record]:
        if not self._courier:
            return []
        self._courier.confirm(errands.confirmed)
        return [] if errands.resend_from is None else [self._courier.resend(errands.resend_from)]

    def _trace(self, time: float) -> None:
        target, grid_w = self.gateway.target, self.gateway.household.grid_w
        if self.trace and time < self.trace[-1][0]:
            self.trace.clear()
        if target and not (self.trace and time // TRACE_STEP_S == self.trace[-1][0] // TRACE_STEP_S):
            measured_w = None if grid_w is None else round(grid_w)
            self.trace.append((int(time), measured_w, round(target.baseline_w), round(target.reference_w)))

    def _hear_feed(self, news: list[Prices | Weather], cache: Record) -> None:
        for item in news:
            with suppress(RejectedError):  # it is for days that are long past
                self.gateway.tell(item, self._clock.now())
        self._writer.add([cache], ())

    def _start_planning(self, request: PlanRequest) -> None:
        def planned(future: "asyncio.Future[Plan | PlanFailure]") -> None:
            if not future.cancelled():
                self._plan = future.result()
                self.heartbeat.planned(isinstance(self._plan, Plan))
                self._wake.set()

        self.heartbeat.planning()
        asyncio.get_running_loop().run_in_executor(self._planner, make_plan, request).add_done_callback(
            planned
        )

    def _status_news(self) -> list[Status]:
        """The core's status with the shell's faults added, if that has changed."""
        if self.gateway.status is None:
            return []
        notices = self.faults
        faults, participating = list(map(str, notices)), self.gateway.status.participating
        if self._status and (faults, participating) == (self._status.faults, self._status.participating):
            return []
        for fault in notices:
            if not self._status or fault not in self._status.faults:
                log.warning("%s", fault, extra={"fault": fault.code})
        self._status = self.gateway.status.model_copy(update={"faults": faults})
        return [self._status]

    def _log(self, answer: Answer) -> None:
        if answer.failure:
            log.error("no plan could be made", exc_info=answer.failure)
        rejected = [m for m in answer.outbox if isinstance(m, Ack) and m.status == "rejected"]
        if rejected and not self._inbox:
            log.info(
                "rejected command %r: %s",
                rejected[-1].id,
                rejected[-1].reason,
                extra={"command": rejected[-1].id},
            )

    def _receive(self, delivery: Delivery) -> None:
        if len(self._inbox) >= MAX_INBOX_COMMANDS or self._inbox_bytes >= MAX_INBOX_BYTES:
            if not self._flooded:
                log.warning("commands come faster than they can be answered; some get no ack")
            self._flooded = True
            return
        self._inbox.append(delivery)
        self._inbox_bytes += len(delivery.payload)
        self._wake.set()

    def _send(self, message: Message) -> None:
        if self._courier and isinstance(message, Report):
            self._courier.add(message)
        elif self._link:
            self._link.send(message)

    def _published(self, report: Report) -> None:
        if self._courier:
            self._courier.published(report)

    async def _say_goodbye(self) -> None:
        answer = self.gateway.stop()
        self._writer.add(answer.records, answer.outbox)
        if unreached := await self.devices.release(GOODBYE_S):
            log.warning("could not release %s", ", ".join(unreached))
        await self.keep(self.devices.take_records())
        if self._link and self._courier:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._link.session.flush(), GOODBYE_S)
            self._courier.save()
            await self._writer.flush(GOODBYE_S)
