"""The real core runs the same period, knowing only the past and the prices that were published."""

from dataclasses import dataclass, replace
from datetime import time as wall_time
from itertools import pairwise
from typing import Any

import numpy as np

from local_control.arrays import Array, clamp
from local_control.gateway import Gateway
from local_control.kinds import KINDS
from local_control.kinds.home import Home
from local_control.kinds.settings import DeviceSettings
from local_control.messages import Prices
from local_control.scheduling.plan import Plan, make_plan
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY, slot_of, utc
from simulator.parallel import each
from simulator.value.methods import Case
from simulator.value.stores import Store

FIRST_LOOK_S = 10  # into a slot, when the meter shows its load
PLAN_SLOTS, LEARN_SLOTS = 4, 2 * SLOTS_PER_DAY
PART_SLOTS, WATCHED_SLOTS = 61 * SLOTS_PER_DAY, 14 * SLOTS_PER_DAY
PUBLISHED_AT = wall_time(13)


@dataclass(frozen=True)
class Replay:
    home: Home
    case: Case
    first: int  # slot
    buy: Array
    sell: Array
    outdoor_c: Array


@dataclass(frozen=True)
class Replayed:
    grid_kw: Array  # with what the stores were left short of, so that nothing is borrowed
    reserve_kw: Array  # up and down, as it was offered
    outside_band_kh: float


class _Device:
    def __init__(self, store: Store, settings: Any, index: int) -> None:
        self.store, self._settings, self._told = store, settings, dict[str, float]()
        self.level_kwh = float(store.usual[1][index - 1]) if index else 0.0

    def obey(self, command: Any) -> None:
        self._told = command

    def step(self, index: int, hours: float) -> float:
        store, most_kw = self.store, float(self.store.charge_kw[index])
        level = self.level_kwh * store.keep ** (hours / SLOT_H) - store.drain_kwh[index] * hours / SLOT_H
        own_kw = -level / store.efficiency / hours
        asked_kw = (
            self._told.get("power_w", 1000 * own_kw) / 1000
            if "on" not in self._told
            else most_kw * self._told["on"]
        )
        if store.kind == "battery" and "power_w" not in self._told:
            asked_kw = 0
        top_kwh = np.inf if store.kind == "hvac" else store.high_kwh[index]
        full_kw, empty_kw = (
            (top_kwh - level) / store.efficiency / hours,
            (store.low_kwh[index] - level) * store.efficiency / hours,
        )
        power_kw = clamp(asked_kw, clamp(empty_kw, -store.discharge_kw[index], 0), clamp(full_kw, 0, most_kw))
        self.level_kwh = level + power_kw * hours * (
            store.efficiency if power_kw > 0 else 1 / store.efficiency
        )
        return float(power_kw)

    def readings(self, index: int, power_kw: float) -> dict[str, dict[str, float]]:
        store, settings, own = self.store, self._settings, {"power_w": 1000 * power_kw}
        units = float(self.level_kwh / store.per_unit_kwh)
        if store.kind == "hvac":
            return {
                store.name: own,
                settings.room: {"temperature_c": settings.comfort.preferred_c + settings.sign * units},
            }
        if store.kind == "water_heater":
            return {store.name: own | {"temperature_c": settings.comfort.preferred_c + units}}
        if store.kind == "battery":
            return {store.name: own | {"soc": settings.min_soc + units}}
        here = bool(store.charge_kw[index])
        return {
            store.name: own | {"connected": here} | ({"soc": settings.target_soc + units} if here else {})
        }


def _as_replayed(home: Home, case: Case) -> Home:
    """Only what is valued, with the sensors for it."""

    def bare(kind: str) -> DeviceSettings:
        return KINDS[kind].SETTINGS.model_validate({"kind": kind})

    devices = {" grid": bare("grid_meter"), " outside": bare("outdoor_sensor")}
    for store in case.stores:
        device = home.devices[store.name].changed({"hours": None})
        if store.kind == "hvac":
            plain = {
                "room": f"{store.name}/room",
                "control": "power",
                "schedule": (),
                "away": None,
                "neighbour": None,
            }
            device, devices[f"{store.name}/room"] = device.changed(plain), bare("room_sensor")
        devices[store.name] = (
            device.changed({"ready_by": "07:00"}) if getattr(device, "ready_by", "") is None else device
        )
    return replace(home, devices=devices, participating=True)


