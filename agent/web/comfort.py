"""The household's last word: what it can ask for, what is refused, and what a change costs."""

import asyncio
import re
from collections.abc import Callable
from datetime import datetime, time
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError
from typing_extensions import TypedDict

from agent.running_box import RunningBox
from agent.web.habits import Habit, habits
from agent.web.results import by_day, today_at
from agent.web.routes import route
from common.web import Body, RefusedError
from local_control.arrays import clamp
from local_control.kinds.appliance import Appliance
from local_control.kinds.device import Steered
from local_control.kinds.overrides import Hold, UserOverrides
from local_control.kinds.room_device import LIVEABLE_C, RoomDevice
from local_control.preferences.week import WallTime
from local_control.scheduling.plan import Plan, PlanFailure
from local_control.vocabulary import slot_of

HOME = "*"  # no device can have this name
OPEN_SETTINGS = {"comfort", "schedule", "hours", "ready_by", "target_soc"}
# Narrower than the configuration allows: under 40 °C bacteria thrive in a tank, and over 80 °C it scalds.
BANDS_C = {"hvac": LIVEABLE_C, "water_heater": (40, 80), "fridge": (-30, 10)}
HOLD_S, LONGEST_AWAY_S = 2 * 3600, 366 * 86_400
BACK_AT = time(12)


class DeviceComfort(TypedDict):
    name: str
    kind: str
    revision: int
    settings: dict[str, Any]
    held_c: float | None
    held_until: float | None
    done_by: float | None


class Comfort(TypedDict):
    revision: int
    paused: bool
    participating: bool | None
    away_until: str | None
    favour: str
    devices: list[DeviceComfort]
    habits: list[Habit]


class Effect(TypedDict):
    """What a change adds to the bill over the plan's 40 hours; for a pause, in a usual day."""

    revision: int
    extra_eur: float | None


class HomeChange(Body):
    revision: Annotated[
        int | None, Field(description="The one that was read. If it is outdated, nothing changes.")
    ] = None
    paused: bool | None = None
    participating: bool | None = None
    away_until: Annotated[str | None, Field(description="The local date of coming back; null ends it.")] = (
        None
    )
    favour: Literal["cost", "self_consumption", "co2"] | None = None


class DeviceChange(Body):
    revision: int | None = None
    settings: Annotated[
        dict[str, Any], Field(description="Of comfort, schedule, hours, ready_by and target_soc.")
    ]


class Nudge(Body):
    by_k: Annotated[float, Field(ge=-5, le=5, description="Warmer, or cooler, for two hours. 0 ends that.")]


class RunBy(Body):
    time: Annotated[WallTime | None, Field(description="Local, within the next 24 hours. Null runs it now.")]


def refusal_of(error: ValidationError) -> RefusedError:
    first = error.errors()[0]
    field, cause = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
    return refusal(field, cause)


def refusal(field: str, cause: str) -> RefusedError:
    codes = {
        "min_c <=": "order",
        "time of day|hours such": "time",
        "valid number|valid integer": "number",
        "is missing|required": "missing",
    }
    code = next((code for words, code in codes.items() if re.search(words, cause)), "invalid")
    return RefusedError(code, f"{field}: {cause}" if field else cause, field or None)


@route("GET", "comfort")
async def comfort(box: RunningBox) -> Comfort:
    """The household's settings, and what the box has learned about its habits."""
    gateway = box.runner.gateway
    overrides, now = gateway.overrides, gateway.clock.time or 0
    away = overrides.away_until if (overrides.away_until or 0) > now else None
    return Comfort(
        revision=overrides.revisions.get(HOME, 0),
        paused=overrides.paused,
        participating=gateway.home.participating
        if box.config.aggregator and box.config.home.participating
        else None,
        away_until=datetime.fromtimestamp(away, gateway.home.place.zone).date().isoformat() if away else None,
        favour=gateway.home.tariff.favour,
        devices=[
            DeviceComfort(
                name=device.name,
                kind=device.settings.kind,
                revision=overrides.revisions.get(device.name, 0),
                settings=device.settings.model_dump(mode="json", include=OPEN_SETTINGS),
                held_c=device.asked.held_c if device.asked.held_until > now else None,
                held_until=device.asked.held_until if device.asked.held_until > now else None,
                done_by=device.memory.done_by if isinstance(device, Appliance) else None,
            )
            for device in gateway.household.steerable
        ],
        habits=habits(gateway),
    )


@route("PATCH", "comfort")
async def change_home(box: RunningBox, body: HomeChange) -> Effect:
    """Pause everything, leave or join the programme, be away, or favour something else."""

    def changed(overrides: UserOverrides) -> UserOverrides:
        update = body.model_dump(include={"paused", "favour"}, exclude_none=True)
        if body.participating is not None:
            update["left_programme"] = not body.participating
        if "away_until" in body.model_fields_set:
            update["away_until"] = _back_at(box, body.away_until) if body.away_until else None
        return overrides.model_copy(update=update)

    return await _change(box, HOME, body.revision, changed)


@route("PATCH", "comfort/{name}")
async def change_device(box: RunningBox, name: str, body: DeviceChange) -> Effect:
    """A device's band, weekly schedule, hours, or when and how full the car must be."""

    def changed(overrides: UserOverrides) -> UserOverrides:
        now, given = _device(box, name).settings, dict(body.settings)
        if unknown := given.keys() - (OPEN_SETTINGS & type(now).model_fields.keys()):
            raise RefusedError(
                "invalid", f"{min(unknown)}: a {now.kind} has no such setting here", min(unknown)
            )
        if isinstance(band := given.get("comfort"), dict):
            given["comfort"] = _checked_band(now.kind, now.model_dump()["comfort"], band)
        try:
            plain = now.changed(given).model_dump(mode="json", include=set(given))
        except ValidationError as error:
            raise refusal_of(error) from None
        return overrides.model_copy(
            update={"settings": overrides.settings | {name: overrides.settings.get(name, {}) | plain}}
        )

    return await _change(box, name, body.revision, changed)


