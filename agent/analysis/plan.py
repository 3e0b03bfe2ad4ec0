"""The plan that the box would make now, from what it has stored. No device is touched."""

from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np

from agent.files.prices import Price, by_slot
from common.errors import AgentError, BadInputError
from local_control.gateway import Gateway
from local_control.journal import Saved
from local_control.kinds.home import Home
from local_control.learning.inputs import HORIZON
from local_control.messages import Prices
from local_control.preferences.comfort import Comfort
from local_control.preferences.price_weather import BUY
from local_control.scheduling.reasons import runs
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY, Value, iso, slot_of, utc

RECENT_SLOTS = 8
ASSUMED_SOC = 0.5
WHY = {
    "service": "the cooperative asked for it",
    "solar": "the sun gives more than the house uses",
    "cheap": "power is cheap",
    "needed": "it cannot wait: needed for {purpose}",
    "own_use": "it supplies the house, as buying is dear",
    "selling": "selling pays well",
    "holding_back": "it is held back, because of {purpose}",
}


def make(home: Home, saved: Saved, time: float, market: list[Price]) -> dict[str, Any]:
    gateway = Gateway(home, saved)
    if market:
        gateway.tell(_retail(home, market, time), time)
    readings, assumed = _readings(gateway, time)
    gateway.clock.hear(0, synchronised=True)
    if (failure := gateway.step(time, readings, []).failure) or not (plan := gateway.plan):
        raise AgentError(f"no plan could be made: {failure}")
    priced = next(
        (n for n in range(HORIZON) if gateway.price_weather.at(BUY, slot_of(time) + n) is None), HORIZON
    )
    grid_w = plan.rest.mean_w + sum(plan.solution.schedules.values())
    return {
        "start": iso(slot_of(time) * SLOT_S),
        "step_s": SLOT_S,
        "prices_known_until": iso((slot_of(time) + priced) * SLOT_S) if priced else None,
        "assumed": assumed,
        "buy_eur_kwh": plan.rates.buy_eur_kwh.round(5).tolist(),
        "sell_eur_kwh": plan.rates.sell_eur_kwh.round(5).tolist(),
        "grid_w": np.rint(grid_w).tolist(),
        "day_cost_eur": round(
            float(
                home.tariff.energy_eur(grid_w, plan.rates.buy_eur_kwh, plan.rates.sell_eur_kwh)[
                    :SLOTS_PER_DAY
                ].sum()
            ),
            2,
        ),
        "devices": {
            device.name: {
                "power_w": np.rint(plan.solution.schedules.get(device.name, np.zeros(0))).tolist(),
                "note": device.warning()
                or device.fault()
                or (None if device.ready else "left to its own control for now"),
                "runs": [
                    asdict(run)
                    | {"start": iso(run.start), "end": iso(run.end)}
                    | {"why": WHY[run.reason].format(purpose=device.PURPOSE)}
                    for run in runs(plan, device)
                ],
            }
            for device in gateway.household.steerable
        },
    }


def _retail(home: Home, market: list[Price], time: float) -> Prices:
    spot = by_slot(market, slot_of(time), HORIZON)
    if not (count := int(np.append(np.isnan(spot), True).argmax())):
        covers = f"{utc(market[0].start):%Y-%m-%d %H:%M} to {utc(market[-1].end):%Y-%m-%d %H:%M} UTC"
        raise BadInputError(
            f"--prices: covers {covers}, and not {utc(time):%Y-%m-%d %H:%M}; choose a time with --at"
        )
    buy, sell = (series.tolist() for series in home.tariff.retail(spot[:count], home.place, slot_of(time)))
    return Prices(
        type="prices",
        id="file",
        start=utc(slot_of(time) * SLOT_S),
        step_s=SLOT_S,
        buy_eur_kwh=buy,
        sell_eur_kwh=sell,
    )


def _readings(gateway: Gateway, time: float) -> tuple[dict[str, dict[str, Value]], list[str]]:
    """The last that were stored, or else ordinary ones; and a line for each of those."""
    history, readings, assumed = gateway.household.history, dict[str, dict[str, Value]](), []
    for name, settings in gateway.home.devices.items():
        for reading in {*settings.quantities()} - {"frequency_hz"}:
            stored = history.window(f"{name}.{reading}", slot_of(time), RECENT_SLOTS)
            if np.isfinite(stored).any():
                value = float(stored[np.isfinite(stored)][-1])
                readings.setdefault(name, {})[reading] = value > 0.5 if reading == "connected" else value
    for name, settings in gateway.home.devices.items():
        comfort, sensor = getattr(settings, "comfort", None), getattr(settings, "room", name)
        if isinstance(comfort, Comfort) and "temperature_c" not in readings.setdefault(sensor, {}):
            readings[sensor]["temperature_c"] = comfort.preferred_c
            assumed.append(f"{sensor} is at {comfort.preferred_c:g} °C")
        if "soc" in settings.quantities() and not {"soc", "connected"} & readings.setdefault(name, {}).keys():
            readings[name]["soc"] = ASSUMED_SOC
            assumed.append(f"{name} is {ASSUMED_SOC:.0%} charged")
    return readings, assumed


def describe(plan: dict[str, Any], home: Home) -> str:
    def local(time: str, form: str = "%a %H:%M") -> str:
        return datetime.fromisoformat(time).astimezone(home.place.zone).strftime(form)

    known = plan["prices_known_until"]
    lines = [
        f"Plan from {local(plan['start'], '%a %d %b %Y %H:%M')}; "
        f"the first 24 hours cost {plan['day_cost_eur']:.2f} EUR.",
        f"Prices are known until {local(known)}; later ones are estimated from them."
        if known
        else "No prices are known for now, so the plan goes by the past week's or by the tariff.",
    ]
    if plan["assumed"]:
        lines.append(f"With no recent reading, it is assumed that {', '.join(plan['assumed'])}.")
    for name, device in plan["devices"].items():
        lines += ["", name + (f": {device['note']}" if device["note"] else "")]
        lines += [
            f"  {local(run['start'])} to {local(run['end'], '%H:%M')}  {run['energy_wh'] / 1000:6.2f} kWh "
            f"at {run['price_eur_kwh']:.3f} EUR  {run['why']}"
            for run in device["runs"]
        ] or ["  nothing is planned: no need, and no price that makes it worth while"]
    return "\n".join(lines)
