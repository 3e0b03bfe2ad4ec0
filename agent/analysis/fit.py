"""The room model on a measured building: fitted on the first part, and scored on the rest."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agent.files.series import Series, read_series
from common.files.stamps import ReadingOptions
from common.files.table import read_table
from common.plots import svg_plot, text_plot
from local_control.arrays import Array, bridged
from local_control.learning.inputs import ASSUMED_OUTDOOR_C
from local_control.learning.room import SCORED_LEADS_H, Drive, RoomModel, errors_k, fit_room
from local_control.vocabulary import utc

FITTED_SHARE = 0.6
LEAST_DAYS, MOST_FITTED_DAYS = 5, 120
SHORTEST_STEP_S, LONGEST_STEP_S = 300, 3600
PLOTTED_LEAD = 1  # of the scored ones


@dataclass(frozen=True)
class Fit:
    """A fitted room model, with its errors on the part of the file that it has not seen."""

    series: Series
    model: RoomModel
    rated_w: float
    errors_k: Array  # leads x the origins of the scored part

    @property
    def rmse_c(self) -> dict[str, float]:
        scores = np.sqrt(np.nanmean(self.errors_k**2, axis=1))
        return {
            f"{hours}h": round(float(score), 4) for hours, score in zip(SCORED_LEADS_H, scores, strict=True)
        }

    def _lines(self) -> dict[str, Array]:
        hours = SCORED_LEADS_H[PLOTTED_LEAD]
        lead = round(hours * 3600 / self.series.step_s)
        measured = self.series.columns["indoor_c"][lead - self.errors_k.shape[1] :]
        return {
            "measured": measured,
            f"foretold {hours} h before": measured + self.errors_k[PLOTTED_LEAD, :-lead],
        }

    def svg(self) -> str:
        lines = self._lines()
        times = self.series.local_s[-len(lines["measured"]) :]
        return svg_plot(
            "Indoor temperature in °C, on days that the fit has not seen",
            times,
            lines,
            lambda t: f"{utc(t):%d %b}",
        )

    def text(self) -> str:
        rates, series = self.model.parameters, self.series
        through_mass = (
            1
            / (1 / rates["mass_to_air_per_h"] + 1 / rates["mass_to_outside_per_h"])
            / rates["mass_to_air_per_h"]
        )
        loss_per_h = rates["air_to_outside_per_h"] + rates["air_to_mass_per_h"] * through_mass
        return "\n".join(
            [
                f"Read {series.days:.1f} days in steps of {series.step_s / 60:g} minutes: "
                f"{', '.join(series.columns)}.",
                f"Fitted on the first {FITTED_SHARE:.0%}: "
                f"it takes {self.rated_w * loss_per_h / rates['heat_k_h']:.0f} W "
                f"for each degree above outdoors, and heat lags by {60 / rates['emitter_per_h']:.0f} "
                "minutes.",
                "Error on the rest: "
                + ", ".join(f"{k:.2f} K at {lead}" for lead, k in self.rmse_c.items())
                + ".",
                "",
                text_plot(self._lines()),
            ]
        )


def fit_file(path: Path, reading: ReadingOptions) -> Fit:
    table = read_table(path)
    series = read_series(table, reading, ["indoor_c"], SHORTEST_STEP_S)
    if series.step_s > LONGEST_STEP_S:
        raise table.error(
            f"has steps of {series.step_s / 3600:g} hours; a room model needs one at least each hour"
        )
    # A row's weather and heating act on the temperature of the next row.
    air_c, columns, count = series.columns["indoor_c"][1:], series.columns, len(series.local_s)
    heating_w, fitted = columns.get("heating_w", np.zeros(count)), int(FITTED_SHARE * count)
    usable = np.isfinite(air_c + heating_w[:-1])
    if (days := usable.sum() * series.step_s / 86_400) < LEAST_DAYS or usable[
        :fitted
    ].sum() < usable.sum() / 4:
        raise table.error(
            f"has {days:.1f} days of readings, and at least {LEAST_DAYS} are needed, spread over the file"
        )
    sign = -1 if np.nanmean(heating_w) < 0 else 1
    rated_w = max(float(np.nanquantile(sign * heating_w[:fitted], 0.99)), 1)
    drive = Drive(
        sign,
        series.step_s / 3600,
        sign * heating_w / rated_w,
        bridged(columns.get("outdoor_c", np.full(count, np.nan)), ASSUMED_OUTDOOR_C),
        bridged(columns.get("irradiance_w_m2", np.zeros(count)), 0),
        series.local_s / 3600 % 24,
    )[:-1]
    model = fit_room(RoomModel(), air_c[: fitted - 1], drive[: fitted - 1], MOST_FITTED_DAYS)
    errors = errors_k(model, air_c, drive, fitted - 1)
    if np.isnan(errors).all(axis=1).any():
        raise table.error("needs a whole day with no gap in its last 40%, to be scored on")
    return Fit(series, model, rated_w, errors)
