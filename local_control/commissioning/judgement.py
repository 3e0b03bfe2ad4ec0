"""From the changes that the steps made to what is right or wrong: sign, scale, delay and phase.

Three witnesses speak of each step: the command, the device's own meter and the grid meter. The one that
disagrees with the other two is wrong.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from local_control.commissioning.findings import Finding, finding
from local_control.commissioning.steps import Round, Step
from local_control.commissioning.watch import Level
from local_control.vocabulary import PHASES, BatteryMode

MOVED_SHARE, SLIGHT_SHARE = 0.2, 0.05  # of what was asked: an answer, and one that only its own meter shows
ALIKE = 0.75, 1.33  # meters on two sides of an inverter differ by its losses, which are large at low power
AGREE_SHARE = 0.2
LEAST_GAIN, FULL_GAIN = 0.6, 0.93
OTHER_UNIT = 5  # a factor that no clamp on a wrong phase explains
PHASE_SHARE = 0.15
IMPOSSIBLE_W = 150


class Change(NamedTuple):
    """What one command did."""

    told: str
    step: Step  # of the two between which it was, the one that is further from doing nothing
    asked_w: float
    before: Level
    after: Level
    delay_s: float

    @property
    def seen(self) -> float:
        """As a share of what was asked."""
        return (self.after.seen_w - self.before.seen_w) / self.asked_w

    @property
    def own(self) -> float | None:
        before_w, after_w = self.before.own_w, self.after.own_w
        return None if before_w is None or after_w is None else (after_w - before_w) / self.asked_w

    @property
    def moved(self) -> bool:
        return max(abs(self.own or 0), abs(self.seen)) >= MOVED_SHARE

    @property
    def clear(self) -> bool:
        """Both meters show the same change."""
        own = self.seen if self.own is None else self.own
        return self.moved and bool(self.seen) and ALIKE[0] <= abs(own / self.seen) <= ALIKE[1]

    def agrees(self, other: "Change") -> bool:
        if self.clear != other.clear or self.moved != other.moved:
            return False
        if self.clear and self.own and other.own:
            return self.own * other.own > 0 and _near(self.seen / self.own, other.seen / other.own)
        return not self.moved or (_near(self.seen, other.seen) and _near(self.own or 0, other.own or 0))


def _near(one: float, other: float, floor: float = 0.5) -> bool:
    return abs(one - other) <= AGREE_SHARE * max(abs(one), abs(other), floor)


@dataclass(frozen=True)
class Setup:
    """What the configuration says, for advice that fits it."""

    phases: Collection[int] = ()
    inverted: bool = False
    meter_inverted: bool = False
    witness: str = "the grid meter"


@dataclass
class Verdict:
    findings: list[Finding] = field(default_factory=list)
    undecided: bool = False
    delay_s: float | None = None
    gain: float | None = None
    phases: tuple[int, ...] = ()

    @property
    def sound(self) -> bool:
        return all(each.sound for each in self.findings)


def judge(changes: Sequence[Change], tried: Round, setup: Setup) -> Verdict:
    """Each step is judged by those of its changes that agree, or for a compressor by its only one."""
    verdict, good, by_step = Verdict(), list[Change](), dict[str, list[Change]]()
    for change in [next((c for c in changes if c.moved), changes[-1])] if tried.once else changes:
        by_step.setdefault(change.step.told, []).append(change)
    for group in by_step.values():
        if not (sure := group if tried.once else _agreed(group)):
            verdict.undecided = True
        elif not any(each.moved for each in sure) and sure[0].step.excuse:
            verdict.findings.append(finding("one_way", told=sure[0].step.told, why=sure[0].step.excuse))
        elif fault := _fault(sure, tried, setup):
            return Verdict([fault])
        else:
            seen_w = fmean(each.seen * abs(each.asked_w) for each in sure) * _direction(sure[0].step)
            verdict.findings.append(
                finding("follows", told=sure[0].step.told, witness=setup.witness, seen_w=seen_w)
            )
            good += sure
    held = tried.steps[0].command.get("mode") == BatteryMode.HOLD
    if good and held and (gives_w := -(changes[0].before.own_w or 0)) > IMPOSSIBLE_W:
        return Verdict([finding("not_held", own_w=gives_w)])
    if good:
        _measure(verdict, good, tried, setup)
    elif not verdict.undecided and len(by_step) > 1:
        return Verdict([finding("deaf", told="move either way", waited_s=tried.answer_s)])
    return verdict


def _agreed(changes: Sequence[Change]) -> Sequence[Change]:
    """Two will do, unless only the meter objects: a kettle may come with one and go with the next."""
    alike = max(([other for other in changes if each.agrees(other)] for each in changes), key=len)
    first = alike[0]
    objects = first.moved and (first.own is None or first.own > 0) and not (first.clear and first.seen > 0)
    return alike if len(alike) >= (3 if objects else 2) and 2 * len(alike) > len(changes) else ()


def _direction(step: Step) -> int:
    """In which it moves the meter from the step beside it."""
    return 1 if step.power_w > 0 else -1


def _fault(sure: Sequence[Change], tried: Round, setup: Setup) -> Finding | None:
    step, asked_w = sure[0].step, fmean(abs(each.asked_w) for each in sure)
    seen, owns = fmean(each.seen for each in sure), [each.own for each in sure if each.own is not None]
    own = fmean(owns) if owns else seen
    step_w = asked_w * _direction(step)
    facts = {"told": step.told, "asked_w": asked_w, "seen_w": seen * step_w, "own_w": own * step_w}
    if not any(each.moved for each in sure):
        if tried.exact and owns and own >= SLIGHT_SHARE and _near(owns[0], owns[-1], 0):
            return finding("command_scale", asked_w=asked_w, seen_w=own * asked_w)
        code = "idle" if tried.idle else "deaf"
        return finding(code, told=sure[0].told, waited_s=tried.answer_s, why=tried.idle)
    if backwards := _phases(sure, backwards=True) if seen * own > 0 else ():
        return finding("clamp_reversed", phases=_named(backwards))
    if abs(seen) < MOVED_SHARE / 2:
        return finding("unseen", **facts)
    if seen < 0:
        code = "command_reversed" if owns and own < 0 else _which_is_reversed(sure, tried)
        return finding(code, invert=str(not setup.meter_inverted).lower(), **facts)
    if own <= -SLIGHT_SHARE:
        return finding("reading_reversed", invert=str(not setup.inverted).lower())
    if not ALIKE[0] <= own / seen <= ALIKE[1]:
        as_told = ALIKE[0] <= own <= ALIKE[1]
        meters = as_told if tried.exact else as_told or 1 / OTHER_UNIT < own / seen < OTHER_UNIT
        return finding("meter_scale" if meters else "reading_scale", **facts)
    if tried.exact and (own > ALIKE[1] or (own < LEAST_GAIN and not step.excuse)):
        return finding("command_scale", asked_w=asked_w, seen_w=seen * asked_w)
    return None


def _which_is_reversed(sure: Sequence[Change], tried: Round) -> str:
    """The grid meter shows the opposite of the command, and the device's own meter does not."""
    levels = [level for each in sure for level in (each.before, each.after)]
    if sure[0].own is None:
        return "either_reversed"
    if not tried.both_ways:
        return "meter_reversed"
    # A battery may have both its signs wrong. What is left of the meter is the home, which only consumes.
    meter, battery = (
        all(sign * (level.grid_w + (level.own_w or 0)) - level.others_w > -IMPOSSIBLE_W for level in levels)
        for sign in (-1, 1)
    )
    return "either_reversed" if meter == battery else "meter_reversed" if meter else "command_reversed"


