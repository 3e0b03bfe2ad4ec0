"""The charging profiles that the box writes, and the forms in which chargers take them.

The *standing* profile never ends, and is what a charger has if the box dies. The *lease* lies over it with
the limit of the moment, and lapses unless it is renewed.
"""

from dataclasses import dataclass
from typing import NamedTuple

from drivers.ocpp.connector import TransactionId

LEASE_S = 300
EARLY_S = 60  # a lease begins in the past, for a clock that is a little behind
LONG_AGO = 946_684_800  # the year 2000


@dataclass(frozen=True)
class Abilities:
    """What a charger says that it can do. What it does not say is tried."""

    units: tuple[str, ...] = ("A", "W")
    stacks: bool = True
    periods: bool = True  # more than one in a profile
    switches_phases: bool = False
    connectors: int | None = None
    measurands: frozenset[str] = frozenset()
    interval_s: int | None = None


class Period(NamedTuple):
    start_s: int
    limit: int
    phases: int


class Profile(NamedTuple):
    id: int
    unit: str
    periods: tuple[Period, ...]
    start: float | None = None  # None counts from the start of the transaction
    duration_s: int | None = None
    stack_level: int = 0
    for_transaction: bool = False
    transaction: TransactionId | None = None


class Form(NamedTuple):
    """A way to write a lease."""

    name: str
    stack_level: int = 0
    for_transaction: bool = False
    relative: bool = False
    two_periods: bool = False  # it goes on at the standing limit, where another would end

    @property
    def alone(self) -> bool:
        """It takes the standing profile's place."""
        return not (self.stack_level or self.for_transaction)

    def suits(self, abilities: Abilities) -> bool:
        return (abilities.stacks or not self.stack_level) and (abilities.periods or not self.two_periods)


# The best first. A relative lease is never a default profile, as that would begin anew with the next car.
FORMS = (
    Form("stacked", stack_level=1),
    Form("relative", for_transaction=True, relative=True, two_periods=True),
    Form("relative, ending", for_transaction=True, relative=True),
    Form("transaction", for_transaction=True),
    Form("alone", two_periods=True),
)


def standing_id(connector: int) -> int:
    return 2 * connector - 1


def lease_id(connector: int) -> int:
    return 2 * connector


def lease(
    form: Form,
    connector: int,
    unit: str,
    now: Period,
    after: Period,
    time: float,
    transaction: TransactionId | None,
    age_s: float,
) -> Profile:
    """`time` is by the charger's clock, and `age_s` the transaction's."""
    ends_s = round((age_s if form.relative else EARLY_S) + LEASE_S)
    return Profile(
        standing_id(connector) if form.alone else lease_id(connector),
        unit,
        (now, after._replace(start_s=ends_s)) if form.two_periods else (now,),
        None if form.relative else time - EARLY_S,
        None if form.two_periods else ends_s,
        form.stack_level,
        form.for_transaction,
        transaction if form.for_transaction else None,
    )
