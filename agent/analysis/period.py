"""A stretch of the store as series by slot, and the household's figures over it."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from agent.analysis.scores import forecast_scores
from agent.analysis.thermal_comfort import SUMMER_CLO, WINTER_CLO, dissatisfied_pct
from agent.storage.reader import StoreReader
from local_control.arrays import Array, Indices, Mask
from local_control.kinds.ev_model import EvSettings
from local_control.kinds.home import Home
from local_control.kinds.room_device import RoomSettings
from local_control.learning.forecast import PRIOR_ERRORS
from local_control.models.own_control import at_once_w
from local_control.preferences.price_weather import BUY, CO2, SELL
from local_control.scheduling.accounting import FORECAST_LEADS
from local_control.sensing.history import GRID, REST, STEERING
from local_control.vocabulary import SLOT_H, SLOT_S

ENERGIES = "requested_wh", "delivered_wh", "not_delivered_wh", "additional_wh"
KWH = SLOT_H / 1000  # for a watt through a slot
LAPLACE_P90 = 1.609
LONGEST_NIGHT_SLOTS = 72
SPREAD_KINDS = "hvac", "water_heater", "fridge", "appliance"


@dataclass(frozen=True)
class Period:
    """The stored history, prices, forecasts and reports of a range of slots."""

    home: Home
    slots: range
    series: dict[str, Array]  # NaN where nothing was stored
    forecasts: dict[str, Array]  # slots x leads x (mean, p10, p90), by the slot that they are for
    reports: dict[int, dict[str, Any]]

    @classmethod
    def read(cls, store: StoreReader, home: Home, slots: range, with_forecasts: bool = True) -> "Period":
        series = defaultdict[str, Array](lambda: np.full(len(slots), np.nan))
        forecasts = defaultdict[str, Array](lambda: np.full((len(slots), len(FORECAST_LEADS), 3), np.nan))
        for key, row in store.rows("history", slots.start, slots.stop):
            for name, value in row.items():
                series[name][int(key) - slots.start] = value
        for key, row in store.rows("slots", slots.start - max(FORECAST_LEADS), slots.stop):
            for name, value in row.items():
                if not isinstance(value, list) and int(key) in slots:
                    series[name][int(key) - slots.start] = value
                elif isinstance(value, list) and with_forecasts:
                    for index, lead in enumerate(FORECAST_LEADS):
                        if int(key) + lead in slots:
                            forecasts[name][int(key) + lead - slots.start, index] = value[index]
        reports = {int(key): report for key, report in store.rows("settled", slots.start, slots.stop)}
        return cls(home, slots, series, forecasts, reports)

    @cached_property
    def dates(self) -> list[str]:
        zone = self.home.place.zone
        return [datetime.fromtimestamp(slot * SLOT_S, zone).date().isoformat() for slot in self.slots]

    @cached_property
    def _days(self) -> Indices:
        return np.unique(self.dates, return_inverse=True)[1]

    def _power_w(self, *kinds: str) -> Array:
        names = [name for name, device in self.home.devices.items() if device.kind in kinds]
        return sum(
            (np.nan_to_num(self.series[f"{name}.power_w"]) for name in names), np.zeros(len(self.slots))
        )

    @cached_property
    def unsteered_w(self) -> Array:
        """An estimate of the meter with no box. On a day when the box did not steer, it is the meter itself.

        Each day's steered energy is spread evenly, a car charges as it arrives, and a battery stands still.
        """
        grid_w, days = self.series[GRID], self._days
        known = np.isfinite(grid_w)

        def daily(series: Array) -> Array:
            return np.asarray(
                np.bincount(days, np.nan_to_num(series) * known) / np.maximum(np.bincount(days, known), 1)
            )[days]

        moved_w = self._power_w(*SPREAD_KINDS)
        alone_w = grid_w - self._power_w("battery", "ev") - moved_w + daily(moved_w)
        for name, car in self.home.devices.items():
            if isinstance(car, EvSettings):
                alone_w += at_once_w(
                    np.nan_to_num(self.series[f"{name}.power_w"]),
                    self.series[f"{name}.connected"] > 0,
                    car.max_charge_w,
                )
        return np.where(daily(self.series[STEERING]) > 0, alone_w, grid_w)

    def cost_eur(self, grid_w: Array) -> Array:
        return self.home.tariff.energy_eur(grid_w, self.series[BUY], self.series[SELL])

    @cached_property
    def saved_eur(self) -> Array:
        """By slot. While a car is plugged in it is booked as the car leaves, not on the day before."""
        saved_eur = np.nan_to_num(self.cost_eur(self.unsteered_w) - self.cost_eur(self.series[GRID]))
        cars = [
            self.series[f"{name}.connected"] > 0 for name, d in self.home.devices.items() if d.kind == "ev"
        ]
        booked = np.flatnonzero(
            np.append(~np.any([*cars, np.zeros(len(saved_eur), bool)], axis=0)[:-1], True)
        )
        slots = np.arange(len(saved_eur))
        next_booked = booked[np.searchsorted(booked, slots)]
        slots = np.where(next_booked - slots < LONGEST_NIGHT_SLOTS, next_booked, slots)
        return np.bincount(slots, saved_eur, len(slots)).astype(float)

    def household(self, chosen: Mask | slice = slice(None)) -> dict[str, Any]:
        grid_w, solar_w = self.series[GRID][chosen], -self._power_w("pv")[chosen]
        bought_w, sold_w, known = np.maximum(grid_w, 0), np.maximum(-grid_w, 0), np.isfinite(grid_w)
        cost_eur, unsteered_w = (
            float(np.nansum(self.cost_eur(self.series[GRID])[chosen])),
            self.unsteered_w[chosen],
        )
        solar_kwh, own_kwh = (
            float(solar_w[known].sum() * KWH),
            float(np.nansum(np.maximum(solar_w - sold_w, 0)) * KWH),
        )
        peak_w = float(np.nanmax(bought_w, initial=0))
        served = [slot - self.slots.start for slot in self.reports]
        took_part = np.bincount(served, minlength=len(self.slots)).astype(bool)[chosen]
        figures = {
            "measured_h": known.sum() * SLOT_H,
            "used_kwh": np.nansum(grid_w + solar_w - self._power_w("battery")[chosen]) * KWH,
            "import_kwh": np.nansum(bought_w) * KWH,
            "export_kwh": np.nansum(sold_w) * KWH,
            "cost_eur": cost_eur,
            "saved_eur": self.saved_eur[chosen].sum(),
            "solar_kwh": solar_kwh,
            "self_consumed_share": own_kwh / solar_kwh if solar_kwh > 0 else None,
            "peak_w": peak_w,
            "peak_reduction_w": np.nanmax(unsteered_w, initial=0) - peak_w,
            "participation_share": (took_part & known).sum() / max(known.sum(), 1),
            "delivered_kwh": np.nansum(self.settled_wh("delivered_wh")[chosen]) / 1000,
            "co2_kg": np.nansum(bought_w * self.series[CO2][chosen]) * KWH / 1000,
        }
        return _rounded(figures) | {"rooms": self._rooms(chosen)}

    def settled_wh(self, energy: str) -> Array:
        both = np.full(len(self.slots), np.nan)
        for slot, report in self.reports.items():
            both[slot - self.slots.start] = report[energy]["up"] + report[energy]["down"]
        return both

    def _rooms(self, chosen: Mask | slice) -> dict[str, dict[str, float | None]]:
        rooms = {}
        for name, device in self.home.devices.items():
            outside_k = self.series[f"{name}.outside_k"][chosen]
            if isinstance(device, RoomSettings) and (known := np.isfinite(outside_k)).any():
                air_c, humidity = (
                    self.series[f"{device.room}.{r}"][chosen] for r in ("temperature_c", "humidity_pct")
                )
                read, clo = np.isfinite(air_c), WINTER_CLO if device.sign > 0 else SUMMER_CLO
                dissatisfied = dissatisfied_pct(air_c[read], np.nan_to_num(humidity[read], nan=50), clo)
                rooms[name] = _rounded(
                    {
                        "outside_band_kh": outside_k[known].sum() * SLOT_H,
                        "inside_band_share": (outside_k[known] < 0.1).mean(),
                        "dissatisfied_pct": dissatisfied.mean() if read.any() else None,
                    }
                )
        return rooms

    def delivery(self) -> dict[str, Any]:
        reports = list(self.reports.values())
        sums = {
            name: {side: round(sum(r[name][side] for r in reports), 2) for side in ("up", "down")}
            for name in ENERGIES
        }
        answered = [report["response_s"] for report in reports if report["response_s"] is not None]
        requested_wh = sum(sums["requested_wh"].values())
        indices = {
            name: np.sqrt(np.mean([r[name] ** 2 for r in reports])) if reports else None
            for name in ("eta", "epsilon")
        }
        return {
            "slots": len(reports),
            "overridden": sum(report["overridden"] for report in reports),
            **sums,
        } | _rounded(
            {
                "delivered_share": sum(sums["delivered_wh"].values()) / requested_wh
                if requested_wh
                else None,
                "response_s": np.median(answered) if answered else None,
                **indices,
            }
        )

    def forecast_scores(self) -> dict[str, dict[str, dict[str, float | None]]]:
        """The baseline is judged where there was no service; the CRPS on a shape through the quantiles."""
        truths = {
            "baseline": np.where(np.isnan(self.settled_wh("requested_wh")), self.series[GRID], np.nan),
            "rest": self.series[REST],
        }
        scores: dict[str, dict[str, dict[str, float | None]]] = {name: {} for name in truths}
        for name, truth_w in truths.items():
            for lead, (mean_w, p10_w, p90_w) in zip(
                FORECAST_LEADS, self.forecasts[name].transpose(1, 2, 0), strict=True
            ):
                spread_w = np.where(PRIOR_ERRORS < 0, (mean_w - p10_w)[:, None], (p90_w - mean_w)[:, None])
                quantiles_w = mean_w[:, None] + PRIOR_ERRORS / LAPLACE_P90 * spread_w
                scores[name][f"{lead * SLOT_H:g}h"] = forecast_scores(
                    truth_w, mean_w, p10_w, p90_w, quantiles_w
                )
        return scores


def _rounded(figures: dict[str, Any]) -> dict[str, float | None]:
    return {name: None if value is None else round(float(value), 3) for name, value in figures.items()}
