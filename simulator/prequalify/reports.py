"""The two tests' results: as figures, in words, and as HTML."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from common.html_report import bullets, document, heading, lead, paragraph, table
from common.plots import svg_plot
from local_control import __version__
from simulator.prequalify import houses, published
from simulator.prequalify.trial import STEP_S, WITHIN, Outcome, PoolFile, Test

ALLOCATORS = {"ours": "OSB", "published": "published allocator", "informed": "the same, told who is away"}
SIMULATED = "These are virtual homes. The report shows how the software behaves, and is no test of real ones."


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    """A step that was never reached leaves no figure."""
    known = bool(np.isfinite(values).all())
    figures = (np.mean(values), np.std(values), np.max(values)) if known else (None,) * 3
    return {
        name: None if each is None else round(float(each), 4)
        for name, each in zip(("mean", "sd", "worst"), figures, strict=True)
    }


def _held(test: Test, outcomes: Sequence[Outcome]) -> dict[str, int]:
    """The power of the two whole steps that every run kept up, which is what the pool may bid.

    That is the least that was asked. A run that was over a tenth short at the end counts for what it gave.
    """
    held, minute = {"duration_s": test.held_s}, 60 // STEP_S[test.product]
    for share, part in test.parts():
        if abs(share) == 1:
            asked_w = np.array([-share * run.asked_w[part] for run in outcomes]).min(axis=1)
            last_w = np.array([-share * run.delivered_w[part][-minute:].mean() for run in outcomes])
            kept_w = np.where(last_w >= (1 - WITHIN) * asked_w, asked_w, last_w)
            held["up_w" if share > 0 else "down_w"] = max(round(kept_w.min()), 0)
    return held


def pool_figures(pool: PoolFile, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    cells = []
    for (availability, noise_k), group in groupby(
        outcomes, lambda outcome: (outcome.availability, outcome.noise_k)
    ):
        runs = list(group)
        error, response_s = (
            _spread([run.error for run in runs]),
            _spread([s for run in runs for s in run.responses_s]),
        )
        passed = (error["mean"] or 0) <= pool.test.max_error and (
            response_s["mean"] or np.inf
        ) <= pool.test.response_limit_s
        discomfort_kh = round(float(np.mean([run.discomfort_kh for run in runs])), 4)
        cells.append(
            {
                "availability": availability,
                "noise_k": noise_k,
                "error": error,
                "response_s": response_s,
                "discomfort_kh": discomfort_kh,
                "passed": passed,
            }
        )
    return {
        "product": pool.test.product,
        "version": __version__,
        "homes": sum(kind.count for kind in pool.homes),
        "runs": len(outcomes),
        "up_w": round(-min(outcomes[0].asked_w.min(), 0)),
        "down_w": round(outcomes[0].asked_w.max()),
        "held": _held(pool.test, outcomes),
        "passed": all(cell["passed"] for cell in cells),
        "cells": cells,
    }


def pool_verdict(figures: dict[str, Any]) -> str:
    failed = sum(not cell["passed"] for cell in figures["cells"])
    outcome = (
        f"fails in {failed} of {len(figures['cells'])} conditions" if failed else "passes in every condition"
    )
    return (
        f"{figures['homes']} homes, {figures['up_w'] / 1000:.1f} kW up and {figures['down_w'] / 1000:.1f} "
        f"kW down: the pool {outcome}."
    )


def pool_rows(figures: dict[str, Any]) -> list[list[str]]:
    def shown(spread: dict[str, Any], scale: float, unit: str) -> str:
        if spread["mean"] is None:
            return "a step was missed"
        return "{:.1f} ± {:.1f} {unit}, at worst {:.1f}".format(
            *(scale * value for value in spread.values()), unit=unit
        )

    rows = [
        [
            f"{c['availability']:.0%}",
            f"{c['noise_k']:g} K",
            shown(c["error"], 100, "%"),
            shown(c["response_s"], 1, "s"),
            f"{c['discomfort_kh']:.3f} Kh",
            "pass" if c["passed"] else "FAIL",
        ]
        for c in figures["cells"]
    ]
    return [["available", "noise", "error", "response", "discomfort", "verdict"], *rows]


def pool_html(pool: PoolFile, outcomes: Sequence[Outcome], figures: dict[str, Any]) -> str:
    test, (header, *rows) = pool.test, pool_rows(figures)
    minutes = np.arange(len(outcomes[0].asked_w)) * STEP_S[test.product] / 60
    errors_kw = np.array([outcome.delivered_w - outcome.asked_w for outcome in outcomes]) / 1000
    spread = dict(
        zip(
            ("90th percentile", "median", "10th percentile"),
            np.percentile(errors_kw, [90, 50, 10], axis=0),
            strict=True,
        )
    )
    ranked = sorted(outcomes, key=lambda outcome: outcome.error)
    plots = [
        svg_plot(
            f"The {which} run, in kW from the baseline: {run.availability:.0%} available",
            minutes,
            {"asked": run.asked_w / 1000, "delivered": run.delivered_w / 1000},
            _minutes,
        )
        for which, run in (("best", ranked[0]), ("worst", ranked[-1]))
    ]
    kinds = [
        [
            kind.count,
            kind.heat_pump_w,
            kind.hot_water_l,
            kind.solar_w,
            kind.battery_wh,
            "yes" if kind.car else "no",
            f"{kind.spread:.0%}",
        ]
        for kind in pool.homes
    ]
    rules = [
        "Each home is run by the real gateway core, and the pool by the real aggregator.",
        "Error is the mean of |delivered - asked| over the mean of |asked|, at the homes' true "
        "meters, against the baselines that they had offered. For aFRR, the homes with a fast offer "
        "count.",
        "The whole steps last {duration_s} s. Every run kept up {up_w} W up and {down_w} W down.".format(
            **figures["held"]
        ),
        "Response is the time until the pool is first within a tenth of a step.",
        f"A condition passes with a mean error up to {test.max_error:.0%} and a mean response up to "
        f"{test.response_limit_s:g} s.",
        "A home that is not available falls silent, with no warning, at a random moment in the first "
        "half of the run.",
        "Noise is the sigma of each room's chance change in five minutes. Meters read with a sigma of "
        f"{test.meter_noise_w:g} W.",
        f"{test.runs} runs for each condition, from seed {test.seed}, at {test.outdoor_c:g} °C outside.",
    ]
    return document(
        f"Prequalification for {'aFRR' if test.product == 'afrr' else 'activations'}",
        [
            lead(pool_verdict(figures), figures["passed"]),
            paragraph(SIMULATED),
            table(header, rows),
            *plots,
            svg_plot("Delivered less asked over all runs, in kW", minutes, spread, _minutes),
            heading("The pool"),
            table(
                ["homes", "heat pump, W", "hot water, l", "solar, W", "battery, Wh", "car", "spread"],
                [[f"{c:g}" if isinstance(c, float) else c for c in row] for row in kinds],
            ),
            heading("Method"),
            bullets(rules),
        ],
    )


def _minutes(value: float) -> str:
    return f"{value:.0f} min"


def published_figures(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    def means(some: Sequence[dict[str, Any]]) -> dict[str, float]:
        prefixes = {"ours": "", "published": "published_allocator_", "informed": "informed_allocator_"}
        names = {
            f"{prefix}mean_{what}": f"{key}_{what}"
            for what in ("rms_kw", "discomfort_kh")
            for key, prefix in prefixes.items()
        }
        figures = {name: np.mean([run[key] for run in some]) for name, key in names.items()}
        figures |= {
            "unavoidable_mean_rms_kw": np.mean([run["unavoidable_kw"] for run in some]),
            "sd_rms_kw": np.std([run["ours_rms_kw"] for run in some]),
        }
        return {name: round(float(value), 6 if name.endswith("kh") else 2) for name, value in figures.items()}

    cells = groupby(runs, lambda run: {key: run[key] for key in ("availability", "sigma_k")})
    overall = means(runs)
    passed = overall["mean_rms_kw"] <= published.PASS_KW
    return overall | {
        "runs": len(runs),
        "passed": passed,
        "cells": [cell | means(list(some)) for cell, some in cells],
    }


def published_verdict(figures: dict[str, Any]) -> str:
    return (
        f"The pool {'passes' if figures['passed'] else 'fails'}: a mean RMS error of "
        f"{figures['mean_rms_kw']:.1f} kW, "
        f"where {published.PASS_KW} is allowed. The published allocator has "
        f"{figures['published_allocator_mean_rms_kw']:.1f}."
    )


def published_rows(figures: dict[str, Any]) -> list[list[str]]:
    rows = [
        [name, f"{figures[f'{prefix}mean_rms_kw']:.1f}", f"{figures[f'{prefix}mean_discomfort_kh']:.5f}"]
        for name, prefix in zip(
            ALLOCATORS.values(), ("", "published_allocator_", "informed_allocator_"), strict=True
        )
    ]
    floor = ["no allocator could avoid", f"{figures['unavoidable_mean_rms_kw']:.1f}", ""]
    return [["allocator", "mean RMS error, kW", "discomfort, Kh a house"], *rows, floor]


def published_html(runs: Sequence[dict[str, Any]], figures: dict[str, Any]) -> str:
    header, *rows = published_rows(figures)
    courses = {
        name: np.sqrt(np.mean([run[f"{key}_error_kw"] ** 2 for run in runs], axis=0))
        for key, name in ALLOCATORS.items()
    }

    def grid(shown: str) -> str:
        by_row = groupby(figures["cells"], lambda cell: cell["availability"])
        lines = [
            [f"{availability:.0%}", *(shown.format(**cell) for cell in cells)]
            for availability, cells in by_row
        ]
        return table(["available", *(f"{sigma:g} K" for sigma in published.SIGMAS_K)], lines)

    method = [
        f"{houses.COUNT} houses are asked for {published.UP_W / 1000:g} kW of up-regulation for an "
        f"hour, in steps of {houses.STEP_S} s.",
        f"Each is one room that loses {houses.LOSS_W_K} W/K with a time constant of "
        f"{houses.TIME_CONSTANT_S / 3600:g} h, both ± {houses.SPREAD:.0%}, "
        f"at {houses.OUTDOOR_C} °C. Its heater takes any power up to {houses.OVERSIZE:g} times its "
        f"need. The band is {houses.PREFERRED_C} ± {houses.BAND_K} °C.",
        f"The noise adds up to its sigma in {houses.NOISE_EVERY_S} s. A house that is not available "
        "hears nothing, says nothing, and stays on its thermostat.",
        "The published allocator sees every room, and is not told who is away. OSB sees no room, and "
        "notices silence.",
        "What no allocator could avoid is a lower bound, with foresight and no house colder than the "
        "band or than the published allocator left it.",
    ]
    return document(
        "The published test of 100 houses",
        [
            lead(published_verdict(figures), figures["passed"]),
            paragraph(SIMULATED),
            table(header, rows),
            svg_plot("RMS error over all runs, in kW", np.arange(1.0, houses.STEPS + 1), courses, _minutes),
            heading("OSB, by availability and noise: mean and spread, in kW"),
            grid("{mean_rms_kw:.0f} ± {sd_rms_kw:.0f}"),
            heading("The published allocator"),
            grid("{published_allocator_mean_rms_kw:.0f}"),
            heading("What no allocator could avoid"),
            grid("{unavoidable_mean_rms_kw:.0f}"),
            heading("Method"),
            bullets(method),
        ],
    )
