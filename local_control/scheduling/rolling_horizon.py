"""Rolling-horizon planning: asks for a new plan whenever one is due, and puts the result in force."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from local_control.arrays import clamp
from local_control.flexibility.bookings import Bookings
from local_control.flexibility.offer import Eligibility
from local_control.flexibility.orders import Activation
from local_control.flexibility.services import Services
from local_control.journal import Journal
from local_control.kinds.state import HomeState
from local_control.learning.inputs import HORIZON
from local_control.learning.track_record import TrackRecord
from local_control.messages import Offer
from local_control.models.phase_room import PhaseRoom
from local_control.scheduling.accounting import SlotAccounting
from local_control.scheduling.counterfactual import Benefit
from local_control.scheduling.plan import Plan, PlanFailure, PlanRequest
from local_control.scheduling.timing import PlanTiming
from local_control.vocabulary import SLOT_S, slot_of

STRAYED_W = 300  # devices that are this far off their plan, together, are worth a new offer in mid-slot
STEP_BACK_S = 7 * 86_400


class RollingHorizon:
    """The stage around `make_plan`. It never plans itself, so the caller may do that on another thread.

    Where a method takes `expected_w`, that is the mean power which the dispatcher expects of each device
    for the rest of the slot.
    """

    def __init__(
        self, state: HomeState, services: Services, track_record: TrackRecord, journal: Journal
    ) -> None:
        self._state, self._services, self._track_record = state, services, track_record
        self._accounting = SlotAccounting(state.home, journal)
        self.timing = PlanTiming(journal)
        self.offer: Offer | None = None
        self.benefit, self._journal = journal.recall("state", "benefit", Benefit), journal
        self.served: Collection[int] = ()  # recent slots that had a service
        self.phase_room: Callable[[], PhaseRoom | None] = lambda: None  # the control loop measures that

    def close_slots(self) -> None:
        """Books the cost and the forecasts of a slot that has just ended."""
        self._accounting.close_slots(
            self._state.household.history, self._state.price_weather, self.timing.plan
        )

    def adopt(self, time: float, plan: Plan | PlanFailure | None) -> list[Offer]:
        """Fixes the baseline of the slot in progress, and takes in a finished plan. Gives its offer."""
        # First from the old plan: a slot's baseline is the one that was promised before the slot began.
        self.timing.commit(time)
        offers = []
        if isinstance(plan, PlanFailure):
            self.timing.finished(time, None)
        elif plan:
            self._state.household.adopt(plan.models)
            if plan.benefit:
                self._judge(time, plan.benefit)
            if self.timing.finished(time, plan) and not self._state.clock.doubt:
                self.offer = plan.promise.offer(self._services.offers.publish(plan.promise, time), time)
                offers.append(self.offer)
        self.timing.commit(time)
        return offers

    def _judge(self, time: float, benefit: Benefit) -> None:
        self.benefit = benefit
        self._journal.put("state", "benefit", benefit)
        for device in self._state.household.steerable:
            if device.name in benefit.unpaid:
                device.memory.steps_back_until = time + STEP_BACK_S

    def request_if_due(
        self, time: float, expected_w: Mapping[str, float], serving: bool
    ) -> PlanRequest | None:
        """`serving` says that an activation, droop or cap is in force."""
        state, commitment, plan = self._state, self.timing.commitment, self.timing.plan
        planned_w = commitment.planned_w if commitment else {}
        strayed_w = sum(abs(power_w - planned_w.get(name, power_w)) for name, power_w in expected_w.items())
        # A change in any of these calls for a new plan at once.
        situation = (
            self._abilities(),
            state.household.contact_cap_w,
            self._services.changes,
            state.clock.doubt,
            [device.news() for device in state.steered],
        )
        names, metered = tuple(device.name for device in state.steered), state.household.grid_w is not None
        # Under a service they stray by design, and the plan before the next slot takes that in.
        strayed = strayed_w > STRAYED_W and not serving
        if (job := self.timing.due(time, names, metered, situation, strayed)) is None:
            return None
        if job.depth == "review" and plan:
            kept = plan.solution.later(slot_of(time) - plan.promise.slot)
            return replace(self.request(expected_w), review=kept)
        return replace(self.request(expected_w), learn=job.depth == "learn")

    def request(self, expected_w: Mapping[str, float]) -> PlanRequest:
        """A frozen copy of all that a plan from the last step needs."""
        state, services, commitment = self._state, self._services, self.timing.commitment
        household, time = state.household, state.clock.time or 0
        slot, first_w = slot_of(time), {}
        for device in state.steered:
            possible = device.power_range((slot + 1) * SLOT_S - time)
            present_w = possible.switch.on_w * possible.switch.on if possible.switch else device.steered_w
            present_w = possible.left_w[1] if possible.left_w else present_w
            first_w[device.name] = clamp(
                expected_w.get(device.name, present_w), possible.low_w, possible.high_w
            )
        end = (slot + HORIZON) * SLOT_S
        obligations = services.obligations(time, end) if state.home.participating else ()
        activations = [
            each for each in (services.last_ended, *services.orders) if isinstance(each, Activation)
        ]
        return PlanRequest(
            home=state.home,
            inputs=household.inputs(time, state.price_weather),
            steered=[device.snapshot() for device in state.steered],
            unsteered=[device.snapshot() for device in household.powered if device.name not in first_w],
            first_w=first_w,
            baseline_now_w=commitment.baseline_w if commitment and commitment.firm else None,
            bookings=Bookings.of(slot, obligations, activations, household.contact_cap_w),
            eligibility=Eligibility(*self._abilities(), (self._track_record.up, self._track_record.down)),
            month=self._accounting.month,
            phase_room=self.phase_room(),
            served=tuple(self.served),
        )

    def _abilities(self) -> tuple[bool, bool, bool]:
        """Whether anything can be offered, and whether aFRR and droop can."""
        meter = self._state.household.meter
        if meter is None or self._state.household.grid_w is None or self._state.cancelled:
            return False, False, False
        # A device that follows the load would cancel a quick answer long before its mode could be changed.
        free = not self._state.by_mode
        return self._state.home.participating, meter.quick and free, meter.frequency.fit_for_droop and free
