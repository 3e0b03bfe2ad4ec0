"""The room model and the load forecast on measured data, beside simple ones worked out in the same run.

Usage: python -m benchmarks.accuracy FOLDER, which holds building-*.csv and home-*.csv.
"""

import sys
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agent.analysis.backtest import backtest
from agent.analysis.fit import fit_file
from agent.files.series import read_series
from common.files.stamps import ReadingOptions
from common.files.table import read_table
from local_control.arrays import bridged


def first_order_k(series) -> list[float]:
    """T[i+1] = a T[i] + b outdoor[i] + c sun[i] + d heat[i] + e, by least squares."""
    air_c, count = series.columns["indoor_c"], len(series.local_s)
    others = [bridged(column, 0) for name, column in series.columns.items() if name != "indoor_c"]
    inputs, split = np.column_stack([air_c, *others, np.ones(count)]), int(0.6 * count)
    rows = np.flatnonzero(np.isfinite(air_c[: split - 1] + air_c[1:split]))
    keep, *weights = np.linalg.lstsq(inputs[rows], air_c[rows + 1])[0]
    errors, foretold, pushes = [], air_c[split:], inputs[split:, 1:] @ weights
    for lead in range(1, round(86_400 / series.step_s) + 1):
        foretold = (keep * foretold + pushes[lead - 1 :])[:-1]
        if lead * series.step_s in (3600, 4 * 3600, 86_400):
            errors.append(np.sqrt(np.nanmean((foretold - air_c[split + lead :]) ** 2)))
    return errors


def fortnight_mean_w(series) -> tuple[float, float]:
    """MAE and RMSE of the mean of the 14 days before, at the same time of day."""
    load_w, daily = series.columns["load_w"], round(86_400 / series.step_s)
    before = sliding_window_view(load_w, 14 * daily + 1)[int(0.6 * len(load_w)) - 14 * daily :, ::daily]
    seen = np.isfinite(before[:, :-1]).any(axis=1)
    errors = np.nanmean(before[seen, :-1], axis=1) - before[seen, -1]
    return np.nanmean(np.abs(errors)), np.sqrt(np.nanmean(errors**2))


def main(folder: Path) -> None:
    ratios = []
    for path in sorted(folder.glob("building-*.csv")):
        fit = fit_file(path, ReadingOptions())
        ratios.append(np.divide(list(fit.rmse_c.values()), first_order_k(fit.series)))
        print(f"{path.stem:26} {fit.rmse_c}   of a first-order ARX's: {ratios[-1].round(2)}")
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {np.max(ratios):.2f}\n")
    rows = []
    for path in sorted(folder.glob("home-*.csv")):
        series = read_series(read_table(path), ReadingOptions(), ["load_w"], 900)
        scores, (mae_w, rmse_w) = backtest(path.name, series, None), fortnight_mean_w(series)
        rows.append((scores["rmse_w"] / rmse_w, scores["crps_w"] / mae_w, scores["coverage_80"]))
        print(f"{path.stem:26} RMSE ratio, CRPS over MAE, coverage: {np.round(rows[-1], 3)}")
    print(f"{'mean':26} {np.mean(rows, axis=0).round(3)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
