"""The accounts of each slot: what was expected of it, what it cost, and the month so far."""

import numpy as np

from local_control.journal import Journal
from local_control.kinds.home import Home
from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.preferences.tariff import Month
from local_control.scheduling.plan import Plan
from local_control.sensing.history import GRID, History
from local_control.vocabulary import SLOT_H

FORECAST_LEADS = (1, 4, 16, 96)  # in slots


class SlotAccounting:
    """Archives each slot's prices and forecasts, and adds up the month's bill and peak."""

    def __init__(self, home: Home, journal: Journal) -> None:
        self._home, self._journal = home, journal
        self.month = journal.recall("state", "month", Month) or Month()
        self._closed: int | None = None

    def close_slots(self, history: History, price_weather: PriceWeatherSeries, plan: Plan | None) -> None:
        """Books the slot that `history` has just gained, with the forecasts that were made during it."""
        if self._closed in (None, history.end):
            self._closed = history.end
            return
        self._closed, slot, tariff, place = history.end, history.end - 1, self._home.tariff, self._home.place
        rates, grid_w = tariff.rates(price_weather, place, slot, 1), history.window(GRID, history.end, 1)
        row: dict[str, object] = {name: round(float(series[0]), 5) for name, series in vars(rates).items()}
        if plan and plan.promise.slot == slot:
            promise, rest = plan.promise, plan.rest
            row["baseline_w"] = promise.baseline_w[0].item()
            for name, series in {
                "baseline": (promise.baseline_w, promise.baseline_p10_w, promise.baseline_p90_w),
                "rest": (rest.mean_w, *(rest.mean_w + rest.error_w(chance) for chance in (0.1, 0.9))),
            }.items():
                row[name] = np.rint(series).astype(int).T[list(FORECAST_LEADS)].tolist()
        self._journal.put("slots", str(slot), row)
        if np.isnan(grid_w[0]):
            return
        if (name := place.month(slot)) != self.month.name:
            self.month = Month(name=name, peak_before_w=self.month.peak_w)
        kwh, month = grid_w[0].item() * SLOT_H / 1000, self.month
        energy_eur_kwh = rates.buy_eur_kwh - tariff.levies(place, slot, 1)
        self.month = month.model_copy(
            update={
                "peak_w": max(month.peak_w, grid_w[0].item()),
                "energy_eur": month.energy_eur + max(kwh, 0) * energy_eur_kwh[0].item(),
                "credit_eur": month.credit_eur - min(kwh, 0) * rates.sell_eur_kwh[0].item(),
            }
        )
        self._journal.put("state", "month", self.month)
