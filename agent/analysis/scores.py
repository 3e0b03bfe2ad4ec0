"""How good forecasts were."""

import numpy as np

from local_control.arrays import Array


def forecast_scores(
    truth_w: Array, mean_w: Array, p10_w: Array, p90_w: Array, quantiles_w: Array
) -> dict[str, float | None]:
    """`quantiles_w` are equally likely outcomes for each forecast, ascending. Truths may be NaN."""
    error_w = mean_w - truth_w
    known = np.isfinite(error_w)
    if not known.any():
        return {"count": 0}
    chances = (np.arange(quantiles_w.shape[1]) + 0.5) / quantiles_w.shape[1]
    above_w = (truth_w[:, None] - quantiles_w)[known]
    centred_w = np.nan_to_num(error_w - error_w[known].mean())
    return {
        "count": int(known.sum()),
        "mae_w": round(float(np.abs(error_w[known]).mean()), 1),
        "rmse_w": round(float(np.sqrt((error_w[known] ** 2).mean())), 1),
        "bias_w": round(float(error_w[known].mean()), 1),
        "crps_w": round(float(2 * (above_w * (chances - (above_w < 0))).mean()), 1),
        "coverage_80": round(float(((p10_w - 1e-6 <= truth_w) & (truth_w <= p90_w + 1e-6))[known].mean()), 4),
        "autocorrelation": round(float(centred_w[1:] @ centred_w[:-1] / (centred_w @ centred_w + 1e-9)), 3),
    }
