"""A virtual world's prices and weather, as the commands that an aggregator sends."""

from typing import Any

from local_control.vocabulary import utc
from simulator.world import HOUR_S, World

HOURS = 48


def forecasts(world: World, time: float) -> list[dict[str, Any]]:
    start = int(time // HOUR_S * HOUR_S)
    middles = [start + (hour + 0.5) * HOUR_S for hour in range(HOURS)]
    series = {"start": utc(start).isoformat(), "step_s": HOUR_S}
    prices = {
        "buy_eur_kwh": [round(world.buy_eur_kwh(middle), 4) for middle in middles],
        "sell_eur_kwh": [round(world.spot_eur_kwh(middle), 4) for middle in middles],
    }
    weather = {
        "outdoor_c": [round(world.outdoor_c(middle), 1) for middle in middles],
        "irradiance_w_m2": [round(world.irradiance_w_m2(middle)) for middle in middles],
    }
    return [
        {"type": kind, "id": f"{kind}-{start}", **series, **values}
        for kind, values in (("prices", prices), ("weather", weather))
    ]
