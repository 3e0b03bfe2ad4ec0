"""The markets' results, for a person."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from aggregator.market.auction import Award, Outcome
from aggregator.market.bids import Market
from aggregator.market.bilateral import Relief
from aggregator.market.clearing import Clearing
from aggregator.market.contracts import Case
from aggregator.market.problems import KINDS, Problem
from aggregator.market.tender import Sizing
from aggregator.orders import GroupCap


def clearing(market: Market, result: Clearing) -> str:
    lines = [f"The {result.market} market clears with a welfare of {result.welfare_eur:.2f} EUR."]
    if not result.optimal:
        lines.append(
            f"Time ran out. The best is at most {result.bound_eur:.2f} EUR: a gap of {result.gap:.2%}."
        )
    amounts, accepted = result.value_eur | result.pay_eur, set(result.accepted)
    roles = {each.id: f"{each.role} request" for each in market.requests}
    bids = [(name, roles.get(name, "offer"), f"{amounts[name]:.2f}") for name in result.accepted]
    lines += _table(("accepted", "as", "EUR"), bids, texts=2) or ["No bid is accepted."]
    if refused := [name for name in roles if name not in accepted]:
        lines.append(f"Requests not accepted: {', '.join(refused)}.")
    slots = [
        (_slot_name(market, index), slot.state, *map(_kw, (slot.asked_w, slot.traded_w, slot.unserved_w)))
        for index, slot in enumerate(result.slots)
        if slot.asked_w or slot.traded_w
    ]
    lines += _table(("slot", "grid", "asked kW", "traded kW", "unserved kW"), slots, texts=2)
    if market.spare_w is None and any(slot.traded_w > 0 and not slot.asked_w for slot in result.slots):
        lines.append("The file has no spare_w, so nothing limits what the offers add in green slots.")
    if not result.caps and any(slot.state == "red" for slot in result.slots):
        lines.append("Give start and baseline_w to get cap orders for the red slots.")
    return "\n".join([*lines, *_orders(result.caps)])


def auction(result: Outcome) -> str:
    low = (
        [f"Left out for their score: {', '.join(result.below_min_score)}."] if result.below_min_score else []
    )
    if not result.covered:
        return "\n".join([f"The tender cannot be covered: {result.reason}. No bid is accepted.", *low])
    winners = [(name, f"{result.kappa[name]:.4f}", f"{eur:.2f}") for name, eur in result.pay_eur.items()]
    return "\n".join(
        [
            f"The price is {result.price_eur_mw:g} EUR/MW, and the cost {_cost(result)}.",
            *low,
            *_table(("accepted", "kappa", "pay EUR"), winners),
            "",
            f"The printed form would accept {', '.join(result.printed.accepted)}, "
            f"at {result.printed.price_eur_mw:g} EUR a bid, for {_cost(result.printed)}.",
        ]
    )


def _cost(award: Award) -> str:
    return f"{award.cost_eur:.2f} EUR" + (
        "" if award.optimal else f" (time ran out; a gap of {award.gap:.2%})"
    )


def relief(case: Case, result: Relief) -> str:
    if not result.problems:
        return "The power flow passes as it is. No home is called."
    verdict = "passes" if result.passes else "still fails"
    clusters = [
        ("taken" if each.taken else "not taken", f"{each.score:.2f}", ", ".join(each.homes))
        for each in result.clusters
    ]
    steps_w = [sum(map(abs, step_w)) for step_w in zip(*result.changes_w.values(), strict=True)]
    called = f"With {len(result.changes_w)} of the homes called, for up to {_kw(max(steps_w, default=0))} kW"
    return "\n".join(
        [
            f"{called}, the power flow {verdict}." if steps_w else "The power flow fails, and no home helps.",
            *_problems("problem", case, result.problems),
            *_table(("cluster", "score", "homes"), clusters, texts=3),
            *_table(("left out", "because the call is"), result.left_out.items(), texts=2),
            *_problems("remaining", case, result.remaining),
        ]
    )


def _problems(heading: str, case: Case, problems: list[Problem]) -> list[str]:
    """The worst of each kind."""
    rows = []
    for kind in KINDS:
        if found := [each for each in problems if each.kind == kind]:
            worst = max(found, key=lambda each: each.excess)
            value = f"{worst.value:.3f} pu" if kind == "voltage" else f"{worst.value:.1f} %"
            counts = len({each.step for each in found}), len({each.place for each in found})
            rows.append((kind, worst.place, f"{case.start_of(worst.step):%H:%M}", value, *map(str, counts)))
    return _table((heading, "worst at", "time", "value", "steps", "places"), rows, texts=3)


def sizing(result: Sizing) -> str:
    unused = [f"The column {name!r} is not used." for name in result.unused_columns]
    if not result.windows:
        verdict = (
            f"The forecast stays within the limit at its {result.quantile_pct:g} % quantile. Buy nothing."
        )
        return "\n".join([*unused, verdict])
    windows = [
        (_time(each.start), _time(each.end), *map(_kw, (each.risk_w, each.reduction_w, each.cap_w)))
        for each in result.windows
    ]
    lines = [
        *unused,
        f"To hold the limit at the {result.quantile_pct:g} % quantile, cap the controllable load:",
        *_table(("from", "to", "risk kW", "reduction kW", "cap kW"), windows, texts=2),
        *(
            f"From {_time(each.start)}, even a cap of 0 leaves up to {_kw(each.shortfall_w)} kW too much."
            for each in result.windows
            if each.shortfall_w
        ),
    ]
    return "\n".join([*lines, *_orders(result.caps)])


def _time(moment: datetime) -> str:
    return moment.isoformat(" ", "minutes")


def _slot_name(market: Market, index: int) -> str:
    if market.start is None:
        return str(index + 1)
    return _time(market.start + timedelta(seconds=index * market.step_s))


def _orders(caps: Sequence[GroupCap]) -> list[str]:
    orders = [cap.model_dump_json(exclude_none=True) for cap in caps]
    return ["", "Orders for the aggregator:", *orders] if orders else []


def _kw(power_w: float) -> str:
    return f"{round(power_w) / 1000:.3f}".rstrip("0").rstrip(".")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], texts: int = 1) -> list[str]:
    """After an empty line; nothing if it has no rows. The first `texts` columns are set to the left."""
    if len(cells := [header, *rows]) == 1:
        return []
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{'<' if index < texts else '>'}{width}" for index, width in enumerate(widths)]
    return ["", *("  ".join(map(format, row, formats)).rstrip() for row in cells)]