def _prices(replay: Replay, index: int) -> Prices:
    """All that is published by then: today's, and from 13:00 tomorrow's."""
    place, time = replay.home.place, (replay.first + index) * SLOT_S
    known_until = place.next_at(place.next_at(time, PUBLISHED_AT), wall_time(0))
    part = slice(index, slot_of(known_until) - replay.first)
    return Prices(
        type="prices",
        id="p",
        start=utc(time),
        step_s=SLOT_S,
        buy_eur_kwh=replay.buy[part].clip(-100, 100).tolist(),
        sell_eur_kwh=replay.sell[part].clip(-100, 100).tolist(),
    )


def _part(replay: Replay, start: int, end: int) -> tuple[Array, Array, float]:
    """A box that has watched the two weeks before, if the file has them."""
    home, case, began = _as_replayed(replay.home, replay.case), replay.case, max(start - WATCHED_SLOTS, 0)
    gateway, devices = Gateway(home), {s.name: _Device(s, home.devices[s.name], began) for s in case.stores}
    (grid_kw, reserve_kw), outside_kh, news_at = np.zeros((2, end - began)), 0.0, 0.0
    for index in range(began, end):
        time, plan = (replay.first + index) * SLOT_S, None
        if time >= news_at:
            gateway.tell(_prices(replay, index), time)
            news_at = home.place.next_at(time, PUBLISHED_AT)
        for after_s, seconds in (FIRST_LOOK_S, FIRST_LOOK_S), (SLOT_S, SLOT_S - FIRST_LOOK_S):
            powers_kw = {name: device.step(index, seconds / 3600) for name, device in devices.items()}
            total_kw = case.rest_kw[index] + sum(powers_kw.values())
            grid_kw[index - began] += total_kw * seconds / SLOT_S
            readings = {
                " grid": {"power_w": float(1000 * total_kw)},
                " outside": {"temperature_c": float(replay.outdoor_c[index])},
            }
            for name, device in devices.items():
                readings |= device.readings(index, powers_kw[name])
            commands = gateway.react(time + after_s, readings, ()).commands
            if after_s == FIRST_LOOK_S and index >= start and (index - start) % PLAN_SLOTS == 0:
                plan = make_plan(replace(gateway.plan_request(), learn=(index - start) % LEARN_SLOTS == 0))
                commands |= gateway.react(time + after_s, {}, (), plan).commands
            for name, command in commands.items():
                devices[name].obey(command)
        if isinstance(plan, Plan):
            ahead = reserve_kw[index - began + 1 :][:PLAN_SLOTS]
            ahead[:] = (plan.promise.max_w - plan.promise.min_w)[1 : 1 + len(ahead)] / 1000
        rooms = [d for d in devices.values() if d.store.kind == "hvac" and index >= start]
        outside_kh += sum(
            max(d.store.bounds_kwh[0][index] - d.level_kwh, 0) / d.store.per_unit_kwh * SLOT_H for d in rooms
        )
    last_day = grid_kw[start - began :][-SLOTS_PER_DAY:]
    last_day += (
        sum(max(d.store.usual[1][end - 1] - d.level_kwh, 0) / d.store.efficiency for d in devices.values())
        / SLOT_H
        / len(last_day)
    )
    return grid_kw[start - began :], reserve_kw[start - began :], float(outside_kh)


def replayed(replay: Replay) -> Replayed:
    """In parts of two months, so that every core can help."""
    count = len(replay.case.rest_kw)
    edges = np.linspace(0, count, -(-count // PART_SLOTS) + 1).astype(int).tolist()
    grid_kw, reserve_kw, outside_kh = zip(
        *each(_part, [(replay, *part) for part in pairwise(edges)], "replay"), strict=True
    )
    return Replayed(np.concatenate(grid_kw), np.concatenate(reserve_kw), sum(outside_kh))
