"""The whole gateway as one function of time, readings and inbox."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import RootModel

from local_control import __version__
from local_control.arrays import clamp
from local_control.control.dispatch import Dispatcher, Target
from local_control.flexibility.bookings import Bookings
from local_control.flexibility.offer import Eligibility
from local_control.flexibility.orders import Activation, Obligation
from local_control.flexibility.services import Services, ack
from local_control.flexibility.settlement import Ledger
from local_control.inbox import RejectedError, parse_command
from local_control.journal import Journal, Record, Saved
from local_control.kinds.device import Steered
from local_control.kinds.home import Home
from local_control.kinds.household import Household
from local_control.kinds.overrides import UserOverrides
from local_control.learning.inputs import HORIZON
from local_control.learning.track_record import TrackRecord
from local_control.messages import (
    Ack,
    Cancel,
    Cap,
    Command,
    Message,
    Offer,
    Prices,
    Refresh,
    Status,
    Telemetry,
    Weather,
)
from local_control.preferences.price_weather import BUY, PriceWeatherSeries
from local_control.scheduling.accounting import SlotAccounting
from local_control.scheduling.plan import Plan, PlanFailure, PlanRequest, make_plan
from local_control.scheduling.timing import Commitment, PlanTiming
from local_control.sensing.clock import ClockMonitor
from local_control.vocabulary import SLOT_S, DeviceCommand, Notice, Readings, slot_of, utc

START_UP_S = 60  # for devices to be heard from, before their silence is a fault
STRAYED_W = 300
TELEMETRY_S, SERVICE_TELEMETRY_S = 60, 4
SAVE_S, SERVICE_SAVE_S = SLOT_S, 60


@dataclass
class Answer:
    """Write `commands`, store `records`, and only then send `outbox`: an ack promises a stored command."""

    commands: dict[str, DeviceCommand] = field(default_factory=dict)
    outbox: list[Message] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    request: PlanRequest | None = None
    failure: Exception | None = None  # why no plan could be made, for the log


class Gateway:
    """Holds state and touches nothing: the same calls always give the same answers."""

    def __init__(self, home: Home, saved: Saved | None = None) -> None:
        self.home = self._configured = home
        self._journal = journal = Journal(saved or {})
        self.household = Household(home, journal)
        self.services = Services(journal)
        self._timing = PlanTiming(journal)
        self._dispatcher = Dispatcher(home.id, home.limits_w[1])
        self._accounting = SlotAccounting(home, journal)
        self._record = journal.recall("state", "record", TrackRecord) or TrackRecord()
        self._ledger = journal.recall("state", "ledger", Ledger) or Ledger()
        price_weather = journal.recall("state", "almanac", RootModel[dict[str, dict[str, float]]])
        self.price_weather = PriceWeatherSeries.of(price_weather.root if price_weather else {})
        self.offer: Offer | None = None
        self.status: Status | None = None
        self.clock = ClockMonitor(self._ledger.until)
        self._hz: float | None = None  # the frequency that is being answered
        self._steered: list[Steered[Any]] = []
        self._told_at = self._saved_at = 0.0
        self.faults: list[Notice] = []
        self.overrides = journal.recall("state", "wishes", UserOverrides) or UserOverrides()
        self.home = self.overrides.over(home)
        self.household.amend(self.home, self.overrides, forget=False)

    @property
    def target(self) -> Target | None:
        return self._dispatcher.target

    @property
    def plan(self) -> Plan | None:
        return self._timing.plan

    def wish(self, wishes: UserOverrides) -> None:
        """Takes effect in the next step, which also stores it."""
        overrides = wishes
        forget, self.overrides, self.home = (
            overrides.habits_since != self.overrides.habits_since,
            overrides,
            overrides.over(self._configured),
        )
        self.household.amend(self.home, overrides, forget)
        self.household.remember()
        self._journal.put("state", "wishes", overrides)
        self._timing.news()

    def tell(self, news: Prices | Weather, time: float) -> None:
        """Prices or weather that come with no ack owed. May raise `RejectedError`."""
        self.price_weather = self.price_weather.told(news, time)
        self._journal.put("state", "almanac", self.price_weather.plain())
        self._timing.news()

    def step(self, time: float, readings: Readings, inbox: Sequence[object]) -> Answer:
        """One step, with any plan that is due made within it. `time` is in seconds since 1970."""
        answer = self.react(time, readings, inbox)
        while answer.request:
            after = self.react(time, {}, (), make_plan(answer.request))
            after.commands = answer.commands | after.commands
            after.outbox, after.records = answer.outbox + after.outbox, answer.records + after.records
            answer = after
        return answer

    def react(
        self, time: float, readings: Readings, inbox: Sequence[object], plan: Plan | PlanFailure | None = None
    ) -> Answer:
        """One step that never plans. Give its `request` to `make_plan`, and the result to a later call."""
        answer = Answer()
        self._observe(time, readings, answer)
        answer.outbox += [self._answer(item, time) for item in inbox]
        self._timing.commit(time)
        if plan:
            self._adopt(time, plan, answer)
        commitment = self._timing.commit(time)
        self._dispatch(time, commitment, answer)
        answer.request = self._request(time, commitment)
        self._publish_state(time, answer)
        interval_s = SERVICE_SAVE_S if self._ledger.tally else SAVE_S
        if abs(time - self._saved_at) >= interval_s:
            self._save(time)
        answer.records = self._journal.drain()
        return answer

    def stop(self) -> Answer:
        """Hands every device back. Accepted commands stay stored, and resume at the next start."""
        commands = {device.name: device.release() for device in self.household.steerable}
        self._save(self.clock.time or 0)
        return Answer(commands, [offline_status(self.home)], self._journal.drain())

    def _observe(self, time: float, readings: Readings, answer: Answer) -> None:
        starting, household = self.clock.time is None, self.household
        step_s, set_by_s = self.clock.tick(time)
        if set_by_s := -self.clock.behind_s if starting else set_by_s:
            household.shift(set_by_s)
            self._dispatcher.rest()
        household.observe(time, step_s, readings, self.price_weather)
        self._accounting.close_slots(household.history, self.price_weather, self.plan)

        if not self.clock.doubt:
            obligations = list(self.services.obligations(self._ledger.until, time))
            overridden = self.overrides.paused or not self.home.participating
            overridden |= any(device.overridden for device in household.steerable)
            reports = self._ledger.account(
                obligations, time, household.grid_w if step_s else None, self._hz, overridden
            )
            for report in reports:
                self._record.note(report)
                self._journal.put("settled", str(slot_of(report.start.timestamp())), report)
            answer.outbox += reports
            if self.services.expire(time) or reports:
                self._save(time)

        steered = [device for device in household.steerable if device.ready]
        if steered != self._steered or household.grid_w is None:
            self._dispatcher.forget()
        self._dispatcher.account(step_s, household.grid_w)
        if household.grid_w is not None and (household.grid_is_fresh or steered != self._steered):
            self._dispatcher.measure(time, household.grid_w - sum(device.steered_w for device in steered))
        self._steered = steered

    def _answer(self, item: object, time: float) -> Ack:
        parsed = parse_command(item)
        if parsed.id is None:
            return ack(None, parsed.refusal)
        if earlier := self.services.earlier_ack(parsed.id):
            return earlier
        refusal = parsed.refusal
        try:
            if parsed.command:
                self._obey(parsed.command, time)
        except RejectedError as error:
            refusal = str(error)
        self.services.answered(parsed.id, refusal)
        return ack(parsed.id, refusal)

    def _obey(self, command: Command, time: float) -> None:
        if isinstance(command, Prices | Weather):
            self.tell(command, time)
        elif isinstance(command, Refresh):
            self._timing.news()
        elif isinstance(command, Cancel):
            self.services.cancel(command.target)
        elif not self.home.participating:
            raise RejectedError("the household has opted out")
        elif self.overrides.paused:
            raise RejectedError("the household has paused the box")
        elif self.clock.doubt and not isinstance(command, Cap):
            raise RejectedError("the gateway's clock is not set")
        else:
            self.services.accept(command, time)

    def _adopt(self, time: float, plan: Plan | PlanFailure, answer: Answer) -> None:
        if isinstance(plan, PlanFailure):
            answer.failure = plan.error
            self._timing.finished(time, None)
            return
        self.household.adopt(plan.models)
        if self._timing.finished(time, plan) and not self.clock.doubt:
            self.offer = plan.promise.offer(self.services.offers.publish(plan.promise, time), time)
            answer.outbox.append(self.offer)

    def _obligation(self, time: float) -> Obligation:
        """On a clock that is not to be trusted, no command can be placed in time."""
        idle = self.clock.doubt or not self.home.participating
        return Obligation(time, (slot_of(time) + 1) * SLOT_S) if idle else self.services.obligation(time)

    def _target(self, obligation: Obligation, commitment: Commitment) -> Target:
        (low_w, high_w), contact_cap_w = obligation.limits_w, self.household.contact_cap_w
        high_w = high_w if contact_cap_w is None else min(high_w, contact_cap_w)
        limits_w = max(low_w, self.home.limits_w[0]), min(high_w, self.home.limits_w[1])
        baseline_w = obligation.band[0] if obligation.band else commitment.baseline_w
        reference_w = clamp(baseline_w + obligation.change_w, *limits_w)
        droop_w = obligation.droop_w * (self._hz is not None)
        return Target(baseline_w, reference_w, obligation.until, tuple(obligation.ids), limits_w, droop_w)

    def _dispatch(self, time: float, commitment: Commitment | None, answer: Answer) -> None:
        obligation, meter, powers = self._obligation(time), self.household.meter, {}
        if meter:
            meter.frequency.needed = bool(obligation.droops)
            self._hz = None if meter.frequency.trouble else meter.frequency.hz
        if commitment:
            target, answer_w = self._target(obligation, commitment), obligation.answer_w(self._hz)
            powers = self._dispatcher.share(
                time, target, answer_w, self._steered, commitment.planned_w, commitment.rest_w
            )
        else:
            self._dispatcher.rest()
        taken = switched = False
        for device in self.household.steerable:
            before = device.memory.held, device.sent.get("power_w") == 0
            # Just after a start, or a jump of the clock, a plan and the readings are on their way.
            starting = self.clock.running_s < START_UP_S and not (device.sent or self.overrides.paused)
            waiting = not self._timing.failed if device.ready else starting
            command = None
            if device.name in powers:
                command = device.steer(powers[device.name])
            elif device.memory.held and not waiting:
                command = device.release()
            if command:
                answer.commands[device.name] = command
                # A switch starts a lock that a restart must respect; a battery's next power does not.
                taken |= before[0] != device.memory.held
                switched |= device.echo() is not None or before[1] != (device.sent.get("power_w") == 0)
        if taken or switched:
            self.household.remember(routine=not taken)

    def _abilities(self) -> tuple[bool, bool, bool]:
        """Whether anything can be offered, and whether aFRR and droop can."""
        meter = self.household.meter
        if meter is None or self.household.grid_w is None:
            return False, False, False
        return self.home.participating, meter.quick, meter.frequency.fit_for_droop

    def _request(self, time: float, commitment: Commitment | None) -> PlanRequest | None:
        household, planned_w = self.household, commitment.planned_w if commitment else {}
        strayed_w = sum(abs(w - planned_w.get(name, w)) for name, w in self._dispatcher.expected_w.items())
        news = [device.news() for device in self._steered]
        situation = self._abilities(), household.contact_cap_w, self.services.changes, self.clock.doubt, news
        names, metered = tuple(device.name for device in self._steered), household.grid_w is not None
        # Under a service they stray by design, and the plan before the next slot takes that in.
        strayed = strayed_w > STRAYED_W and not (self.target and self.target.services)
        if (job := self._timing.due(time, names, metered, situation, strayed)) is None:
            return None
        if job.depth == "review" and self.plan:
            kept = self.plan.solution.later(slot_of(time) - self.plan.promise.slot)
            return replace(self.plan_request(), review=kept)
        return replace(self.plan_request(), learn=job.depth == "learn")

    def plan_request(self) -> PlanRequest:
        """All that a plan from the last step needs. Asking changes nothing."""
        household, time, commitment = self.household, self.clock.time or 0, self._timing.commitment
        slot, first_w = slot_of(time), {}
        for device in self._steered:
            power_range = device.power_range((slot + 1) * SLOT_S - time)
            present_w = (
                power_range.switch.on_w * power_range.switch.on if power_range.switch else device.steered_w
            )
            expected_w = self._dispatcher.expected_w.get(device.name, present_w)
            first_w[device.name] = clamp(expected_w, power_range.low_w, power_range.high_w)
        obligations = (
            self.services.obligations(time, (slot + HORIZON) * SLOT_S) if self.home.participating else ()
        )
        orders = self.services.last_ended, *self.services.orders
        activations = [order for order in orders if isinstance(order, Activation)]
        return PlanRequest(
            home=self.home,
            inputs=household.inputs(time, self.price_weather),
            steered=[device.snapshot() for device in self._steered],
            unsteered=[device.snapshot() for device in household.powered if device.name not in first_w],
            first_w=first_w,
            baseline_now_w=commitment.baseline_w if commitment and commitment.firm else None,
            bookings=Bookings.of(slot, obligations, activations, household.contact_cap_w),
            eligibility=Eligibility(*self._abilities(), (self._record.up, self._record.down)),
            month=self._accounting.month,
        )

    def _faults(self, time: float) -> list[Notice]:
        faults = self.household.faults() if self.clock.running_s >= START_UP_S else []
        meter = self.household.meter
        if self._timing.failed:
            faults.append(Notice("no_plan", "no new plan could be made; the log says why"))
        if self.clock.doubt:
            faults.append(self.clock.doubt)
        elif BUY in self.price_weather.series and self.price_weather.at(BUY, slot_of(time)) is None:
            faults.append(
                Notice(
                    "no_prices",
                    "prices have not arrived; the day before's are used, and then the fixed tariff",
                )
            )
        if meter and meter.frequency.needed and meter.frequency.trouble:
            faults.append(
                Notice(
                    "frequency",
                    f"{meter.name}: the frequency reading is {meter.frequency.trouble}, so droop has stopped",
                )
            )
        return faults

    def _publish_state(self, time: float, answer: Answer) -> None:
        self.faults, participating = self._faults(time), self.home.participating and not self.overrides.paused
        if self.status is None or (self.faults, participating) != (
            self.status.faults,
            self.status.participating,
        ):
            faults = list(map(str, self.faults))
            self.status = Status(online=True, version=__version__, participating=participating, faults=faults)
            answer.outbox.append(self.status)
        target, grid_w = self.target, self.household.grid_w
        interval_s = SERVICE_TELEMETRY_S if target and target.services else TELEMETRY_S
        if target and time // interval_s != self._told_at // interval_s:
            self._told_at = time
            reference_w = clamp(
                target.reference_w + self._obligation(time).answer_w(self._hz), *target.limits_w
            )
            answer.outbox.append(
                Telemetry(
                    time=utc(int(time)),
                    power_w=None if grid_w is None else round(grid_w),
                    baseline_w=round(target.baseline_w),
                    reference_w=round(reference_w),
                )
            )

    def _save(self, time: float) -> None:
        self._saved_at = time
        self._journal.put("state", "ledger", self._ledger, routine=True)
        self._journal.put("state", "record", self._record, routine=True)
        self.household.remember(routine=True)


def offline_status(home: Home) -> Status:
    return Status(online=False, version=__version__, participating=home.participating, faults=[])
