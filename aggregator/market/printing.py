"""The markets' results, for a person."""

from collections.abc import Iterable, Sequence
from datetime import timedelta

from aggregator.market.bids import Market
from aggregator.market.clearing import Clearing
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


def _slot_name(market: Market, index: int) -> str:
    if market.start is None:
        return str(index + 1)
    return (market.start + timedelta(seconds=index * market.step_s)).isoformat(" ", "minutes")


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
