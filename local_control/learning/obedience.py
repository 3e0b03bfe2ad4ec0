"""Learns a device's response by holding its own meter against what it was asked for."""

from local_control.arrays import clamp
from local_control.learning.response import SAME_STATE, Response
from local_control.sensing.trail import Trail

DEAF_AFTER_S = 900
TOLERANCE_SHARE = 0.05  # of what is asked
ASTRAY_SHARE = 0.15  # its own meter may be on the other side of its inverter, or the voltage high
LEAST_GAIN, SAME_GAIN = 0.4, 0.02


class Obedience:
    """Judges each reading by all that was asked within `answer_s` before it, since its age is not known."""

    def __init__(self, answer_s: float, tolerance_share: float = TOLERANCE_SHARE) -> None:
        self._answer_s, self._tolerance_share = answer_s, tolerance_share
        self._asked: Trail | None = None
        self._asked_since = 0.0
        self._challenged = False  # it was asked for something other than it was doing
        self._first_short: tuple[float, float, float] | None = None  # asked, done, and at what state
        self._wayward_s = 0.0
        self.wayward = False  # it does more than it was asked, or the opposite
        self.short = False

    @property
    def listening(self) -> bool:
        return self._asked is not None

    def ask(self, time: float, asked_w: float | None, doing_w: float, noise_w: float) -> None:
        """`asked_w` is what its own meter should come to show. None hands it back to its own control."""
        if asked_w is None:
            self._asked, self.wayward, self.short, self._challenged = None, False, False, False
            return
        if self._asked is None:
            self._asked, self._asked_since = Trail(asked_w), time
        self._asked.add(time, asked_w)
        self._challenged = abs(asked_w - doing_w) > 2 * noise_w + self._tolerance_share * abs(asked_w) or (
            self._challenged and abs(asked_w - doing_w) > noise_w
        )

    def judge(
        self,
        response: Response,
        time: float,
        over_s: float,
        power_w: float,
        noise_w: float,
        state: float | None,
    ) -> Response:
        """`power_w` is the mean over the last `over_s`. With no `state`, taking less is its own business."""
        if self._asked is None:
            return response
        if self._challenged and abs(power_w - self._asked.last_w) <= self._tolerance_w(power_w, noise_w):
            response, self._challenged = response.changed(proven=True, deaf=False), False
        sign = 1 if power_w > 0 else -1
        if state is not None:
            response = response.managed(sign, state, abs(power_w) - 2 * noise_w)
        start = time - over_s - self._answer_s
        if start < self._asked_since:
            return response
        asked_w = clamp(power_w, *self._asked.span_w(start, time))
        missed = abs(power_w - asked_w) > self._tolerance_w(asked_w, noise_w)
        self.short = missed and min(asked_w, 0) - noise_w <= power_w <= max(asked_w, 0) + noise_w
        far = abs(power_w - asked_w) > max(3 * noise_w, ASTRAY_SHARE * abs(asked_w))
        self.wayward = far and not self.short
        if missed and not self.short and response.gain < 1:
            return response.changed(gain=1)
        self._wayward_s = max(self._wayward_s + over_s * (1 if self.wayward else -0.5), 0)
        if self._wayward_s >= DEAF_AFTER_S:
            response, self._wayward_s = response.changed(deaf=True), 0
        if self.short and state is not None:
            response = self._learn(response, time, asked_w, power_w, noise_w, state)
        return response

    def _tolerance_w(self, asked_w: float, noise_w: float) -> float:
        return max(noise_w, self._tolerance_share * abs(asked_w))

    def _learn(
        self, response: Response, time: float, asked_w: float, power_w: float, noise_w: float, state: float
    ) -> Response:
        """The same share of two different requests is a gain; anything else is a limit."""
        sign, share = 1 if asked_w > 0 else -1, power_w / asked_w
        if self._first_short is None or abs(state - self._first_short[2]) > SAME_STATE:
            self._first_short = asked_w, power_w, state
        first_asked_w, first_w, _ = self._first_short
        gain = response.gain * share
        if (
            abs(share - first_w / first_asked_w) < SAME_GAIN
            and abs(asked_w / first_asked_w - 1) > 0.2
            and gain >= LEAST_GAIN
        ):
            self._asked_since, self._first_short = time, None
            return response.changed(gain=round(gain, 3), taking=(), giving=(), proven=True)
        return response.fell_short(sign, state, abs(power_w), time, noise_w)
