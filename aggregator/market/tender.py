"""Sizes the tender for a cap: how much less the controllable load must take, and when."""

from datetime import datetime, timedelta
from statistics import NormalDist

import numpy as np
from pydantic import BaseModel

from aggregator.market.caps import Cap, Limit, cap_orders
from aggregator.market.forecast_file import Forecast
from common.errors import BadInputError
from local_control.arrays import Array


class Need(BaseModel):
    start: datetime
    end: datetime
    risk_w: float
    reduction_w: float
    cap_w: float  # on the controllable load
    shortfall_w: float  # what is still too much when that load takes nothing


class Sizing(BaseModel):
    quantile_pct: float
    windows: list[Need]  # each run of slots that need a reduction, with its largest figures and lowest cap
    slots: list[Need]
    caps: list[Cap]
    unused_columns: list[str]  # Any load in them is not counted.


def risk_w(forecast: Forecast, quantile_pct: float, error_pct: float | None) -> Array:
    """From the median of the summed forecast to its quantile."""
    sum_w, deviations = forecast.base_w + forecast.controllable_w, NormalDist().inv_cdf(quantile_pct / 100)
    spreads_w = forecast.spreads_w
    if error_pct is not None:
        return deviations * error_pct / 100 * np.abs(sum_w)
    if quantile_pct in forecast.quantiles_w:
        distances_w = forecast.quantiles_w[quantile_pct] - sum_w
        for slot in np.flatnonzero(distances_w < -0.01 * np.abs(sum_w) - 1):  # more than rounding explains
            raise BadInputError(
                f"{forecast.source}: at {forecast.starts[slot]}, p{quantile_pct:g} lies below base plus "
                "controllable load; it must be a quantile of their sum"
            )
        return np.maximum(distances_w, 0)
    if "sum" in spreads_w:
        return deviations * spreads_w["sum"]
    if len(spreads_w) == 2:
        return deviations * np.hypot(*spreads_w.values())
    raise BadInputError(
        f"{forecast.source}: does not say how wrong it may be; give --error PERCENT, or add a column "
        f"p{quantile_pct:g} or sd for the sum, or an sd for both the base and the controllable load"
        + "".join(f"; or give --quantile {each:g}" for each in forecast.quantiles_w if each > 50)
    )


def size(
    forecast: Forecast, limit_w: float | None, quantile_pct: float, error_pct: float | None, group: str | None
) -> Sizing:
    """Without `limit_w`, the forecast's own limits count. With `group`, each window becomes an order."""
    limits_w = forecast.limit_w if limit_w is None else limit_w
    if limits_w is None:
        raise BadInputError(f"{forecast.source}: has no column with the limit; give --limit-kw")
    risks_w = risk_w(forecast, quantile_pct, error_pct)
    room_w = np.floor(limits_w - forecast.base_w - risks_w + 1e-6)
    slots = [
        Need(
            start=forecast.starts[slot],
            end=forecast.starts[slot] + timedelta(seconds=forecast.lengths_s[slot]),
            risk_w=round(risks_w[slot]),
            reduction_w=round(forecast.controllable_w[slot] - room_w[slot]),
            cap_w=max(room_w[slot], 0),
            shortfall_w=max(0, -room_w[slot]),
        )
        for slot in np.flatnonzero(forecast.controllable_w - room_w >= 1)
    ]
    windows: list[Need] = []
    for need in slots:
        windows.append(_joined(windows.pop(), need) if windows and windows[-1].end == need.start else need)
    caps = [
        cap
        for each in (windows if group else [])
        for cap in cap_orders(
            each.start, (each.end - each.start).total_seconds(), [Limit("max_import_w", each.cap_w)], group
        )
    ]
    return Sizing(
        quantile_pct=quantile_pct,
        windows=windows,
        slots=slots,
        caps=caps,
        unused_columns=forecast.unused_columns,
    )


def _joined(first: Need, second: Need) -> Need:
    return Need(
        start=first.start,
        end=second.end,
        risk_w=max(first.risk_w, second.risk_w),
        reduction_w=max(first.reduction_w, second.reduction_w),
        cap_w=min(first.cap_w, second.cap_w),
        shortfall_w=max(first.shortfall_w, second.shortfall_w),
    )
