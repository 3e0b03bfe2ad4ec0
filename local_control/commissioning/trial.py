"""The installer's test: a small step each way, seen at the grid meter, and then the release."""

from collections.abc import Callable, Generator
from typing import Literal

from local_control.commissioning.findings import Finding, finding
from local_control.commissioning.judgement import Change, Setup, Verdict, judge
from local_control.commissioning.steps import LEAST_STEP_W, NotTriableError, Round, Situation, Step, round_for
from local_control.commissioning.watch import Level, Values, Watch
from local_control.kinds import KINDS
from local_control.kinds.home import Home
from local_control.learning.response import SLOWEST_S
from local_control.vocabulary import RELEASE, DeviceCommand

MOST_ROUNDS = 3
READINGS_S = 90  # for the devices' first readings; a charger may take that long to call
SILENT_S = 2 * SLOWEST_S
STEADY_SHARE, STEADY_W = 0.25, 30
BEYOND_W = 100  # a meter that hovers about a limit of nothing is not beyond it

Stage = Literal["waiting", "resting", "stepping", "releasing"]
Course = Generator[DeviceCommand | None, None, None]


class _EndedError(Exception):
    def __init__(self, code: str, **facts: object) -> None:
        self.finding = finding(code, **facts)


class Trial:
    """Call `step` every second or so until there is a `verdict`, and then release the device.

    `calm_s` is how long devices that were just released may still move, and `since_s` how long this one is
    known not to have switched.
    """

    def __init__(self, home: Home, name: str, setup: Setup, calm_s: float = 0, since_s: float = 0) -> None:
        self._name, self._settings, self._setup = name, home.devices[name], setup
        self._watch, self._time = Watch(home, name), 0.0
        self._values: Values = {}
        self._pressing_w = 0.0  # how far the step in force should have moved the meter from its rest
        self._course = self._run(calm_s, since_s)
        self.stage: Stage = "waiting"
        self.changes: list[Change] = []
        self.verdict: Verdict | None = None

    @property
    def witness(self) -> str:
        """The device whose new `power_w` makes a step `fresh`."""
        return self._watch.witness

    def step(self, time: float, values: Values, fresh: bool) -> DeviceCommand | None:
        self._time, self._values = time, values
        if fresh and "power_w" in values[self.witness]:
            self._watch.hear(time, values)
        try:
            if self.stage in ("resting", "stepping"):
                self._guard()
            return next(self._course, None)
        except _EndedError as ended:
            self.end(ended.finding)
            return None

    def end(self, why: Finding) -> None:
        self._course.close()
        self.verdict = Verdict([why])

    def _guard(self) -> None:
        if self._time - self._watch.samples[-1].time > SILENT_S:
            raise _EndedError("no_meter")
        fall_w, rise_w = self._room_w
        if (self._pressing_w > 0 and rise_w < -BEYOND_W) or (self._pressing_w < 0 and fall_w > BEYOND_W):
            raise _EndedError("limit", step_w=abs(self._pressing_w))

    @property
    def _room_w(self) -> tuple[float, float]:
        return self._watch.room_w(len(self._setup.phases) or 1)

    def _until(self, done: Callable[[], object], most_s: float) -> Course:
        start = self._time
        while not done() and self._time - start < most_s:
            yield None

    def _run(self, calm_s: float, since_s: float) -> Course:
        watch, start = self._watch, self._time
        yield from self._until(lambda: watch.samples and all(self._values.values()), READINGS_S)
        if not watch.samples or (watch.meter is None and self._settings.kind == "battery"):
            raise _EndedError("no_meter")
        self.stage = "resting"
        tried = yield from self._rest(max(start + calm_s, self._time), start - since_s)
        rest, self.stage = watch.level(), "stepping"
        verdict = yield from self._rounds(tried)
        if verdict.undecided and verdict.sound:
            raise _EndedError("noisy")
        if verdict.sound:
            self.stage, self._pressing_w = "releasing", 0
            yield from self._release(tried, rest)
            if self._settings.kind == "battery":
                verdict.findings.append(finding("charge", soc=self._values[self._name].get("soc", 0)))
        self.verdict = verdict

    def _round(self) -> Round:
        settings, own = self._settings, self._values[self._name]
        if (name := KINDS[settings.kind].ESSENTIAL) and name in own:
            sound = settings.quantities()[name]
            if not sound.low <= own[name] <= sound.high:
                raise _EndedError("reading_range", name=name, low=sound.low, high=sound.high)
        room_c = self._values.get(getattr(settings, "room", None) or "", {}).get("temperature_c")
        return round_for(settings, Situation(own, room_c, self._room_w))

    def _rest(self, calm_at: float, since: float) -> Generator[None, None, Round]:
        """Until all is steady, and a compressor has had its shortest run or rest as it then is."""
        first = None
        while True:
            calm = self._watch.steady(calm_at, LEAST_STEP_W) or self._time > calm_at + SLOWEST_S
            try:
                tried = self._round()
            except NotTriableError as why:
                if calm:
                    raise _EndedError("not_triable", why=why) from None
                since = self._time
            else:
                since = self._time if first not in (None, tried.steps[0].told) else since
                if calm and self._time - since >= (tried.waits_s or 0):
                    return tried
                first = tried.steps[0].told
            yield None

    def _rounds(self, tried: Round) -> Generator[DeviceCommand | None, None, Verdict]:
        verdict, before = Verdict(undecided=True), None
        for _ in range(1 if tried.once else MOST_ROUNDS):
            for step in tried.steps:
                if step is before:
                    continue
                change = yield from self._make(step, before, tried)
                if before or tried.once:
                    self.changes.append(change)
                    verdict = judge(self.changes, tried, self._setup)
                before = step
                if change.moved if tried.once else not verdict.sound:
                    return verdict
            if not verdict.undecided:
                break
        return verdict

    def _make(
        self, step: Step, before: Step | None, tried: Round
    ) -> Generator[DeviceCommand | None, None, Change]:
        watch, start, level = self._watch, self._time, self._watch.level()
        asked_w = step.power_w - (before.power_w if before else tried.rest_w)
        fall_w, rise_w = self._room_w
        if min(fall_w, 0) - BEYOND_W > asked_w or asked_w > max(rise_w, 0) + BEYOND_W:
            raise _EndedError("no_room", step_w=abs(asked_w))
        self._pressing_w = step.power_w - tried.rest_w
        outer = max(step, before or step, key=lambda each: abs(each.power_w))
        within_w = max(STEADY_SHARE * abs(asked_w), STEADY_W)
        there = before is None and not tried.once and abs(asked_w) < LEAST_STEP_W
        asked_w = asked_w or 1
        yield step.command

        def change() -> Change:
            return Change(step.told, outer, asked_w, level, watch.level(), 0)

        def arrived() -> bool:
            if there:
                return watch.steady(start, LEAST_STEP_W)
            # Meters that differ may only be late, each by its own time.
            late = change().moved and not tried.once and self._time - start > 1.5 * SLOWEST_S
            return watch.steady(start, within_w) and (change().clear or late)

        yield from self._until(arrived, tried.answer_s)
        made = change()._replace(delay_s=watch.delay_s(start, level, watch.level()))
        if made.moved and not there:
            yield from self._until(lambda: self._time - start >= made.delay_s + step.stays_s, step.stays_s)
        return made

    def _release(self, tried: Round, rest: Level) -> Course:
        """It must be seen to leave its last step, if it was elsewhere by itself before."""
        held, start = self._watch.level(), self._time
        yield RELEASE

        def apart_w(level: Level) -> float:
            if level.own_w is None or held.own_w is None:
                return abs(level.seen_w - held.seen_w)
            return abs(level.own_w - held.own_w)

        if tried.returns and (away_w := apart_w(rest)) >= min(
            LEAST_STEP_W, abs(self.changes[-1].asked_w) / 2
        ):
            least_w = min(away_w, abs(self.changes[-1].asked_w)) / 3
            yield from self._until(lambda: apart_w(self._watch.samples[-1]) > least_w, tried.answer_s)
            if apart_w(self._watch.samples[-1]) <= least_w:
                raise _EndedError("stuck", waited_s=self._time - start)
