"""The bill with no box, in which each device runs on its own control, and what steering each has gained."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from local_control.arrays import Array
from local_control.flexibility.settlement import CLOSED_KEPT
from local_control.kinds.device import Steered
from local_control.kinds.home import Home
from local_control.learning.inputs import ForecastInputs
from local_control.preferences.price_weather import DAYS_BACK
from local_control.sensing.history import GRID, STEERING
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY

JUDGED_DAYS = 4  # with fewer, nothing is concluded
# A loss counts if it is more than the estimate's own error: this share of the device's bill, and this sum.
ERROR_SHARE, ERROR_EUR = 0.02, 0.1
LEAST_SPREAD_EUR_KWH = 0.01


class Benefit(BaseModel):
    """The last week's energy bill, with and without the box, while it steered. Services are left out."""

    model_config = ConfigDict(frozen=True)

    days: float
    bill_eur: float
    no_box_eur: float
    gains_eur: dict[str, float]  # of steering each device, less its wear
    unpaid: tuple[str, ...] = ()  # the devices whose steering has lost more than the estimate's error


def benefit(
    home: Home, inputs: ForecastInputs, devices: Sequence[Steered[Any]], served: Collection[int]
) -> Benefit | None:
    """`served` are the slots in which the aggregator called on the home, which it pays for apart."""
    count = min(inputs.past_slots, (DAYS_BACK - 1) * SLOTS_PER_DAY)
    slots, grid_w = np.arange(inputs.slot - count, inputs.slot), inputs.past(GRID)[-count:]
    # What a service has moved is made up for in the hours after it.
    forgotten = slots < (min(served) if len(served) >= CLOSED_KEPT else 0)
    stirred = np.convolve(np.isin(slots, list(served)) | forgotten, np.ones(SLOTS_PER_DAY // 2))[:count] > 0
    steering = inputs.past(STEERING)[-count:] > 0
    if not (counted := np.isfinite(grid_w) & steering & ~stirred).any():
        return None
    rates = home.tariff.rates(inputs.price_weather, home.place, inputs.slot - count, count)
    real_w = {d.name: np.nan_to_num(inputs.past(d.signal("power_w"))[-count:]) for d in devices}
    rest_w = np.nan_to_num(grid_w) - sum(real_w.values(), np.zeros(count))
    followers = [device for device in devices if device.FOLLOWS_LOAD]
    own_w = {d.name: d.own_control_w(inputs, rest_w) for d in devices if not d.FOLLOWS_LOAD}

    def bill_eur(powers_w: Mapping[str, Array]) -> float:
        """Batteries that are not given run on their own control."""
        total_w, wear_eur = rest_w + sum(powers_w.values(), np.zeros(count)), np.zeros(count)
        for device in followers:
            power_w = powers_w.get(device.name)
            if power_w is None:
                total_w = total_w + (power_w := device.own_control_w(inputs, total_w))
            wear_eur += device.wear_eur_kwh() * np.maximum(-power_w, 0) * SLOT_H / 1000
        return float(
            (home.tariff.energy_eur(total_w, rates.buy_eur_kwh, rates.sell_eur_kwh) + wear_eur) @ counted
        )

    no_box_eur, paid_eur = bill_eur(own_w), bill_eur(real_w)
    gains_eur = {name: no_box_eur - bill_eur(own_w | {name: real_w[name]}) for name in own_w}
    loads_w = {name: real_w[name] for name in own_w}
    loads_eur = bill_eur(loads_w)
    gains_eur |= {d.name: loads_eur - bill_eur(loads_w | {d.name: real_w[d.name]}) for d in followers}

    def has_lost(device: Steered[Any]) -> bool:
        steered = counted & (slots * SLOT_S >= device.memory.steps_back_until)
        size_eur = float(np.abs(real_w[device.name]) * rates.buy_eur_kwh @ counted) * SLOT_H / 1000
        judged = (
            steered.sum() >= JUDGED_DAYS * SLOTS_PER_DAY and np.ptp(rates.buy_eur_kwh) > LEAST_SPREAD_EUR_KWH
        )
        return bool(judged) and gains_eur[device.name] < -ERROR_SHARE * size_eur - ERROR_EUR

    # A household that favours its own sun, or less CO2, has chosen to pay for that.
    unpaid = [device.name for device in devices if home.tariff.favour == "cost" and has_lost(device)]
    return Benefit(
        days=round(counted.sum() / SLOTS_PER_DAY, 2),
        bill_eur=round(paid_eur, 3),
        no_box_eur=round(no_box_eur, 3),
        gains_eur={name: round(gain_eur, 3) for name, gain_eur in gains_eur.items()},
        unpaid=tuple(unpaid),
    )
