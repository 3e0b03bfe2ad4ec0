"""The meter file, the prices and the weather, on one run of quarter hours. What is missing is named."""

from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from agent.files.prices import UNITS, Price, by_slot, read_prices
from agent.files.series import read_series
from common.errors import BadInputError
from common.files.meter import MeterExport
from common.files.stamps import ReadingOptions, steps_s
from common.files.table import read_table
from common.files.timeline import read_timeline
from local_control.arrays import Array, bridged
from local_control.preferences.place import Place
from local_control.vocabulary import SLOT_S, SLOTS_PER_DAY

MOST_MISSING, LONGEST_BRIDGE_SLOTS = 0.1, 12
LEAST_DAYS, MOST_DAYS = 2, 3 * 366
LEAST_MEAN_W = 5
USUAL_EUR_KWH = 0.002, 3  # for the median of a market's prices
SHORT, LONG, VOLUME = (
    "short|shortage|deficit|consume|take|afnemen|tekort",
    "long|surplus|feed|invoeden|overschot",
    "volume|mw|system",
)


@dataclass(frozen=True)
class Period:
    metered: MeterExport
    slots: range
    place: Place

    @classmethod
    def of(cls, metered: MeterExport, place: Place, start: float | None, end: float | None) -> "Period":
        whole = metered.slots
        slots = range(
            max(whole.start, int((start or 0) // SLOT_S)), min(whole.stop, int((end or 2**40) // SLOT_S))
        )
        if metered.step_s > 3600:
            raise BadInputError(
                f"{metered.source}: has steps of {metered.step_s / 3600:.3g} hours; download it by the "
                "hour or finer"
            )
        if not LEAST_DAYS <= len(slots) / SLOTS_PER_DAY <= MOST_DAYS:
            held = cls(metered, whole, place).dates(np.ones(len(whole), bool))
            raise BadInputError(
                f"{metered.source}: holds {held}; choose {LEAST_DAYS} to {MOST_DAYS} days of it with "
                "--from and --to"
            )
        return cls(metered, slots, place)

    def runs(self, flags: Array) -> list[tuple[int, int]]:
        changes = np.flatnonzero(np.diff(flags.astype(bool), prepend=False, append=False))
        return sorted(
            ((start, end) for start, end in changes.reshape(-1, 2).tolist()), key=lambda run: run[0] - run[1]
        )

    def dates(self, flags: Array) -> str:
        """The longest runs."""
        runs = self.runs(flags)
        shown = (
            " to ".join(self.metered.local(self.slots.start * SLOT_S + n * SLOT_S) for n in run)
            for run in sorted(runs[:3])
        )
        return ", ".join(shown) + f" and {len(runs) - 3} more" * (len(runs) > 3)

    @property
    def months(self) -> dict[str, slice]:
        counts = {name: len(list(run)) for name, run in groupby(map(self.place.month, self.slots))}
        return dict(
            zip(
                counts,
                (slice(*pair) for pair in pairwise([0, *np.cumsum(list(counts.values())).tolist()])),
                strict=True,
            )
        )

    def meter_kw(self) -> tuple[Array, Array, list[str]]:
        """The net power, the part of it that was given back, and what was assumed."""
        taken_w, given_w = self.metered.mean_w(
            np.arange(self.slots.start, self.slots.stop + 1) * float(SLOT_S)
        )
        source, missing = self.metered.source, np.isnan(taken_w)
        if missing.mean() > MOST_MISSING:
            raise BadInputError(
                f"{source}: lacks {missing.mean():.0%} of the period, and {MOST_MISSING:.0%} is the "
                f"limit: {self.dates(missing)}; choose another with --from and --to"
            )
        if (mean_w := np.nanmean(taken_w + given_w)) < LEAST_MEAN_W:
            raise BadInputError(
                f"{source}: comes to a mean of {mean_w:.2g} W from {self.dates(~missing)}, which is no "
                "home's; check --unit"
            )
        net_kw: Array = (taken_w - given_w) / 1000
        for index in np.flatnonzero(missing[SLOTS_PER_DAY:]) + SLOTS_PER_DAY:
            net_kw[index] = net_kw[index - SLOTS_PER_DAY]
        net_kw = bridged(net_kw, 0)
        notes = [
            f"The meter file lacks {missing.sum() / 4:g} hours, which are filled from the day before: "
            f"{self.dates(missing)}."
        ] * bool(missing.any())
        if self.metered.step_s > SLOT_S:
            notes.append(f"Its steps are {self.metered.step_s / 60:g} minutes, which hides short peaks.")
        return net_kw, np.maximum(-net_kw, 0), notes

    def covered(self, path: Path, what: str, series: Array) -> Array:
        missing, runs = np.isnan(series), self.runs(np.isnan(series))
        if runs and (runs[0][1] - runs[0][0] > LONGEST_BRIDGE_SLOTS or missing.mean() > 0.01):
            raise BadInputError(
                f"{path}: has no {what} for {self.dates(missing)}; give a file that does, or choose "
                "the period with --from and --to"
            )
        return bridged(series, 0)

    def _by_slot(self, path: Path, prices: list[Price]) -> Array:
        series = self.covered(path, "prices", by_slot(prices, self.slots.start, len(self.slots)))
        if (
            not USUAL_EUR_KWH[0] <= (usual := float(np.median(np.abs(series)))) <= USUAL_EUR_KWH[1]
            and series.any()
        ):
            raise BadInputError(
                f"{path}: its usual price from {self.dates(np.ones(len(series)))} comes to {usual:.3g} "
                "EUR/kWh; check --price-unit"
            )
        return series

    def prices(self, path: Path, unit: str | None) -> Array:
        try:
            return self._by_slot(path, read_prices(path, ReadingOptions(self.place.zone), unit))
        except BadInputError as error:
            raise BadInputError(str(error).replace("give --unit", "give --price-unit")) from None

    def imbalance(self, path: Path, unit: str | None) -> tuple[Array, Array, Array | float]:
        """The price of being short, that of being long, and the system's imbalance in kW."""
        table = read_table(path)
        if not (table.find(SHORT) and table.find(LONG)):
            return (single := self.prices(path, unit)), single, np.inf
        timeline = read_timeline(table, ReadingOptions(self.place.zone))
        starts, rows = np.unique(timeline.times, return_index=True)

        def spans(column: int, scale: float = 1) -> list[Price]:
            values = table.numbers(column)[rows] * scale
            return [
                Price(*row)
                for row in np.column_stack([starts, starts + steps_s(starts), values])[
                    np.isfinite(values)
                ].tolist()
            ]

        short, long = (
            self._by_slot(path, spans(table.find(words)[0], UNITS[unit or "eur/mwh"]))
            for words in (SHORT, LONG)
        )
        volumes = [column for column in table.find(VOLUME) if column not in table.find(f"{SHORT}|{LONG}")]
        if not volumes:
            return short, long, np.inf
        return (
            short,
            long,
            np.abs(
                self.covered(
                    path, "volume", by_slot(spans(volumes[0], 1e6), self.slots.start, len(self.slots))
                )
            ),
        )

    def outdoor_c(self, path: Path | None) -> tuple[Array, str]:
        times = (np.array(self.slots) + 0.5) * SLOT_S
        if path:
            series = read_series(read_table(path), ReadingOptions(self.place.zone), ["outdoor_c"], 3600)
            hours = np.clip((times - series.start) // series.step_s, -1, len(series.local_s)).astype(int)
            return self.covered(
                path, "temperature", np.append(series.columns["outdoor_c"], np.nan)[hours]
            ), f"The weather is from {path.name}."
        days, mean_c = (
            times / 86_400 + self.place.longitude / 360,
            27 - 0.55 * max(abs(self.place.latitude) - 22, 0),
        )
        seasons = np.sign(self.place.latitude) * np.cos(2 * np.pi * (days - 20) / 365.2422)
        words = (
            f"The weather is a smooth year with a mean of {mean_c:.0f} °C; give the real one with --weather."
        )
        return mean_c - 7.5 * seasons - 3.5 * np.cos(2 * np.pi * (days - 0.125)), words
