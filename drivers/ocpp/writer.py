"""Gets limits into one connector, in whichever form its charger takes them."""

import time
from typing import NamedTuple

from drivers.ocpp import profiles
from drivers.ocpp.connector import Connector
from drivers.ocpp.dialect import Dialect
from drivers.ocpp.limits import LEAST_A, Limit
from drivers.ocpp.profiles import FORMS, LONG_AGO, Form, Period, Profile, lease_id, standing_id

RENEW_S = 120
CLOCK_JUMP_S = 30


class RefusedError(Exception):
    """The charger takes a limit in no form. The text says what to do."""


class Lease(NamedTuple):
    """One that the charger has accepted."""

    limit: Limit
    at: float  # by the monotonic clock
    charger_time: float
    transaction: object


class Writer:
    """Knows what the charger holds, for as long as one connection lasts."""

    def __init__(self, dialect: Dialect, connector: Connector) -> None:
        self._dialect, self._connector = dialect, connector
        self._forms = [form for form in FORMS if form.suits(dialect.abilities)]
        self._begin_with(next((f for f in self._forms if f.name == connector.part.memory.get("form")), None))
        self.unit = dialect.abilities.units[0]
        self.standing: Limit | None = None
        self._lease: Lease | None = None
        self._merged = False  # a lease has taken the standing profile's place

    @property
    def lease(self) -> Lease | None:
        """A lease for a transaction ends with it."""
        lease = self._lease
        return None if lease and lease.transaction not in (None, self._transaction()) else lease

    @property
    def due(self) -> bool:
        """Whether the lease must be renewed."""
        if not (lease := self.lease):
            return True
        age_s, by_charger_s = time.monotonic() - lease.at, self._connector.clock.now() - lease.charger_time
        return age_s >= RENEW_S or abs(by_charger_s - age_s) > CLOCK_JUMP_S

    def distrust_form(self) -> None:
        """The charger has accepted leases in this form, and ignored them."""
        self._begin_with(self._forms[1 % len(self._forms)])
        self._connector.part.remember(form=self._forms[0].name)
        self._lease = None

    async def stand(self, limit: Limit) -> None:
        """Writes the standing profile, which is relative if it can be, to hold whatever the clock says."""
        number = self._connector.number
        for unit in self._dialect.abilities.units:
            for start in None, LONG_AGO:
                profile = Profile(standing_id(number), unit, (self._period(limit, unit),), start)
                if await self._dialect.set_profile(number, profile):
                    self.unit, self.standing, self._merged = unit, limit, False
                    return
        raise RefusedError(f"the charger refuses every charging profile; {self._dialect.IF_ALL_REFUSED}")

    async def restand(self, limit: Limit) -> None:
        """Changes the standing limit, and leaves a lease as it is."""
        if self._merged:
            self.standing = limit  # it is the next lease's second period
        else:
            await self.stand(limit)

    async def lend(self, limit: Limit) -> None:
        """Writes a lease. One that needs a transaction waits for it, under the standing limit."""
        for form in self._forms:
            if form.for_transaction and not self._connector.in_transaction:
                self._lease = None
            elif not await self._lend_as(form, limit):
                continue
            return self._begin_with(form)
        advice = f"unplug the car and plug it in again, or {self._dialect.IF_ALL_REFUSED}"
        raise RefusedError(f"the charger refuses a limit that lapses, and keeps a fixed one; {advice}")

    async def hand_back(self, limit: Limit | None) -> None:
        """Leaves only this standing limit, or with None no profile at all."""
        number, rating = self._connector.number, self._connector.rating
        if limit or not await self._dialect.clear_profile(standing_id(number)):
            limit = limit or Limit(rating.most_a, rating.phases)
            await self.stand(limit)
        self.standing, self._merged = limit, False
        if not await self._dialect.clear_profile(lease_id(number)) and limit:
            await self.lend(limit)
        self._lease = None

    async def _lend_as(self, form: Form, limit: Limit) -> bool:
        connector, dialect, standing = self._connector, self._dialect, self.standing
        assert standing, "a lease lies over a standing limit"
        age_s = -1 if connector.began is None else time.time() - connector.began
        unnamed = form.for_transaction and dialect.NAMES_TRANSACTIONS and connector.transaction is None
        if unnamed or (form.relative and age_s < 0):
            return False
        if self._merged and not form.alone:
            await self.stand(standing)
        now, after = self._period(limit, self.unit), self._period(standing, self.unit)
        transaction = self._transaction() if form.for_transaction else None
        lease = Lease(limit, time.monotonic(), connector.clock.now(), transaction)
        profile = profiles.lease(
            form, connector.number, self.unit, now, after, lease.charger_time, connector.transaction, age_s
        )
        self._lease = None  # with no answer, it may hold either
        if not await dialect.set_profile(connector.number, profile):
            return False
        if form.alone and not self._merged:
            self._merged = True
            await dialect.clear_profile(lease_id(connector.number))
        self._lease = lease
        return True

    def _transaction(self) -> object:
        connector = self._connector
        return connector.in_transaction, connector.transaction, connector.began

    def _begin_with(self, form: Form | None) -> None:
        at = self._forms.index(form) if form else 0
        self._forms = self._forms[at:] + self._forms[:at]

    def _period(self, limit: Limit, unit: str) -> Period:
        if unit == "A":
            return Period(0, *limit)
        rating = self._connector.rating
        most_w = max(rating.most_w, rating.power_w(LEAST_A, limit.phases))
        return Period(0, int(min(rating.power_w(*limit), most_w)), limit.phases)
