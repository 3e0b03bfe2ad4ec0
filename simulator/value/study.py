"""From the inputs to every figure of the report."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from common.errors import BadInputError
from local_control.arrays import Array
from local_control.kinds.home import Home
from local_control.vocabulary import SLOT_H, SLOT_S, SLOTS_PER_DAY, iso
from simulator.value import methods
from simulator.value.inputs import Period
from simulator.value.methods import Case, Steps
from simulator.value.money import Assumptions, both_sides
from simulator.value.replay import Replay, Replayed, replayed
from simulator.value.stores import stores_of

YEAR_DAYS, LEAST_YEAR_DAYS = 365.25, 360
# How far prices stray from each day's mean; and how large the stores are.
SWINGS, SIZES, RESERVE_PRICES = (0.5, 1.5), (0.5, 2), (0, 2)


@dataclass(frozen=True)
class Sources:
    prices: Path
    price_unit: str | None = None
    imbalance: Path | None = None
    weather: Path | None = None


class Study:
    def __init__(self, period: Period, home: Home, sources: Sources, assumed: Assumptions) -> None:
        self.period, self.home, self.assumed, self.months = period, home, assumed, period.months
        rest_kw, self._own_kw, self.notes = period.meter_kw()
        self.market = period.prices(sources.prices, sources.price_unit)
        self.outdoor_c, weather = period.outdoor_c(sources.weather)
        self.case = Case(
            rest_kw, list(stores_of(home, period.slots, self.outdoor_c)), list(self.months.values())
        )
        if not self.case.stores:
            raise BadInputError(
                "there is nothing flexible to value; give --battery, --water-heater, --heat-pump or --car"
            )
        self.has_imbalance = sources.imbalance is not None
        imbalance = (
            period.imbalance(sources.imbalance, sources.price_unit)
            if sources.imbalance
            else (self.market, self.market)
        )
        tariff = home.tariff
        self.objectives = {
            "price_profile": methods.price_profile(
                self.rates(self.market)[0], tariff.peak_eur_kw, tariff.peak_free_w / 1000
            ),
            "dual_supplier": self._bill(self.market),
            "dual_imbalance": methods.dual_imbalance(self.case.usual_kw, *imbalance),
        }
        self.notes += [weather] * any(store.kind == "hvac" for store in self.case.stores)
        valued = {store.name for store in self.case.stores}
        if others := [
            name for name, device in home.devices.items() if device.commands() and name not in valued
        ]:
            self.notes.append(f"Not valued: {', '.join(others)}.")
        if tariff.contracted_w or tariff.simplified_compensation:
            self.notes.append("The tariff's contracted power and simplified compensation are left out.")

    @property
    def days(self) -> float:
        return len(self.period.slots) / SLOTS_PER_DAY

    def rates(self, market: Array) -> tuple[Array, Array]:
        if self.home.tariff.billed_by == "hour":
            hours = np.array(self.period.slots) // 4 - self.period.slots.start // 4
            market = (np.bincount(hours, market) / np.bincount(hours))[hours]
        return self.home.tariff.retail(market, self.home.place, self.period.slots.start)

    def _bill(self, market: Array) -> Steps:
        tariff = self.home.tariff
        return methods.dual_supplier(
            *self.rates(market),
            self._own_kw,
            self.assumed.own_price,
            tariff.peak_eur_kw,
            tariff.peak_free_w / 1000,
        )

    def _reserve_eur(self, reserve_kw: Array) -> Array:
        held_kwh = [reserve_kw[month].sum() * SLOT_H for month in self.case.months]
        return np.multiply(held_kwh, self.assumed.reserve_price / 1000, dtype=float)

    def _bound_eur(self, case: Case, steps: Steps, bar: "tqdm[Any] | None" = None) -> Array:
        return case.savings_eur(steps, case.optimum_kw(steps, bar.update if bar else lambda: None))

    def bounds_eur(self) -> dict[str, Array]:
        """By method and month."""
        with tqdm(desc="four methods", total=3 * len(self.months), leave=False, disable=None) as bar:
            bounds = {name: self._bound_eur(self.case, steps, bar) for name, steps in self.objectives.items()}
        return bounds | {
            "capacity": self._reserve_eur(methods.reserve_kw(self.case.stores, len(self.market)))
        }

    def replay(self) -> Replayed:
        tariff = self.home.tariff.model_copy(
            update={"contracted_w": None, "simplified_compensation": False, "favour": "cost"}
        )
        home = replace(self.home, tariff=tariff)
        return replayed(
            Replay(home, self.case, self.period.slots.start, *self.rates(self.market), self.outdoor_c)
        )

    def achieved_eur(self, run: Replayed) -> dict[str, Array]:
        """The core trades no imbalance; that is the aggregator's business."""
        bills = {
            name: self.case.savings_eur(self.objectives[name], run.grid_kw)
            for name in ("price_profile", "dual_supplier")
        }
        return bills | {"capacity": self._reserve_eur(run.reserve_kw)}

    def variations(self) -> list[tuple[str, float, float, float, float]]:
        """What varies and by how much; the bounds on saving and reserve; the factor on the battery."""
        days = np.arange(len(self.market)) // SLOTS_PER_DAY
        mean, count = (np.bincount(days, self.market) / np.bincount(days))[days], len(self.market)
        cases = [("price swings", x, self.case, self._bill(mean + x * (self.market - mean))) for x in SWINGS]
        cases += [
            (
                "device size",
                x,
                replace(self.case, stores=[s.sized(x) for s in self.case.stores]),
                self.objectives["dual_supplier"],
            )
            for x in SIZES
        ]
        with tqdm(
            desc="other prices and sizes", total=len(cases) * len(self.months), leave=False, disable=None
        ) as bar:
            return [
                (
                    what,
                    x,
                    self._bound_eur(case, steps, bar).sum(),
                    self._reserve_eur(methods.reserve_kw(case.stores, count)).sum(),
                    x if what == "device size" else 1,
                )
                for what, x, case, steps in cases
            ]


