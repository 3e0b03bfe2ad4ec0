"""What solar panels make of the weather, by the sun's position."""

import numpy as np

from local_control.learning.correction import corrected
from local_control.learning.forecast import PRIOR_ERRORS, Forecast, equal_shares
from local_control.learning.inputs import HORIZON, ForecastInputs
from local_control.learning.load_profile import by_quarter, recency
from local_control.vocabulary import SLOTS_PER_DAY

ASSUMED_YIELD = 0.8  # of the peak power, at 1,000 W/m²
ASSUMED_SPREAD = 0.3
SPREAD_GROWTH_DAY = 0.5  # past errors are those of the newest weather forecast
DAYLIGHT_SHARE = 0.03


def from_sun(inputs: ForecastInputs, signal: str, peak_w: float, assumed_yield: float) -> Forecast:
    """Diffuse light has one yield. Direct light has one for each bearing, which takes in tilt and shade."""
    past_w, count = inputs.past(signal), inputs.past_slots
    first, known = inputs.slot - count, np.isfinite(past_w)
    sun = np.append(inputs.past_irradiance_w_m2, inputs.irradiance_w_m2) / 1000
    clearness = sun / (inputs.place.clear_sky_w_m2(first, count + HORIZON) / 1000 + 0.02)
    direct = sun * np.clip(1.4 * clearness - 0.5, 0, 0.85)
    bearings = (first + np.arange(count + HORIZON)) % SLOTS_PER_DAY  # by the sun's clock, not the wall's

    made_w, seen, beam = np.nan_to_num(past_w), sun[:count] * known, direct[:count] * known
    weights = recency(count)
    # On a box's first day the slot in progress is all that there is to go by.
    so_far_w, begun = inputs.so_far.get(signal, 0), inputs.elapsed * sun[count] * (signal in inputs.so_far)
    overall = ((made_w * seen) @ weights + so_far_w * begun - 0.2 * assumed_yield * peak_w) / (
        seen**2 @ weights + begun * sun[count] + 0.2
    )
    extra = by_quarter(bearings[:count], (made_w - overall * seen) * beam)
    extra /= by_quarter(bearings[:count], beam**2) + 0.02
    expected_w = np.clip(overall * sun + extra[bearings] * direct, -peak_w, 0)

    day = np.flatnonzero(known & (-expected_w[:count] > DAYLIGHT_SHARE * peak_w))
    size_w = np.sqrt(-expected_w * np.abs(expected_w).max())  # dull hours miss by a larger share
    misses = np.sort(
        np.append((past_w - expected_w[:count])[day] / size_w[day], ASSUMED_SPREAD * PRIOR_ERRORS)
    )
    growth = 1 + SPREAD_GROWTH_DAY * np.arange(HORIZON) / SLOTS_PER_DAY
    errors_w = (size_w[count:] * growth)[:, None] * equal_shares(misses, np.ones((1, len(misses))))
    usual = Forecast(expected_w[count:], errors_w)
    forecast = corrected(inputs, signal, expected_w[:count], usual)

    # A miss at noon says nothing about the night.
    lasting = np.minimum(-usual.mean_w / (DAYLIGHT_SHARE * peak_w - usual.mean_w[0]) * 1.2, 1)
    mean_w = np.clip(usual.mean_w + lasting * (forecast.mean_w - usual.mean_w), -peak_w, 0)
    errors_w = np.clip(forecast.errors_w, (-peak_w - mean_w)[:, None], -mean_w[:, None])
    return Forecast(mean_w, errors_w * (mean_w < 0)[:, None])
