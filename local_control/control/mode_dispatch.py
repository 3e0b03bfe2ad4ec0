"""The dispatcher of a home in which a device takes modes, or may be told only a few things a day.

A device that takes modes keeps to the mode of the plan. For an activation it goes first, into a mode that
delivers enough, and comes back when the rest of the window then gives the right mean.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from local_control.arrays import clamp
from local_control.control.dispatch import Dispatcher
from local_control.control.guard import NEAR_W, REST_S, Limit
from local_control.control.switching import Window
from local_control.control.target import ZERO_W, Target
from local_control.kinds.device import Steered
from local_control.models.modes import CHARGE, HOLD, Modes
from local_control.models.power_range import PowerRange
from local_control.vocabulary import SLOT_S

DWELL_S = 45  # for the meters to show what a mode does
ROOM_MEMORY_S = 1800
# Of an activation's tolerance: the shortfall that is worth a change, the excess, and that after a late start.
SHORT_SHARE, EXCESS_SHARE, LATE_EXCESS_SHARE = 0.25, 0.5, 1.5


class ModeDispatcher(Dispatcher):
    def __init__(self, gateway_id: str, fuse_w: float) -> None:
        super().__init__(gateway_id, fuse_w)
        self._followers: dict[str, Steered[Any]] = {}
        self._modes: dict[str, Modes] = {}  # what each can do in the window
        self._cuts: dict[str, tuple[float, int]] = {}  # when the guard last held it back, and to which mode
        self._wanted_mean_w = self._others_w = 0.0
        self._goes_on = False  # the activation began in an earlier slot

    def share(
        self,
        time: float,
        target: Target,
        answer_w: float,
        devices: Sequence[Steered[Any]],
        planned_w: Mapping[str, float],
        forecast_rest_w: float,
        limits: Sequence[Limit] = (),
    ) -> dict[str, float]:
        self._followers = {device.name: device for device in devices if device.BY_MODE}
        for device in self._followers.values():
            self._note_room(device, limits)
        if target != self.target:
            self._goes_on = bool(self.target and self.target.services == target.services)
        powers_w = super().share(time, target, answer_w, devices, planned_w, forecast_rest_w, limits)
        before_w = self._others_w
        self._others_w = sum(w for name, w in self.effects_w.items() if name not in self._followers)
        for name, device in self._followers.items():
            # In a mode that stays, its own meter says what it does, but for its answer to the others.
            if device.told_w is not None and (modes := device.power_range(self._step_s).modes):
                then_w, now_w = (
                    modes.power_w(modes.mode, self._quick_w + w) for w in (before_w, self._others_w)
                )
                stays = device.chosen_mode == modes.mode
                self.effects_w[name] = device.trail.last_w + now_w - then_w if stays else powers_w[name]
        return powers_w

    def _note_room(self, device: Steered[Any], limits: Sequence[Limit]) -> None:
        """The plan knows the meter's total alone, so it is told what the phases usually leave."""
        shares = ((limit, limit.shares.get(device.name, (1, 1))[1]) for limit in limits if limit.fuse)
        rooms_w = [(each.high_w - each.rest_w) / share for each, share in shares if share and not each.blind]
        if math.isfinite(room_w := min(rooms_w, default=math.inf)):
            usual_w = device.room_w if math.isfinite(device.room_w) else room_w
            device.room_w = usual_w + (room_w - usual_w) * -math.expm1(-self._step_s / ROOM_MEMORY_S)

    def _allot(
        self,
        window: Window,
        wanted_w: float,
        devices: Sequence[Steered[Any]],
        ranges: dict[str, PowerRange],
        planned_w: dict[str, float],
    ) -> float:
        target, others_w = window.target, self._slow_w
        for device in (device for device in devices if device.name not in self._followers):
            whole = ranges[device.name]
            others_w += (kept_w := clamp(planned_w[device.name], whole.low_w, whole.high_w))
            if device.settings.changes_per_day and not target.direction:  # a mere baseline is not worth one
                ranges[device.name] = replace(whole, low_w=kept_w, high_w=kept_w)
        for name, device in self._followers.items():
            modes = self._modes[name] = self._open(window, device, ranges[name], others_w)
            planned_w[name] = modes.power_w(_planned(device, modes), others_w)
            if not target.direction:
                modes = replace(modes, allowed=(_planned(device, modes),))
            power_w, wanted_w = _part_w(modes, others_w, wanted_w, target)
            ranges[name], others_w = replace(ranges[name], low_w=power_w, high_w=power_w), others_w + power_w
        self._wanted_mean_w = super()._allot(window, wanted_w, devices, ranges, planned_w)
        return self._wanted_mean_w

    def _open(self, window: Window, device: Steered[Any], whole: PowerRange, others_w: float) -> Modes:
        """Less the modes that the guard has just refused, or would refuse to an activation."""
        assert whole.modes
        since, highest = self._cuts.get(device.name, (-math.inf, CHARGE))
        if abs(window.time - since) >= (SLOT_S if device.settings.changes_per_day else REST_S):
            highest = CHARGE
        too_much = others_w + whole.modes.take_w > window.target.limits_w[1]
        if too_much and CHARGE not in (whole.modes.mode, device.planned_mode):
            highest = min(highest, HOLD)
        return replace(whole.modes, allowed=tuple(mode for mode in whole.modes.allowed if mode <= highest))

    def _slow_powers_w(
        self,
        window: Window,
        answer_w: float,
        ranges: Mapping[str, PowerRange],
        now: Mapping[str, PowerRange],
        planned_w: Mapping[str, float],
    ) -> dict[str, float]:
        others = {name: whole for name, whole in ranges.items() if name not in self._followers}
        powers_w = super()._slow_powers_w(window, answer_w, others, now, planned_w)
        others_w = self._slow_w + sum(self.expected_w[name] for name in others)
        for name, device in self._followers.items():
            modes, mode = self._modes[name], _planned(device, self._modes[name])
            means_w = {each: modes.power_w(each, others_w) for each in modes.allowed}
            mean_w = means_w[mode]
            if window.target.direction:
                mean_w = clamp(self._wanted_mean_w - others_w, min(means_w.values()), max(means_w.values()))
                waits = self._goes_on and device.settings.changes_per_day is not None
                mode = _timed(window, modes, means_w, mean_w, mode, waits)
            device.chosen_mode, self.expected_w[name], others_w = mode, mean_w, others_w + mean_w
        return powers_w

    def _guarded(
        self,
        time: float,
        target: Target,
        wanted_w: float,
        slow_w: Mapping[str, float],
        devices: Sequence[Steered[Any]],
        now: Mapping[str, PowerRange],
        limits: Sequence[Limit],
    ) -> dict[str, float]:
        """What a mode gives depends on the others, so if the guard cuts those it must look again."""
        kept_w, now = {**self.expected_w, **slow_w}, dict(now)
        others = [device for device in devices if device.name not in self._followers]
        for _ in range(2):
            others_w = self._quick_w + sum(d.effect_w(kept_w[d.name], now[d.name]) for d in others)
            wishes_w = dict(slow_w)
            for name, device in self._followers.items():
                now[name] = _with_levels(now[name], device, others_w)
                wishes_w[name] = now[name].levels_w[0]
                others_w += wishes_w[name]
            before_w, kept_w = (
                kept_w,
                super()._guarded(time, target, wanted_w, wishes_w, devices, now, limits),
            )
            if all(abs(kept_w[device.name] - before_w[device.name]) < NEAR_W for device in others):
                break
        for name, device in self._followers.items():
            if kept_w[name] != wishes_w[name]:
                device.chosen_mode = _retreat(now[name], device)[now[name].levels_w.index(kept_w[name])]
                self._cuts[name], self.expected_w[name] = (time, device.chosen_mode), kept_w[name]
        return kept_w