def figures_of(
    study: Study, bounds: dict[str, Array], run: Replayed | None, battery_kwh: float, as_a_year: bool
) -> dict[str, Any]:
    achieved, slots = study.achieved_eur(run) if run else {}, study.period.slots

    def total(by_month: Array | None) -> float | None:
        return None if by_month is None else round(float(by_month.sum()), 2)

    figures = {
        "start": iso(slots.start * SLOT_S),
        "end": iso(slots.stop * SLOT_S),
        "days": round(study.days, 2),
        "usual_bill_eur": total(study.case.bills_eur(study.objectives["dual_supplier"], study.case.usual_kw)),
        "methods": {
            name: {"upper_bound_eur": total(bound), "achieved_eur": total(achieved.get(name))}
            for name, bound in bounds.items()
        },
        "months": {
            month: {
                "upper_bound_eur": round(bounds["dual_supplier"][n], 2),
                "achieved_eur": round(achieved["dual_supplier"][n], 2) if run else None,
            }
            for n, month in enumerate(study.months)
        },
        "outside_band_kh": run and round(run.outside_band_kh, 2),
        "scaled_to_a_year": as_a_year and study.days < LEAST_YEAR_DAYS,
        "cost_benefit": None,
        "sensitivity": [],
    }
    if run and (as_a_year or study.days >= LEAST_YEAR_DAYS):
        figures |= _appraised(study, bounds, achieved, battery_kwh)
    return figures


def _appraised(
    study: Study, bounds: dict[str, Array], achieved: dict[str, Array], battery_kwh: float
) -> dict[str, Any]:
    """In each variation the core is taken to reach the same share of the bound."""
    names, assumed = ("dual_supplier", "capacity"), study.assumed
    saving, income = (float(achieved[name].sum()) * YEAR_DAYS / study.days for name in names)
    saving_bound, income_bound = (max(float(bounds[name].sum()), 1e-9) for name in names)
    varied = [
        (what, x, saving * saved / saving_bound, income * held / income_bound, size)
        for what, x, saved, held, size in study.variations()
    ]
    varied += [("reserve price", x, saving, income * x, 1) for x in RESERVE_PRICES]
    return {
        "cost_benefit": both_sides(saving, income, battery_kwh, assumed),
        "sensitivity": [
            {"what": what, "factor": x, **both_sides(saved, held, battery_kwh * size, assumed)}
            for what, x, saved, held, size in varied
        ],
    }
