"""The whole gateway as one function of time, readings and inbox. Start reading at `Gateway.react`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from local_control.control.loop import ControlLoop
from local_control.control.target import Target
from local_control.control.telemetry import TelemetryReporter
from local_control.faults import FaultReporter, offline_status
from local_control.flexibility.commands import CommandHandler, Errands
from local_control.flexibility.services import Services
from local_control.flexibility.statements import Statements
from local_control.flexibility.verification import DeliveryVerification
from local_control.journal import Journal, Record, Saved
from local_control.kinds.home import Home
from local_control.kinds.overrides import UserOverrides
from local_control.kinds.state import HomeState
from local_control.messages import Message, Offer, Prices, Report, Statement, Status, Weather
from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.scheduling.counterfactual import Benefit
from local_control.scheduling.plan import Plan, PlanFailure, PlanRequest, make_plan
from local_control.scheduling.rolling_horizon import RollingHorizon
from local_control.vocabulary import SLOT_S, DeviceCommand, Notice, Readings

SAVE_S, SERVICE_SAVE_S = SLOT_S, 60


@dataclass
class Answer:
    """What one step asks its caller to do.

    Write `commands`, store `records`, and only then send `outbox`: an ack promises a stored command.
    """

    commands: dict[str, DeviceCommand] = field(default_factory=dict)
    outbox: list[Message] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    request: PlanRequest | None = None
    failure: Exception | None = None  # why no plan could be made, for the log
    errands: Errands = field(default_factory=Errands)


class Gateway:
    """The controller of one home. It has no input, output or clock, so equal calls give equal answers."""

    def __init__(self, home: Home, saved: Saved | None = None) -> None:
        self._journal = journal = Journal(saved or {})
        self.services = services = Services(journal)
        self._delivery = delivery = DeliveryVerification(journal)
        self._state = state = HomeState(home, journal, delivery.ledger.until)
        self._planning = planning = RollingHorizon(state, services, delivery.track_record, journal)
        self._statements = Statements(journal)
        self._commands = CommandHandler(state, services, self._statements, planning.timing.news)
        self._control = ControlLoop(state, services, planning.timing, delivery.ledger)
        planning.phase_room = self._control.phase_room
        self._faults = FaultReporter(state, planning.timing)
        self._telemetry = TelemetryReporter(self._control)
        self.household, self.clock = state.household, state.clock
        self._saved_at = 0.0

    def step(self, time: float, readings: Readings, inbox: Sequence[object]) -> Answer:
        """One step, with any plan that is due made within it. `time` is in seconds since 1970."""
        answer = self.react(time, readings, inbox)
        while answer.request:
            after = self.react(time, {}, (), make_plan(answer.request))
            after.commands = answer.commands | after.commands
            after.outbox, after.records = answer.outbox + after.outbox, answer.records + after.records
            after.errands = answer.errands
            answer = after
        return answer

    def react(
        self, time: float, readings: Readings, inbox: Sequence[object], plan: Plan | PlanFailure | None = None
    ) -> Answer:
        """One step that never plans. Give its `request` to `make_plan`, and the result to a later call."""
        planning, control = self._planning, self._control
        tick = self._state.observe(time, readings)  # screen the readings, and add them to the history
        planning.close_slots()  # book the cost of a slot that has ended
        reports = self._settle(time, tick.step_s)  # settle what was delivered, and report
        acks, errands = self._commands.handle(inbox, time)  # accept or reject the aggregator's commands
        offers = planning.adopt(time, plan)  # put a finished plan in force, and offer
        commands = control.dispatch(time, tick)  # hold the target at the meter, inside the limits
        request = planning.request_if_due(time, control.expected_w, control.serving)  # learn, forecast, plan
        status = self._faults.report(time)
        telemetry = self._telemetry.report(time, self.household.grid_w)
        records = self._take_records(time)
        failure = plan.error if isinstance(plan, PlanFailure) else None
        outbox = [*reports, *acks, *offers, *status, *telemetry]
        return Answer(commands, outbox, records, request, failure, errands)

    def stop(self) -> Answer:
        """Hands every device back. Accepted commands stay stored, and resume at the next start."""
        devices = self.household.steerable
        counted = [device for device in devices if device.settings.changes_per_day]
        commands = {d.name: d.release() for d in devices if d.memory.held or d not in counted}
        self._save(self.clock.time or 0)
        if counted:
            self.household.remember()
        return Answer(commands, [offline_status(self.home)], self._journal.drain())

    def wish(self, wishes: UserOverrides) -> None:
        """Replaces the household's overrides. They take effect in the next step, which also stores them."""
        self._state.set_overrides(wishes)
        self._planning.timing.news()

    def tell(self, news: Prices | Weather, time: float) -> None:
        """Takes prices or weather for which no ack is owed. May raise `RejectedError`."""
        self._state.tell(news, time)
        self._planning.timing.news()

    def start_response(
        self, name: str, delay_s: float | None, gain: float | None, phases: tuple[int, ...]
    ) -> None:
        """Starts a device's response from what the installer's test has found. The next step stores it.

        What is None or empty stays as it was learned.
        """
        self.household.start_response(name, delay_s, gain, phases)

    def plan_request(self) -> PlanRequest:
        """All that a plan from the last step needs. Asking changes nothing."""
        return self._planning.request(self._control.expected_w)

    @property
    def home(self) -> Home:
        """The configured home, with the household's overrides laid over it."""
        return self._state.home

    @property
    def unproved(self) -> frozenset[str]:
        """The devices that are only read, until they have passed the installer's test."""
        return self._state.unproved

    @unproved.setter
    def unproved(self, names: frozenset[str]) -> None:
        self._state.stand_back(names, self.on_trial)

    @property
    def on_trial(self) -> bool:
        """True while the installer's test moves a device. The core then holds none, and promises nothing."""
        return self._state.on_trial

    @on_trial.setter
    def on_trial(self, on_trial: bool) -> None:
        self._state.stand_back(self.unproved, on_trial)

    @property
    def overrides(self) -> UserOverrides:
        return self._state.overrides

    @property
    def price_weather(self) -> PriceWeatherSeries:
        return self._state.price_weather

    @property
    def plan(self) -> Plan | None:
        return self._planning.timing.plan

    @property
    def offer(self) -> Offer | None:
        return self._planning.offer

    @property
    def benefit(self) -> Benefit | None:
        """The last week's bill beside that with no box."""
        return self._planning.benefit

    @property
    def statements(self) -> Sequence[Statement]:
        """Those of the member who lives here, newest first."""
        return self._statements.kept

    @property
    def target(self) -> Target | None:
        return self._control.target

    @property
    def faults(self) -> list[Notice]:
        return self._faults.faults

    @property
    def status(self) -> Status | None:
        return self._faults.status

    def _settle(self, time: float, step_s: float) -> list[Report]:
        if self.clock.doubt:
            return []
        reports = self._delivery.settle(self._state, self.services, time, step_s, self._control.hz)
        self._planning.served = self._delivery.ledger.closed
        if self.services.expire(time) or reports:
            self._save(time)
        return reports

    def _take_records(self, time: float) -> list[Record]:
        if abs(time - self._saved_at) >= (SERVICE_SAVE_S if self._delivery.ledger.tally else SAVE_S):
            self._save(time)
        return self._journal.drain()

    def _save(self, time: float) -> None:
        """The running accounts change in every step, so they are stored only now and then."""
        self._saved_at = time
        self._delivery.save()
        self.household.remember(routine=True)