def _planned(device: Steered[Any], modes: Modes) -> int:
    return max(mode for mode in modes.allowed if mode <= device.planned_mode)


def _retreat(now: PowerRange, device: Steered[Any]) -> list[int]:
    """The mode that it is to have, and those that the guard may take it back to."""
    assert now.modes
    return [mode for mode in reversed(now.modes.allowed) if mode <= device.chosen_mode]


def _with_levels(now: PowerRange, device: Steered[Any], others_w: float) -> PowerRange:
    assert now.modes
    levels_w = [now.modes.power_w(mode, others_w) for mode in _retreat(now, device)]
    if now.modes.mode == device.chosen_mode == CHARGE:
        levels_w[0] = max(levels_w[0], device.steered_w)
    return replace(now, levels_w=tuple(levels_w))


def _part_w(modes: Modes, others_w: float, wanted_w: float, target: Target) -> tuple[float, float]:
    """Its part of what the meter is to show, and what that can then be.

    The other devices do the rest. To take the meter across zero they must first outdo whatever it would make
    up for, which only an activation is worth.
    """
    reach_w = [modes.power_w(mode, others_w) for mode in modes.allowed]
    power_w = clamp(wanted_w - others_w, min(reach_w), max(reach_w))
    side, meter_w = 1 if wanted_w > others_w + power_w else -1, others_w + power_w
    if abs(wanted_w - meter_w) < ZERO_W or side * wanted_w <= 0 or side * meter_w > 0:
        return power_w, wanted_w
    beyond_w = side * max(side * modes.power_w(mode, side * math.inf) for mode in modes.allowed)
    if side * (power_w - beyond_w) < NEAR_W:
        return power_w, wanted_w
    return (beyond_w, wanted_w) if target.direction and side * target.reference_w > ZERO_W else (power_w, 0)


def _timed(
    window: Window, modes: Modes, means_w: Mapping[int, float], mean_w: float, planned: int, waits: bool
) -> int:
    """The mode for now, such that the rest of the window comes to `mean_w`.

    If it `waits`, it delivers last and not first. That runs on into the next slot, and so halves the changes.
    """
    side, mode = window.target.direction, modes.mode
    excess_ws = {each: side * (power_w - mean_w) * window.left_s for each, power_w in means_w.items()}
    enough_ws = -SHORT_SHARE * window.tolerance_ws
    if mode in excess_ws and modes.since_s < min(DWELL_S, window.time - window.began):
        return mode
    if excess_ws.get(mode, -math.inf) < enough_ws:
        enough = [each for each in excess_ws if excess_ws[each] >= enough_ws]
        go = planned if planned in enough else min(enough, key=excess_ws.__getitem__)
        if waits and mode in excess_ws:
            slack_s = window.left_s * excess_ws[go] / (excess_ws[go] - excess_ws[mode])
            return mode if slack_s > window.step_s / 2 else go
        return go
    # It comes back to the planned mode if that will do, which spares a change when the activation ends.
    lesser = [each for each in excess_ws if excess_ws[each] < excess_ws[mode] - 1]
    back = planned if planned in lesser else min(lesser, key=excess_ws.__getitem__, default=mode)
    step_ws = (excess_ws[mode] - excess_ws[back]) / window.left_s * window.step_s
    has_waited = waits and modes.since_s < window.time - window.began
    worth_ws = (LATE_EXCESS_SHARE if has_waited else EXCESS_SHARE) * window.tolerance_ws
    due = excess_ws[back] >= -step_ws / 2 and excess_ws[mode] > worth_ws
    return back if due else mode
