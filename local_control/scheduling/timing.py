"""When to plan, which plan is in force, and what it has committed the slot in progress to."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict

from local_control.journal import Journal
from local_control.scheduling.plan import Plan
from local_control.vocabulary import SLOT_S, slot_of

# A slot's baseline is fixed by the last plan before it, so that is made late, when most is known.
PERIOD_S, LAST_PERIOD = 390, 2
LEARN_EVERY_SLOTS = 24
PLAN_LASTS_SLOTS = 16  # if no new one can be made; then devices get their own control back


class Commitment(BaseModel):
    """A slot's baseline is fixed when the slot begins, with the powers that make it up."""

    model_config = ConfigDict(frozen=True)

    slot: int
    baseline_w: float
    rest_w: float
    planned_w: dict[str, float]
    firm: bool  # False if it was made before the meter had said anything
    setpoints: dict[str, float] = {}  # of the devices that run themselves
    modes: dict[str, int] = {}
    prices_eur_kwh: tuple[float, float] = (1, 0)  # to buy and to sell


@dataclass(frozen=True)
class Job:
    """A plan to make. A review keeps the schedules, and learning fits the models again first."""

    depth: Literal["review", "plan", "learn"]
    publish: bool  # even if the promise has not changed materially
    metered: bool


class PlanTiming:
    """Decides when a plan is due, and holds the plan in force and this slot's commitment."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.plan: Plan | None = None
        self.commitment = journal.recall("state", "commitment", Commitment)
        self.failed = False
        self._metered = self._news = False
        self._job: Job | None = None
        self._period: tuple[int, int] | None = None
        self._learned: Hashable = None
        self._situation: object = None

    def news(self) -> None:
        """Asks for a new plan and offer as soon as can be."""
        self._news = True

    def due(
        self, time: float, devices: tuple[str, ...], metered: bool, situation: object, strayed: bool
    ) -> Job | None:
        """A change of `situation` is news; `strayed` that devices are off their plan."""
        slot, part = period = slot_of(time), int(time % SLOT_S // PERIOD_S)
        situation, before = (devices, metered, situation), self._period
        news = self._news or situation != self._situation
        if self._job or not (news or period != before):
            return None
        new_slot = before is None or before[0] != slot
        replan = (
            news or self.failed or part == LAST_PERIOD or (new_slot and before != (slot - 1, LAST_PERIOD))
        )
        self._news, self._period, self._situation = False, period, situation
        if not replan:
            self._job = Job("review", new_slot, metered) if new_slot or strayed else None
            return self._job
        learned = slot // LEARN_EVERY_SLOTS, frozenset(devices)
        self._job, self._learned = (
            Job("plan" if learned == self._learned else "learn", True, metered),
            learned,
        )
        return self._job

    def finished(self, time: float, plan: Plan | None) -> bool:
        """Takes the job's result, and says whether it is now in force and so must be published."""
        job, self._job, self.failed = self._job, None, plan is None
        if plan is None or job is None:
            return False
        if plan.promise.slot != slot_of(time):
            self._news = True
            return False
        if not (job.publish or self.plan is None or plan.promise.differs_from(self.plan.promise)):
            return False
        self.plan, self._metered = plan, job.metered
        if self.commitment and not self.commitment.firm:
            self.commitment = None
        return True

    def commit(self, time: float) -> Commitment | None:
        slot = slot_of(time)
        if self.commitment and self.commitment.slot == slot:
            return self.commitment
        self.commitment = None
        if self.plan and 0 <= (ahead := slot - self.plan.promise.slot) < PLAN_LASTS_SLOTS:
            self.commitment = Commitment(
                slot=slot,
                baseline_w=self.plan.promise.baseline_w[ahead],
                rest_w=self.plan.rest.mean_w[ahead],
                planned_w={name: schedule[ahead] for name, schedule in self.plan.solution.schedules.items()},
                firm=self._metered or ahead > 0,
                setpoints={name: series[ahead] for name, series in self.plan.setpoints.items()},
                modes={name: series.item(ahead) for name, series in self.plan.solution.modes.items()},
                prices_eur_kwh=(self.plan.rates.buy_eur_kwh[ahead], self.plan.rates.sell_eur_kwh[ahead]),
            )
            self._journal.put("state", "commitment", self.commitment)
        return self.commitment
