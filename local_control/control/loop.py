"""The feedback loop at the grid meter: from this step's reading to a command for each device."""

from collections.abc import Mapping
from typing import Any

from local_control.arrays import clamp
from local_control.control.dispatch import Dispatcher
from local_control.control.guard import Limit
from local_control.control.limits import fuses, phase_room, suspicions
from local_control.control.observer import TOTAL, LoadObserver, measured_w
from local_control.control.target import Target, target_for
from local_control.control.wiring import WiringCheck
from local_control.flexibility.orders import Obligation
from local_control.flexibility.services import Services
from local_control.flexibility.settlement import Ledger
from local_control.kinds.device import Steered
from local_control.kinds.state import HomeState
from local_control.models.phase_room import PhaseRoom
from local_control.scheduling.timing import PlanTiming
from local_control.sensing.clock import START_UP_S, Tick
from local_control.sensing.trail import Trail
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, DeviceCommand, slot_of


class ControlLoop:
    """The stage that works out the target, has the dispatcher share it, and commands the devices."""

    def __init__(self, state: HomeState, services: Services, timing: PlanTiming, ledger: Ledger) -> None:
        self._ledger = ledger
        self._state, self._services, self._timing = state, services, timing
        self._dispatcher = _dispatcher_for(state)
        self._observer, self._wiring = LoadObserver(), WiringCheck()
        self._fuses: list[Limit] = []
        self._suspicions: list[Limit] = []
        self._steered_before: list[Steered[Any]] = []
        self.hz: float | None = None  # the frequency that droop is following
        self.reference_w = 0.0  # the target's, with droop's answer added

    @property
    def target(self) -> Target | None:
        return self._dispatcher.target

    @property
    def expected_w(self) -> Mapping[str, float]:
        """Each device's mean power until the target ends."""
        return self._dispatcher.expected_w

    @property
    def serving(self) -> bool:
        """Whether an activation, droop or cap is in force."""
        return bool(self.target and self.target.services)

    def phase_room(self) -> PhaseRoom | None:
        return phase_room(self._fuses) if self._fuses else None

    def dispatch(self, time: float, tick: Tick) -> dict[str, DeviceCommand]:
        """The commands that have changed, by device."""
        self._read_meter(time, tick)
        return self._command(self._share(time))

    def _read_meter(self, time: float, tick: Tick) -> None:
        dispatcher, household, steered = self._dispatcher, self._state.household, self._state.steered
        meter, observer = household.meter, self._observer
        other_devices = steered != self._steered_before
        for device in steered if other_devices or tick.set_by_s else ():
            if tick.set_by_s or device not in self._steered_before:
                device.trail, device.told_w = Trail(device.steered_w), None
        self._steered_before = steered
        if tick.set_by_s:
            dispatcher.rest()
        if other_devices or household.grid_w is None:
            dispatcher.forget()
            observer.forget()
        dispatcher.account(tick.step_s, household.grid_w)
        dispatcher.shift(observer.follow(steered))
        if meter is None:
            return
        self._wiring.hear(time, meter, steered)
        if household.grid_w is not None:
            arrived = measured_w(meter, fresh=bool(observer.rest_w))
            observer.measure(time, arrived, steered, meter)
            meter.note_load(tick.step_s, observer.rest_w)
            if TOTAL in arrived:
                dispatcher.measure(time, observer.rest_w[TOTAL])
        self._fuses = fuses(meter, observer.rest_w, steered)
        self._suspicions = suspicions(meter, observer.suspected_w, steered)

    def _obligation(self, time: float) -> Obligation:
        """On a clock that is not to be trusted, no command can be placed in time."""
        if self._state.clock.doubt or not self._state.home.participating:
            return Obligation(time, (slot_of(time) + 1) * SLOT_S)
        return self._services.obligation(time)

    def _share(self, time: float) -> dict[str, float]:
        """The power that each steered device should take now. With no plan in force there is none."""
        obligation, commitment = self._obligation(time), self._timing.commitment
        if meter := self._state.household.meter:
            meter.frequency.needed = bool(obligation.droops)
            self.hz = None if meter.frequency.trouble else meter.frequency.hz
        if commitment is None:
            self._dispatcher.rest()
            return {}
        target, answer_w = (
            target_for(self._state, obligation, commitment, self.hz),
            obligation.answer_w(self.hz),
        )
        self.reference_w = clamp(target.reference_w + answer_w, *target.limits_w)
        for device in self._state.steered:
            device.planned_w = commitment.planned_w.get(device.name)
            device.planned_setpoint = commitment.setpoints.get(device.name)
            device.planned_mode = commitment.modes.get(device.name, 0)
        tally = self._ledger.tally
        if self.target is None and target.direction and tally and tally.commands == [*target.services]:
            side = tally.down if target.direction > 0 else tally.up
            self._dispatcher.resume(time, target, target.direction * (side.requested_wh - side.moved_wh))
        rest_w = self._observer.rest_w.get(TOTAL, commitment.rest_w)
        cap = Limit("cap", *target.limits_w, rest_w, self._state.household.grid_w)
        steered, limits = self._state.steered, [cap, *self._fuses, *self._suspicions] if self._fuses else []
        return self._dispatcher.share(
            time, target, answer_w, steered, commitment.planned_w, commitment.rest_w, limits
        )

    def _command(self, powers_w: Mapping[str, float]) -> dict[str, DeviceCommand]:
        """Steers the devices that were given a power, and releases the others."""
        state, commands = self._state, {}
        taken, switched, serving = False, False, self.serving
        for device in state.household.steerable:
            was_held, was_stopped = device.memory.held, device.sent.get("power_w") == 0
            device.pressed, device.serving = self._dispatcher.pressed, serving
            command, test_w = None, device.test()
            if (power_w := powers_w.get(device.name)) is not None:
                device.trail.add(device.time, self._dispatcher.effects_w[device.name])
                command = device.steer(power_w)
            elif test_w is not None:
                command = device.steer(test_w)
            elif device.memory.held and not self._waiting(device):
                command = device.release()
            if command:
                commands[device.name] = command
                # A switch starts a lock that a restart must respect; a battery's next power does not.
                taken |= was_held != device.memory.held
                switched |= device.echo() is not None or was_stopped != (device.sent.get("power_w") == 0)
                if per_day := device.settings.changes_per_day:  # a power failure must not give few back
                    taken, switched = taken or per_day <= SLOTS_PER_DAY, True
        if taken or switched:
            state.household.remember(routine=not taken)
        return commands

    def _waiting(self, device: Steered[Any]) -> bool:
        """Just after a start, or a jump of the clock, a plan and the readings are on their way."""
        if device.ready:
            return not self._timing.failed
        return self._state.clock.running_s < START_UP_S and not (device.sent or device.barred)


def _dispatcher_for(state: HomeState) -> Dispatcher:
    home = state.home
    if state.by_mode or any(device.settings.changes_per_day for device in state.household.steerable):
        from local_control.control.mode_dispatch import ModeDispatcher

        return ModeDispatcher(home.id, home.limits_w[1])
    return Dispatcher(home.id, home.limits_w[1])
