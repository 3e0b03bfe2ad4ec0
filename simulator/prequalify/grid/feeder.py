"""A day on a feeder, with and without the market: forecast, power flow, request, offer, order, settlement."""

import random
from collections.abc import Iterable, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from tqdm import tqdm

from aggregator.database.lines import PER_EUR
from aggregator.days import day_of
from aggregator.market.feeder import Feeder, NoFlowError
from aggregator.settlement import payments
from aggregator.settlement.summary import revenue_between
from aggregator.uftp.agr import Agr
from aggregator.uftp.sealing import public_key
from common.errors import BadInputError
from local_control.arrays import Array
from local_control.vocabulary import SLOT_S, slot_of
from simulator.devices import HeatPump
from simulator.fleet import pool_settings
from simulator.forecasts import forecasts
from simulator.member import PLACE, ROOM, Member
from simulator.parallel import each
from simulator.prequalify.grid import operator
from simulator.prequalify.grid.households import (
    UTC_OFFSET_H,
    Habits,
    Household,
    commuters_of,
    three_phase_car,
)
from simulator.prequalify.grid.operator import GridOperator
from simulator.prequalify.grid.street import STEP_S, History, Street
from simulator.world import DAY_S, HOUR_S, World

MAX_HOMES = 200
START = 20_494 * DAY_S + (12 - UTC_OFFSET_H) * HOUR_S  # a February noon
RUN_IN_S, GATE_EVERY_S = SLOT_S, HOUR_S
# The operator acts on a forecast of the first loading, and buys down to the second.
ALARM_PCT, AIM_PCT = 97, 95
CAR_SHARE, SOLAR_SHARE = 2 / 3, 0.5
HOUSE_SIZES, HEAT_PUMP_W, SOLAR_W = (1, 1.4), 1800, 5000
HABITS = Habits(leaves_h=(6.5, 8.5), returns_h=(16.5, 19), trip_soc=(0.24, 0.34))
OUTDOOR_C = 2
GROUP = "feeder"


@dataclass(frozen=True)
class Day:
    """One run, and what the power flow makes of it in each slot."""

    history: History
    loading_pct: Array  # of the fullest transformer or line
    lowest_pu: Array
    fullest: str

    @property
    def overloaded(self) -> int:
        return int((self.loading_pct > 100).sum())


class Accounts(NamedTuple):
    """As the pool's books have them."""

    revenue_eur: float
    members_eur: float
    reports: int  # that were paid
    doubted: int


@dataclass(frozen=True)
class Outcome:
    network: str
    homes: Sequence[Household]
    without: Day
    with_market: Day
    operator: GridOperator
    accounts: Accounts


def households(count: int, seed: int) -> list[Household]:
    chance = random.Random(f"feeder {seed}")
    cars = commuters_of([three_phase_car(60_000, 0.8)] * round(CAR_SHARE * count), HABITS, chance)
    commuters, roofs_w = [*cars, *[None] * count], [SOLAR_W] * round(SOLAR_SHARE * count) + [0] * count
    sizes = (chance.uniform(*HOUSE_SIZES) for _ in range(count))
    pumps = [HeatPump(rated_w=round(size * HEAT_PUMP_W), house_size=size) for size in sizes]
    has = zip(
        pumps, chance.sample(commuters[:count], count), chance.sample(roofs_w[:count], count), strict=True
    )
    return [Household(number, pump, ROOM, car, roof_w) for number, (pump, car, roof_w) in enumerate(has)]


def carried_w(feeder: Feeder, shares: Array, loading_pct: float) -> float:
    """The homes' sum at which the fullest part has that loading, with its losses and the voltage's drop."""

    def fits(total_w: float) -> bool:
        try:
            return feeder.flow(total_w * shares).worst_pct <= loading_pct
        except NoFlowError:
            return False

    if not fits(0):
        raise BadInputError(
            f"{feeder.name}: is full even when the homes take nothing, so they cannot relieve it"
        )
    low_w, high_w = 0.0, 50_000.0 * len(shares)
    while high_w - low_w > len(shares):
        middle_w = (low_w + high_w) / 2
        low_w, high_w = (middle_w, high_w) if fits(middle_w) else (low_w, middle_w)
    return low_w


def flows(feeder: Feeder, history: History) -> Day:
    each_slot = [feeder.flow(powers_w) for powers_w in history.slots_w]
    loading_pct, lowest_pu = np.array([(flow.worst_pct, flow.lowest_pu) for flow in each_slot]).T
    return Day(history, loading_pct, lowest_pu, each_slot[int(loading_pct.argmax())].worst)


