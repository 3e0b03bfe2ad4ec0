"""What a line earns, by the rules of its own day."""

from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.database.lines import PER_EUR, PER_WH, Line, line_of
from aggregator.days import slots_of
from aggregator.settings import Pay, PayRules
from local_control.arrays import Array, Indices
from local_control.messages import Report

_FIGURES = slice(Line._fields.index("delivered_up"), Line._fields.index("cost_down") + 1)
_UTC = ZoneInfo("UTC")


def priced(lines: Sequence[Sequence[Any]], pay: Pay, zone: ZoneInfo) -> Indices:
    """Lines by: the amount; the part of it that makes up the home's own cost; and the cost left unpaid."""
    starts = [slots_of(change.since, zone).start for change in pay.changes]
    periods = np.searchsorted(starts, [line[1] for line in lines], "right")
    figures, amounts = np.array([line[_FIGURES] for line in lines], float), np.zeros((len(lines), 3))
    for period in np.unique(periods).tolist():
        amounts[periods == period] = _eur(figures[periods == period], [pay, *pay.changes][period])
    return np.rint(amounts * PER_EUR).astype(np.int64)


def _eur(figures: Array, rules: PayRules) -> Array:
    kwh, (eta, epsilon, overridden) = figures[:, :6] / PER_WH / 1000, figures[:, 6:9].T
    available_kw_h, costs = figures[:, 9:11] / PER_WH / 1000, figures[:, 11:]
    each = rules.delivered_eur_kwh, rules.not_delivered_eur_kwh, rules.additional_eur_kwh
    rates = np.array([(rate.up, rate.down) for rate in each]).ravel()
    verified = rules.epsilon_max is None or epsilon <= rules.epsilon_max
    merit = verified * (1 - eta * rules.for_performance)

    def total(parts: Array) -> Array:
        eur = np.where(parts > 0, parts * merit[:, None], parts).sum(axis=1)
        # The household has the last word, and is never charged for using it.
        return np.asarray(np.where(overridden > 0, np.maximum(eur, 0), eur))

    parts, delivered_kwh = kwh * rates, np.maximum(kwh[:, :2], 0)
    covered = np.minimum(costs, rules.cost_up_to_eur_kwh)
    raised = np.where(covered > 0, np.maximum(rates[:2], covered), rates[:2])
    at_rates = total(parts)
    parts[:, :2] += delivered_kwh * (raised - rates[:2])
    under_cost = (delivered_kwh * np.maximum(costs - raised, 0) * (costs > 0)).sum(axis=1)
    for_availability = available_kw_h @ [rules.available_eur_kw_h.up, rules.available_eur_kw_h.down]
    return np.column_stack([total(parts) + for_availability, total(parts) - at_rates, under_cost])


def pay_eur(report: Report, pay: Pay, zone: ZoneInfo = _UTC) -> float:
    return int(priced([line_of("", report)], pay, zone)[0, 0]) / PER_EUR
