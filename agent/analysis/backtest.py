"""Replays a home's load and generation: each midnight forecasts the day from what came before it."""

from collections.abc import Callable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from agent.analysis.scores import forecast_scores
from agent.files.series import Series
from common.errors import BadInputError
from local_control.arrays import Array
from local_control.learning.forecast import Forecast
from local_control.learning.inputs import ForecastInputs
from local_control.learning.load_profile import from_habit
from local_control.learning.solar import ASSUMED_YIELD, from_sun
from local_control.preferences.place import Place
from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.scheduling.plan import ASSUMED_LOAD_W
from local_control.sensing.history import KEPT_SLOTS, History
from local_control.vocabulary import IRRADIANCE, SLOT_S, SLOTS_PER_DAY

SCORED_SHARE = 0.4
LEAST_DAYS = 10
SIGNAL = "power_w"


def backtest(source: str, series: Series, position: tuple[float, float] | None) -> dict[str, Any]:
    """The load's scores, with those of generation under `pv`. `position` lets that be learned by the sun."""
    if series.step_s > 3600 or series.step_s % SLOT_S or 3600 % series.step_s:
        raise BadInputError(
            f"{source}: has steps of {series.step_s:g} s; they must be an hour, a half, or a quarter and less"
        )
    if (days := np.isfinite(series.columns["load_w"]).sum() * series.step_s / 86_400) < LEAST_DAYS:
        raise BadInputError(f"{source}: has {days:.1f} days of load, and at least {LEAST_DAYS} are needed")
    # The replay runs on the home's wall clock. The sun is moved by the mean offset to suit.
    latitude, longitude = position or (0, 0)
    offset_s = np.mean(series.local_s - series.start - series.step_s * np.arange(len(series.local_s)))
    place = Place(ZoneInfo("UTC"), latitude, longitude - offset_s / 240)
    scores: dict[str, Any] = _replay(
        series, place, series.columns["load_w"], lambda o: from_habit(o, SIGNAL, ASSUMED_LOAD_W)
    )
    if not scores["count"]:
        raise BadInputError(f"{source}: has no load in its last {SCORED_SHARE:.0%}, to be scored on")
    if "pv_w" in series.columns and (peak_w := float(np.nanmax(series.columns["pv_w"]))) > 0:

        def generation(inputs: ForecastInputs) -> Forecast:
            return (
                from_sun(inputs, SIGNAL, peak_w, ASSUMED_YIELD) if position else from_habit(inputs, SIGNAL, 0)
            )

        scores["pv"] = _replay(series, place, -series.columns["pv_w"], generation)
    return scores


def _replay(
    series: Series, place: Place, values: Array, forecast: Callable[[ForecastInputs], Forecast]
) -> dict[str, float | None]:
    held, origin = int(series.step_s // SLOT_S), int(series.local_s[0] // 86_400) * SLOTS_PER_DAY - KEPT_SLOTS
    slots = (series.local_s // SLOT_S).astype(int) - origin

    def by_slot(column: Array) -> Array:
        filled = np.full(slots.max() + 2 * SLOTS_PER_DAY, np.nan)
        filled[slots[:, None] + np.arange(held)] = column[:, None]
        return filled

    columns = {SIGNAL: by_slot(values)}
    if IRRADIANCE in series.columns:
        columns[IRRADIANCE] = by_slot(series.columns[IRRADIANCE])
    first = -(-slots[int((1 - SCORED_SHARE) * len(slots))] // SLOTS_PER_DAY) * SLOTS_PER_DAY
    days = []
    for midnight in range(first, slots.max() + 1, SLOTS_PER_DAY):
        history = History(
            origin + midnight,
            {name: column[midnight - KEPT_SLOTS : midnight] for name, column in columns.items()},
        )
        made = forecast(ForecastInputs(history.end * SLOT_S, place, history, PriceWeatherSeries(), {}, {}))
        outcomes = (
            np.column_stack([np.zeros(len(made.mean_w)), made.error_w(0.1), made.error_w(0.9), made.errors_w])
            + made.mean_w[:, None]
        )
        day = np.column_stack([columns[SIGNAL][midnight:][:SLOTS_PER_DAY], outcomes[:SLOTS_PER_DAY]])
        days.append(day.reshape(-1, held, day.shape[1]).mean(axis=1))
    rows = np.concatenate(days)
    return forecast_scores(rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3], rows[:, 4:])


def describe(scores: dict[str, Any]) -> str:
    lines = [f"Each midnight's forecast of its day, over the last {SCORED_SHARE:.0%} of the file:"]
    for name, each in ("load", scores), ("solar", scores.get("pv")):
        if each and each["count"]:
            lines.append(
                f"  {name:6} MAE {each['mae_w']:.0f} W, RMSE {each['rmse_w']:.0f} W, "
                f"bias {each['bias_w']:+.0f} W, "
                f"CRPS {each['crps_w']:.0f} W; {each['coverage_80']:.0%} fell in the 80% interval"
            )
    return "\n".join(lines)
