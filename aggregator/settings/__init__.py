"""The aggregator's configuration file."""

import fnmatch
import re
import zlib
from collections.abc import Mapping
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from aggregator.settings.uftp import Uftp
from common.addresses import Listener
from common.broker import EncryptedBroker, located
from common.enrolment import GATEWAY_ID
from common.toml_file import TomlFile
from common.zones import known_zone
from local_control.vocabulary import Number, Settings, Watts, fold_keys


def _fits_a_topic(name: str) -> str:
    if not re.fullmatch(GATEWAY_ID, name):
        raise ValueError("must be 1 to 64 letters, digits, '.', '-' or '_'")
    return name


def _a_day(value: object) -> object:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", str(value).strip()):
        raise ValueError("must be a date such as 2027-01-31, with no time")
    return str(value).strip()


Name = Annotated[str, AfterValidator(_fits_a_topic)]
Rate = Annotated[Number, Field(ge=-100, le=100)]


class PoolSettings(Settings):
    """The `[pool]` table."""

    name: Name
    timezone: Annotated[str, AfterValidator(known_zone)]
    max_homes: Annotated[int, Field(ge=1, le=100_000)] = 20_000
    max_home_w: Watts = 50_000
    shard: Annotated[int, Field(ge=1)] = 1
    shards: Annotated[int, Field(ge=1, le=1000)] = 1
    keep_days: Annotated[int, Field(ge=2, le=4000)] = 120
    setpoint_qos: Literal[0, 1] = 1
    authority: Path | None = None  # its folder, so that the page can invite and revoke boxes

    @model_validator(mode="after")
    def _is_one_of_them(self) -> Self:
        if self.shard > self.shards:
            raise ValueError("shard must be from 1 to shards")
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def owns(self, home: str) -> bool:
        return zlib.crc32(home.encode()) % self.shards == self.shard - 1


class Cluster(Settings):
    """The `[cluster]` table: the pool's books are in PostgreSQL, and any number of processes work on it."""

    database: SecretStr

    @model_validator(mode="after")
    def _is_postgresql(self) -> Self:
        if not self.database.get_secret_value().startswith(("postgresql://", "postgres://")):
            raise ValueError("database must look like postgresql://user:password@host/name")
        return self


class OperatorWeb(Listener):
    """The `[web]` table."""

    listen: str = "127.0.0.1:8090"
    api_key: Annotated[SecretStr, Field(min_length=24)] | None = None


class Afrr(Settings):
    """The `[afrr]` table: how cautiously the pool bids."""

    hedge: Annotated[Number, Field(ge=0, le=0.9)] = 0.15
    endurance_s: Annotated[Number, Field(ge=900, le=14_400)] = 1800
    margin_eur_kwh: Rate = 0.02
    step_w: Annotated[Number, Field(ge=1, le=1e7)] = 1000
    gate_s: Annotated[Number, Field(ge=0, le=86_400)] = 1800
    max_eur_kwh: Annotated[Rate, Field(gt=0)] = 1


class DayAhead(Settings):
    """What straying from the bid costs on top of the market's price, where no imbalance prices are given."""

    short_eur_kwh: Annotated[Rate, Field(ge=0)] = 0.05
    long_eur_kwh: Annotated[Rate, Field(ge=0)] = 0.05


class Rates(Settings):
    """A price for each direction of regulation."""

    up: Rate = 0
    down: Rate = 0


class PayRules(Settings):
    """What a member gets for each kWh, and for each kW on offer for an hour. A penalty is negative."""

    delivered_eur_kwh: Rates = Rates(up=0.15, down=0.10)
    not_delivered_eur_kwh: Rates = Rates()
    additional_eur_kwh: Rates = Rates()
    available_eur_kw_h: Rates = Rates()
    cost_up_to_eur_kwh: Annotated[Rate, Field(ge=0)] = 1
    for_performance: bool = False
    epsilon_max: Annotated[Number, Field(ge=0)] | None = None


class PayChange(PayRules):
    """A `[[pay.changes]]` table: the rules from the start of a local day."""

    since: Annotated[date, BeforeValidator(_a_day)]


class Pay(PayRules):
    """The `[pay]` table. Whatever is left out stays as it was before, or has its default."""

    changes: Annotated[tuple[PayChange, ...], Field(max_length=1000)] = ()

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        rules = table = _over(PayRules().model_dump(), table)
        if isinstance(changes := table.get("changes"), list | tuple):
            table["changes"] = [rules := _over(rules, change) for change in changes]
        return table

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if (days := [change.since for change in self.changes]) != sorted(set(days)):
            raise ValueError("its changes must stand in the order of their dates, with one for each date")
        return self


def _over(before: Any, table: Any) -> Any:
    """The table, with the rules that it leaves out taken from `before`."""
    table = _given(table)
    if not (isinstance(table, dict) and isinstance(before, dict)):
        return table
    for key in PayRules.model_fields:
        old, new = before.get(key), _given(table.get(key, before.get(key)))
        table[key] = old | new if isinstance(old, dict) and isinstance(new, dict) else new
    return table


def _given(table: Any) -> Any:
    if isinstance(table, Settings):
        return table.model_dump(exclude_unset=True)
    return fold_keys(table) if isinstance(table, Mapping) else table


class Cooperative(Settings):
    """The whole file."""

    pool: PoolSettings
    broker: EncryptedBroker
    web: OperatorWeb = OperatorWeb()
    cluster: Cluster | None = None
    afrr: Afrr | None = None
    day_ahead: DayAhead | None = None
    uftp: Uftp | None = None
    pay: Pay = Pay()
    groups: Annotated[
        dict[Name, tuple[Annotated[str, Field(max_length=64)], ...]], Field(max_length=1000)
    ] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _one_market(self) -> Self:
        if self.afrr and self.day_ahead:
            raise ValueError("has both [afrr] and [day_ahead], which would sell the same flexibility twice")
        return self

    @model_validator(mode="after")
    def _can_sell_to_the_grid(self) -> Self:
        if self.uftp:
            self.uftp.check_pool(self.groups, self.pool.shards, self.pool.timezone)
        return self

    @cached_property
    def _patterns(self) -> dict[str, re.Pattern[str]]:
        return {
            group: re.compile("|".join(map(fnmatch.translate, names)))
            for group, names in self.groups.items()
            if names
        }

    def is_in(self, group: str, home: str) -> bool:
        return group in self._patterns and bool(self._patterns[group].match(home))

    def groups_of(self, home: str) -> list[str]:
        return [group for group, pattern in self._patterns.items() if pattern.match(home)]


def load_settings(path: Path, to_run: bool = False) -> Cooperative:
    file = TomlFile(path)
    settings = file.validate((), Cooperative, file.content)
    authority = settings.pool.authority and path.parent / settings.pool.authority
    return settings.model_copy(
        update={
            "broker": located(file, "broker", settings.broker, to_run),
            "pool": settings.pool.model_copy(update={"authority": authority}),
            "uftp": settings.uftp and settings.uftp.located(path.parent),
        }
    )