@route("POST", "comfort/{name}/nudge")
async def nudge(box: RunningBox, name: str, body: Nudge) -> Effect:
    """Make a room warmer or cooler now."""

    def changed(overrides: UserOverrides) -> UserOverrides:
        if not isinstance(room := _device(box, name), RoomDevice):
            raise RefusedError("unknown", f"{name} heats or cools no room", status=404)
        holds = {other: hold for other, hold in overrides.holds.items() if other != name}
        if body.by_k:
            held = room.asked.held_until > room.time
            from_c = (
                room.asked.held_c if held else room.sign * (room.level if room.room_known else room.preferred)
            )
            celsius = clamp(round(2 * (from_c + body.by_k)) / 2, LIVEABLE_C[0] + 1, LIVEABLE_C[1] - 1)
            holds[name] = Hold(celsius=celsius, until=room.time + HOLD_S)
            if not held:
                room.prefer(celsius)
            room.memory.hands_off_until = 0
        return overrides.model_copy(update={"holds": holds})

    return await _change(box, None, None, changed)


@route("POST", "comfort/{name}/run")
async def run_by(box: RunningBox, name: str, body: RunBy) -> Effect:
    """Have an appliance, which is loaded and started, done by a time."""

    def changed(overrides: UserOverrides) -> UserOverrides:
        if not isinstance(machine := _device(box, name), Appliance):
            raise RefusedError("unknown", f"{name} is no appliance", status=404)
        earliest = machine.time + machine.settings.duration_s
        done_by = earliest if body.time is None else box.config.home.place.next_at(machine.time, body.time)
        if done_by < earliest:
            raise RefusedError("too_soon", "time: its run takes longer than that", "time", [earliest])
        machine.run_by(done_by)
        return overrides

    return await _change(box, None, None, changed)


@route("DELETE", "habits")
async def forget_habits(box: RunningBox) -> Effect:
    """Forget what was learned about the people."""
    since = slot_of(box.runner.gateway.clock.time or 0) + 1
    return await _change(
        box, None, None, lambda overrides: overrides.model_copy(update={"habits_since": since})
    )


def _device(box: RunningBox, name: str) -> Steered[Any]:
    for device in box.runner.gateway.household.steerable:
        if device.name == name:
            return device
    raise RefusedError("unknown", f"no device that the box steers is named {name!r:.70}", status=404)


def _checked_band(kind: str, before: dict[str, float], given: dict[str, Any]) -> dict[str, Any]:
    low_c, high_c = BANDS_C[kind]
    for key, celsius in given.items():
        if isinstance(celsius, int | float) and celsius != before.get(key) and not low_c <= celsius <= high_c:
            code = "unsafe" if kind == "water_heater" else "range"
            raise RefusedError(
                code,
                f"comfort.{key}: must lie between {low_c} and {high_c} °C",
                f"comfort.{key}",
                [low_c, high_c],
            )
    return before | given


def _back_at(box: RunningBox, text: str) -> float:
    gateway = box.runner.gateway
    try:
        back = datetime.combine(
            datetime.strptime(text + "Z", "%Y-%m-%d%z"), BACK_AT, gateway.home.place.zone
        ).timestamp()
    except (ValueError, OverflowError):
        raise RefusedError("date", "away_until: must be a date such as 2026-08-15", "away_until") from None
    if not 0 < back - (gateway.clock.time or 0) <= LONGEST_AWAY_S:
        raise RefusedError("past", "away_until: must lie in the coming year", "away_until")
    return back


async def _change(
    box: RunningBox, part: str | None, read: int | None, changed: Callable[[UserOverrides], UserOverrides]
) -> Effect:
    async with box.changing:
        runner, gateway = box.runner, box.runner.gateway
        before, without = gateway.overrides, gateway.plan_request()
        revision = before.revisions.get(part or "", 0)
        if read not in (None, revision):
            raise RefusedError("conflict", "somebody else has changed this since it was read", status=409)
        overrides = changed(before)
        revisions = overrides.revisions | ({part: revision + 1} if part else {})
        gateway.wish(overrides.model_copy(update={"revisions": revisions}))
        await runner.carry_out()
        if overrides.paused or before.paused:
            extra_eur: float | None = (overrides.paused - before.paused) * await _saved_a_day(box)
        else:
            bills = [
                _bill_eur(box, await runner.try_plan(request))
                for request in (without, gateway.plan_request())
            ]
            extra_eur = None if bills[0] is None or bills[1] is None else bills[1] - bills[0]
    return Effect(revision=revision + 1, extra_eur=None if extra_eur is None else round(extra_eur, 2))


async def _saved_a_day(box: RunningBox) -> float:
    week = await asyncio.to_thread(by_day, box.store.path.parent, box.config.home, today_at(box), 7)
    return week["total"]["saved_eur"] / len(week["parts"]) if week["total"] else 0


def _bill_eur(box: RunningBox, plan: Plan | PlanFailure) -> float | None:
    if isinstance(plan, PlanFailure):
        return None
    grid_w = plan.rest.mean_w + plan.solution.unrounded_w
    return float(
        box.config.home.tariff.energy_eur(grid_w, plan.rates.buy_eur_kwh, plan.rates.sell_eur_kwh)[1:].sum()
    )
