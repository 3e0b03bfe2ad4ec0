"""What the household pays, and what it wants the plan to favour."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from local_control.arrays import Array
from local_control.preferences.place import Place
from local_control.preferences.price_weather import BUY, CO2, SELL, PriceWeatherSeries
from local_control.preferences.week import MAX_ENTRIES, Entry, entry_in_force
from local_control.vocabulary import ANY_CASE, SLOT_H, Number, Settings, Watts

SELF_CONSUMPTION_EUR_KWH = 0.5
CO2_EUR_G = 0.002
TIE_BREAK = 0.01  # what is left of a price that no longer counts, so that it still settles ties
PEAK_RETURNS_SHARE = 0.8  # of last month's peak; there is no gain in staying under what will come anyway

Price = Annotated[Number, Field(ge=-10, le=10)]
Intensity = Annotated[Number, Field(ge=0, le=2000)]


class Period(Entry):
    """A time-of-use period. A price that it leaves out is the tariff's own."""

    buy_eur_kwh: Price | None = None
    sell_eur_kwh: Price | None = None
    levy_eur_kwh: Price | None = None
    co2_g_kwh: Intensity | None = None


@dataclass(frozen=True)
class Rates:
    """The prices and the carbon intensity of each slot."""

    buy_eur_kwh: Array
    sell_eur_kwh: Array
    co2_g_kwh: Array


class Month(BaseModel):
    """The bill so far."""

    name: str = ""
    peak_w: float = 0
    peak_before_w: float = 0
    energy_eur: float = 0  # without levies, which export cannot make up for
    credit_eur: float = 0


class Tariff(Settings):
    """The `[tariff]` table: the household's contract for buying and selling power."""

    buy_eur_kwh: Price = 0.28
    sell_eur_kwh: Price = 0.08
    periods: Annotated[tuple[Period, ...], Field(max_length=MAX_ENTRIES)] = ()
    levy_eur_kwh: Price = 0
    vat: Annotated[Number, Field(ge=0, le=1)] = 0
    export: Annotated[Literal["market", "fixed"], ANY_CASE] = "market"
    export_fee_eur_kwh: Price = 0
    billed_by: Annotated[Literal["quarter", "hour"], ANY_CASE] = "quarter"
    contracted_w: Watts | None = None
    surcharge_eur_kwh: Annotated[Number, Field(ge=0, le=10)] = 0
    peak_eur_kw: Annotated[Number, Field(ge=0, le=100)] = 0
    peak_free_w: Annotated[Number, Field(ge=0, le=1_000_000)] = 0
    simplified_compensation: bool = False
    co2_g_kwh: Intensity = 300
    favour: Annotated[Literal["cost", "self_consumption", "co2"], ANY_CASE] = "cost"

    @model_validator(mode="after")
    def _surcharge_has_a_limit(self) -> Self:
        if (self.contracted_w is None) != (self.surcharge_eur_kwh == 0):
            raise ValueError("give both contracted_w and surcharge_eur_kwh, or neither")
        return self

    def describe(self) -> str:
        parts = {
            f"buy {self.buy_eur_kwh:g} and sell {self.sell_eur_kwh:g} EUR/kWh wherever no prices "
            "are known": True,
            f"{len(self.periods)} periods": self.periods,
            f"market prices plus {self.levy_eur_kwh:g} EUR/kWh and {self.vat:.0%} VAT": self.levy_eur_kwh
            or self.vat,
            "billed by the hour": self.billed_by == "hour",
            f"{self.surcharge_eur_kwh:g} EUR/kWh more above {self.contracted_w or 0:g} W": self.contracted_w,
            f"{self.peak_eur_kw:g} EUR for each kW of the month's peak": self.peak_eur_kw,
            "simplified compensation": self.simplified_compensation,
            f"favours {self.favour.replace('_', '-')}": True,
        }
        return "; ".join(part for part, applies in parts.items() if applies)

    def by_period(self, name: str, place: Place, first: int, count: int) -> Array:
        """A setting that `periods` may vary."""
        if not self.periods:
            return np.full(count, float(getattr(self, name)))
        given = (getattr(period, name) for period in self.periods)
        values = np.array([getattr(self, name) if value is None else value for value in given], float)
        return values[entry_in_force(self.periods)[place.week_quarters(first, count)]]

    def retail(self, market_eur_kwh: Array, place: Place, first: int) -> tuple[Array, Array]:
        """Day-ahead prices by slot, as the household buys and sells at them."""
        count = len(market_eur_kwh)
        buy = (market_eur_kwh + self.by_period("levy_eur_kwh", place, first, count)) * (1 + self.vat)
        if self.export == "fixed":
            return buy, self.by_period(SELL, place, first, count)
        return buy, market_eur_kwh - self.export_fee_eur_kwh

    def rates(self, price_weather: PriceWeatherSeries, place: Place, first: int, count: int) -> Rates:
        """The announced prices. Those that are missing are estimated from them, or else are this tariff's."""
        start, whole = first - first % 4, (count + 6) // 4 * 4

        def series(name: str) -> Array:
            told = price_weather.ahead(name, start, whole)
            values = np.where(np.isnan(told), self.by_period(name, place, start, whole), told)
            if self.billed_by == "hour" and name != CO2:
                values = values.reshape(-1, 4).mean(axis=1).repeat(4)
            return values[first - start :][:count]

        return Rates(series(BUY), series(SELL), series(CO2))

    def weighed(self, rates: Rates, levy_eur_kwh: Array, month: Month) -> tuple[Array, Array]:
        """The buying and selling prices that the plan minimises by."""
        buy, sell = rates.buy_eur_kwh, rates.sell_eur_kwh
        if self.simplified_compensation and month.credit_eur > month.energy_eur:
            # More export earns nothing this month, and the spare credit pays for the energy bought.
            buy, sell = levy_eur_kwh + 10 * TIE_BREAK * (buy - levy_eur_kwh), TIE_BREAK * sell
        if self.favour == "self_consumption":
            return buy + SELF_CONSUMPTION_EUR_KWH, np.minimum(sell, TIE_BREAK * sell)
        return buy + CO2_EUR_G * rates.co2_g_kwh * (self.favour == "co2"), sell

    def levies(self, place: Place, first: int, count: int) -> Array:
        return self.by_period("levy_eur_kwh", place, first, count) * (1 + self.vat)

    def paid_peak_w(self, month: Month) -> float:
        """Up to here, import adds nothing to the peak charge."""
        return max(self.peak_free_w, month.peak_w, PEAK_RETURNS_SHARE * month.peak_before_w)

    def energy_eur(self, grid_w: Array, buy_eur_kwh: Array, sell_eur_kwh: Array) -> Array:
        """The cost of each slot, with any surcharge."""
        over_w = np.maximum(grid_w - (self.contracted_w or np.inf), 0)
        paid = grid_w * np.where(grid_w > 0, buy_eur_kwh, sell_eur_kwh) + over_w * self.surcharge_eur_kwh
        return np.asarray(paid * SLOT_H / 1000)