class LocalMarket:
    """The pool and its grid operator, with each message delivered at once."""

    def __init__(self, street: Street, dso: GridOperator, key: Ed25519PrivateKey) -> None:
        self._street, self.dso, self._agr = street, dso, Agr(street.controller, key)

    def exchange(self) -> None:
        time = self._street.time
        while (theirs := self._agr.take_outbox()) or self.dso.outbox:
            for sealed in theirs:
                self.dso.receive(sealed, time)
            ours, self.dso.outbox = self.dso.outbox, []
            for sealed in ours:
                self._agr.receive(sealed, time)

    def step(self) -> None:
        self._agr.step(time := self._street.time)
        self.exchange()
        if time < START or time % GATE_EVERY_S:
            return
        # One day at a time, since what is ordered for the one changes the prognosis of the other.
        for day in (day_of(time, PLACE.zone) + timedelta(days) for days in (0, 1)):
            if asked := self.dso.ask(day, time, day_ahead=time == START):
                self.exchange()
                relieved = self.dso.clear(asked, time)
                self.exchange()
                if asked.is_last and not (relieved and asked.ordered):
                    self.dso.impose(asked, time)
                    self.exchange()
                if asked.ordered or asked.imposed:
                    return


def _steps(street: Street, end: float, what: str) -> Iterable[int]:
    return tqdm(range(int(street.time), int(end), STEP_S), what, leave=False, disable=None)


def _with_market(street: Street, market: LocalMarket, end: float) -> tuple[list[Member], History] | None:
    """Gives the homes as they were before the first order. Up to there, the market has changed nothing."""
    untouched = None
    for time in _steps(street, end, "with the market"):
        if time == START:
            street.history = History()
        market.step()
        if untouched is None and any(each.ordered or each.imposed for each in market.dso.rounds):
            untouched = street.members(), deepcopy(street.history)
        street.step()
    return untouched


def _without_market(members: Sequence[Member], history: History, end: float) -> History:
    with closing(Street(members, pool_settings(len(members)))) as street:
        street.history = history
        for _ in _steps(street, end, "without it"):
            street.step()
    return history


def _settle(street: Street, market: LocalMarket) -> Accounts:
    """The operator's settlement, and then the members'."""
    controller, books, now = street.controller, street.controller.books, slot_of(street.time)
    market.dso.settle(slot_of(START), street.history.slots_w.sum(axis=1), street.time)
    market.exchange()
    books.commit()
    paid = payments.settle_until(books, now, controller.settings.pay, PLACE.zone, street.time)
    return Accounts(
        (revenue_between(books, 0, now) or 0) / PER_EUR,
        paid.pay_eur if paid else 0,
        paid.reports if paid else 0,
        books.value("SELECT count(*) FROM doubts"),
    )


def _uftp(dso: GridOperator) -> dict[str, object]:
    """The address is never called."""
    peer = {"domain": operator.DOMAIN, "url": "http://127.0.0.1/", "keys": [public_key(dso.key)]}
    point = {"group": GROUP, "operator": operator.DOMAIN, "address": operator.ADDRESS}
    terms = {"unsolicited_limits": True, "penalty_eur_kwh": operator.PENALTY_EUR_KWH}
    return {"domain": operator.POOL_DOMAIN, "operators": [peer], "points": [point | terms]}


def run(feeder: Feeder, seed: int) -> Outcome:
    if (count := len(feeder.homes)) > MAX_HOMES:
        raise BadInputError(f"{feeder.name}: has {count} loads, and the limit is {MAX_HOMES} homes")
    world, homes, end = World(seed, OUTDOOR_C), households(count, seed), START + DAY_S
    # The operator sees only the homes' sum, and spreads it by the devices that they have registered.
    connected_w, key = np.array([home.connected_w for home in homes]), Ed25519PrivateKey.generate()
    alarm_w, aim_w = (carried_w(feeder, connected_w / connected_w.sum(), pct) for pct in (ALARM_PCT, AIM_PCT))
    dso = GridOperator(alarm_w, aim_w, public_key(key))
    members = each(Household.member, [(home, world, START - RUN_IN_S) for home in homes], "learning")
    settings = pool_settings(count, groups={GROUP: ["*"]}, uftp=_uftp(dso))
    with (
        TemporaryDirectory(prefix="osb-") as folder,
        closing(Street(members, settings, Path(folder))) as street,
    ):
        street.tell(forecasts(world, street.time))
        untouched = _with_market(street, market := LocalMarket(street, dso, key), end)
        accounts, history = _settle(street, market), street.history
    without = _without_market(*untouched, end) if untouched else history
    return Outcome(feeder.name, homes, flows(feeder, without), flows(feeder, history), dso, accounts)