def _phases(sure: Sequence[Change], backwards: bool = False) -> tuple[int, ...]:
    """Those that took the device's change, or its opposite, in every change that shows them."""
    found = set[tuple[int, ...]]()
    for each in sure:
        change_w = (each.own or each.seen) * each.asked_w
        before_w, after_w = each.before.phases_w, each.after.phases_w
        shares = {p: (after_w[p] - before_w[p]) / change_w for p in PHASES if p in before_w and p in after_w}
        others = (each.after.others_w - each.before.others_w) / change_w
        # The phases of another device that made up for the step are not known.
        if ALIKE[0] <= sum(map(abs, shares.values())) <= ALIKE[1] and abs(others) < PHASE_SHARE:
            sign = -1 if backwards else 1
            found.add(tuple(p for p, share in shares.items() if sign * share > PHASE_SHARE))
    return found.pop() if len(found) == 1 else ()


def _measure(verdict: Verdict, good: Sequence[Change], tried: Round, setup: Setup) -> None:
    verdict.delay_s, verdict.phases = round(fmean(each.delay_s for each in good), 1), _phases(good)
    verdict.findings.append(finding("delay", witness=setup.witness, delay_s=verdict.delay_s))
    if verdict.phases:
        wrong = setup.phases and not set(verdict.phases) <= set(setup.phases)
        facts = {"phases": _named(verdict.phases), "listed": list(verdict.phases)}
        verdict.findings.append(finding("wrong_phases" if wrong else "phases", **facts))
    # Near an end of its charge a battery does less for a reason that passes.
    if tried.exact and (free := [each for each in good if not each.step.excuse]):
        share = fmean(each.own or each.seen for each in free)
        verdict.gain = round(share, 2) if share < FULL_GAIN else 1
        if verdict.gain < 1:
            verdict.findings.append(finding("does_less", share=share, asked_w=abs(free[0].asked_w)))


def _named(phases: Sequence[int]) -> str:
    return " and ".join(", ".join(f"L{phase}" for phase in phases).rsplit(", ", 1))
