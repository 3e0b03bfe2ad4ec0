"""Cost and benefit of an investment that is followed by equal years."""

from dataclasses import dataclass, field, fields
from typing import Any

HALVINGS = 60


def _assumed(default: float, words: str, most: float = 1e6) -> Any:
    return field(default=default, metadata={"words": words, "most": most})


@dataclass(frozen=True)
class Assumptions:
    """Each is a flag of `osb value`. The defaults are round guesses, and no quotes."""

    years: float = _assumed(15, "years over which it is counted", 50)
    discount: float = _assumed(0.04, "discount rate", 1)
    battery_cost: float = _assumed(400, "EUR for each kWh of battery that --battery adds")
    installation: float = _assumed(100, "EUR for installing the box, paid by the household")
    running: float = _assumed(12, "EUR a year for running it, paid by the household")
    box: float = _assumed(150, "EUR for the box, paid by the cooperative")
    overhead: float = _assumed(20, "EUR a year of the cooperative's own costs, for each home")
    reserve_price: float = _assumed(5, "EUR for each MW of reserve, up or down, held for an hour")
    non_delivery: float = _assumed(0.05, "share of that income lost to non-delivery", 1)
    member_share: float = _assumed(0.5, "share of that income paid to the member", 1)
    own_price: float = _assumed(0, "EUR for each kWh of own generation that is used", 10)

    def described(self) -> list[str]:
        return [
            f"{getattr(self, each.name):g}: {each.metadata['words']} (--{each.name.replace('_', '-')})"
            for each in fields(self)
        ]


def annuity(rate: float, years: float) -> float:
    """What 1 at the end of each year is worth now."""
    return float((1 - (1 + rate) ** -years) / rate) if abs(rate) > 1e-9 else years


def appraisal(invested: float, benefit: float, cost: float, assumed: Assumptions) -> dict[str, float | None]:
    """`benefit` and `cost` are for a year. A figure that does not exist is None."""
    net, factor = benefit - cost, annuity(assumed.discount, assumed.years)
    pays, spent = net > 0, invested + factor * cost
    figures = {
        "invested_eur": invested,
        "benefit_eur_a_year": benefit,
        "cost_eur_a_year": cost,
        "npv_eur": factor * net - invested,
        "irr": _internal_rate(invested / net, assumed.years) if pays and invested else None,
        "payback_years": invested / net if pays else None,
        "benefit_to_cost": factor * benefit / spent if spent else None,
    }
    return {
        name: None if value is None else round(float(value), 4 if name == "irr" else 2)
        for name, value in figures.items()
    }


def _internal_rate(payback_years: float, years: float) -> float:
    low, high = -0.99, 1 / payback_years + 1
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if annuity(middle, years) > payback_years else (low, middle)
    return low


def both_sides(
    saving_eur: float, income_eur: float, battery_kwh: float, assumed: Assumptions
) -> dict[str, Any]:
    """From a year's saving on the bill, and a year's income from reserve."""
    paid_eur = assumed.member_share * income_eur
    invested_eur, lost_eur = (
        assumed.installation + battery_kwh * assumed.battery_cost,
        assumed.non_delivery * income_eur,
    )
    return {
        "household": appraisal(invested_eur, saving_eur + paid_eur, assumed.running, assumed),
        "cooperative": appraisal(assumed.box, income_eur, paid_eur + lost_eur + assumed.overhead, assumed),
    }
