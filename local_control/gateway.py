"""The whole gateway as one function of time, readings and inbox."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import RootModel

from local_control import __version__
from local_control.agenda import Agenda, Commitment
from local_control.almanac import Almanac
from local_control.arrays import clamp
from local_control.device import Steered
from local_control.dispatch import Dispatcher, Target
from local_control.home import Home
from local_control.household import Household
from local_control.inbox import RejectedError, open_letter
from local_control.journal import Journal, Record, Saved
from local_control.messages import Ack, Activate, Cancel, Command, Message, Offer, Refresh, Status, Telemetry
from local_control.outlook import HORIZON
from local_control.planning import Plan, PlanFailure, PlanRequest, make_plan
from local_control.services import Services, ack
from local_control.settlement import Ledger
from local_control.vocabulary import SLOT_S, DeviceCommand, Readings, slot_of, utc

LONGEST_STEP_S = 1000  # a longer one is a gap, in which nothing was measured
START_UP_S = 60  # for devices to be heard from, before their silence is a fault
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
        self.home = home
        self._journal = journal = Journal(saved or {})
        self.household = Household(home, journal)
        self.services = Services(journal)
        self._agenda = Agenda(journal)
        self._dispatcher = Dispatcher(home.id, home.limits_w)
        self._ledger = journal.recall("state", "ledger", Ledger) or Ledger()
        almanac = journal.recall("state", "almanac", RootModel[dict[str, dict[str, float]]])
        self._almanac = Almanac.of(almanac.root if almanac else {})
        self.offer: Offer | None = None
        self.status: Status | None = None
        self._time: float | None = None
        self._running_s = 0.0
        self._steered: list[Steered[Any]] = []
        self._told_at = self._saved_at = 0.0

    @property
    def target(self) -> Target | None:
        return self._dispatcher.target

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
        self._agenda.commit(time)
        if plan:
            self._adopt(time, plan, answer)
        commitment = self._agenda.commit(time)
        self._dispatch(time, commitment, answer)
        answer.request = self._request(time, commitment)
        self._tell(time, answer)
        interval_s = SERVICE_SAVE_S if self._ledger.tally else SAVE_S
        if abs(time - self._saved_at) >= interval_s:
            self._save(time)
        answer.records = self._journal.drain()
        return answer

    def stop(self) -> Answer:
        """Hands every device back. Accepted commands stay stored, and resume at the next start."""
        commands = {device.name: device.release() for device in self.household.steerable}
        self._save(self._time or 0)
        return Answer(commands, [offline_status(self.home)], self._journal.drain())

    def _observe(self, time: float, readings: Readings, answer: Answer) -> None:
        step_s = time - self._time if self._time is not None else 0
        step_s = step_s if 0 <= step_s <= LONGEST_STEP_S else 0
        self._time, self._running_s, household = time, self._running_s + step_s, self.household
        household.observe(time, step_s, readings, self._almanac)

        spans = list(self.services.spans(self._ledger.until, time))
        overridden = any(device.overridden for device in household.steerable)
        reports = self._ledger.account(spans, time, household.grid_w if step_s else None, overridden)
        answer.outbox += reports
        if self.services.expire(time) or reports:
            self._save(time)

        steered = [device for device in household.steerable if device.ready]
        if steered != self._steered or household.grid_w is None:
            self._dispatcher.forget()
        self._dispatcher.account(step_s, household.grid_w)
        if household.grid_w is not None and (household.grid_is_fresh or steered != self._steered):
            self._dispatcher.measure(time, household.grid_w - sum(device.power_w for device in steered))
        self._steered = steered

    def _answer(self, item: object, time: float) -> Ack:
        letter = open_letter(item)
        if letter.id is None:
            return ack(None, letter.refusal)
        if earlier := self.services.earlier_ack(letter.id):
            return earlier
        refusal = letter.refusal
        try:
            if letter.command:
                self._obey(letter.command, time)
        except RejectedError as error:
            refusal = str(error)
        self.services.answered(letter.id, refusal)
        return ack(letter.id, refusal)

    def _obey(self, command: Command, time: float) -> None:
        if isinstance(command, Activate):
            if not self.home.participating:
                raise RejectedError("the household has opted out")
            self.services.activate(command, time)
        elif isinstance(command, Cancel):
            self.services.cancel(command.target)
            self._save(time)
        elif isinstance(command, Refresh):
            self._agenda.news()
        else:
            self._almanac = self._almanac.told(command, time)
            self._journal.put("state", "almanac", self._almanac.plain())
            self._agenda.news()

    def _adopt(self, time: float, plan: Plan | PlanFailure, answer: Answer) -> None:
        if isinstance(plan, PlanFailure):
            answer.failure = plan.error
            self._agenda.finished(time, None)
            return
        self.household.adopt(plan.models)
        if self._agenda.finished(time, plan):
            self.offer = plan.promise.offer(self.services.offer_id(time), time)
            self.services.published(self.offer)
            answer.outbox.append(self.offer)

    def _dispatch(self, time: float, commitment: Commitment | None, answer: Answer) -> None:
        powers: dict[str, float] = {}
        if commitment:
            activation, until = self.services.in_force(time)
            target = Target(commitment.baseline_w, commitment.baseline_w, until, None)
            if activation:
                slot = commitment.slot
                target = Target(activation.band(slot)[0], activation.reference_w(slot), until, activation.id)
            powers = self._dispatcher.share(
                time, target, self._steered, commitment.planned_w, commitment.rest_w
            )
        else:
            self._dispatcher.rest()
        switched = False
        for device in self.household.steerable:
            was_held = device.memory.held
            # Just after a start, or a jump of the clock, a plan and the readings are on their way.
            waiting = (
                not self._agenda.failed if device.ready else self._running_s < START_UP_S and not device.sent
            )
            command = None
            if device.name in powers:
                command = device.steer(powers[device.name])
            elif device.memory.held and not waiting:
                command = device.release()
            if command:
                answer.commands[device.name] = command
                # A switch starts a lock that a restart must respect; a battery's next power does not.
                switched |= device.ECHO is not None or was_held != device.memory.held
        if switched:
            self.household.remember()

    def _request(self, time: float, commitment: Commitment | None) -> PlanRequest | None:
        household, names = self.household, tuple(device.name for device in self._steered)
        slot, metered = slot_of(time), household.grid_w is not None
        later = tuple(a.id for a in self.services.activations if a.end > (slot + 1) * SLOT_S)
        job = self._agenda.due(time, names, metered, later)
        if job is None:
            return None
        first_w = {}
        for device in self._steered:
            reach = device.reach((slot + 1) * SLOT_S - time)
            present_w = reach.switch.on_w * reach.switch.on if reach.switch else device.power_w
            first_w[device.name] = clamp(
                self._dispatcher.expected_w.get(device.name, present_w), reach.low_w, reach.high_w
            )
        return PlanRequest(
            home=self.home,
            outlook=household.outlook(time, self._almanac),
            steered=[device.snapshot() for device in self._steered],
            unsteered=[device.snapshot() for device in household.powered if device.name not in names],
            first_w=first_w,
            baseline_now_w=commitment.baseline_w if commitment and commitment.firm else None,
            bookings=self.services.bookings(time, (slot + HORIZON) * SLOT_S),
            offering=metered and self.home.participating,
            learn=job.depth == "learn",
            review=self._agenda.plan.schedules if job.depth == "review" and self._agenda.plan else None,
        )

    def _tell(self, time: float, answer: Answer) -> None:
        faults = self.household.faults() if self._running_s >= START_UP_S else []
        if self._agenda.failed:
            faults.append("no new plan could be made; the log says why")
        if self.status is None or faults != self.status.faults:
            self.status = Status(
                online=True, version=__version__, participating=self.home.participating, faults=faults
            )
            answer.outbox.append(self.status)
        target, grid_w = self.target, self.household.grid_w
        interval_s = SERVICE_TELEMETRY_S if target and target.service else TELEMETRY_S
        if target and time // interval_s != self._told_at // interval_s:
            self._told_at = time
            answer.outbox.append(
                Telemetry(
                    time=utc(int(time)),
                    power_w=None if grid_w is None else round(grid_w),
                    baseline_w=round(target.baseline_w),
                    reference_w=round(target.reference_w),
                )
            )

    def _save(self, time: float) -> None:
        self._saved_at = time
        self._journal.put("state", "ledger", self._ledger)
        self.household.remember()


def offline_status(home: Home) -> Status:
    return Status(online=False, version=__version__, participating=home.participating, faults=[])
