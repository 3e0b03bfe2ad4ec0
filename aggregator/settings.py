"""The aggregator's configuration file."""

import fnmatch
import re
import zlib
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, SecretStr, model_validator

from common.addresses import Listener
from common.broker import EncryptedBroker, located
from common.enrolment import GATEWAY_ID
from common.toml_file import TomlFile
from common.zones import known_zone
from local_control.vocabulary import Number, Settings, Watts


def _fits_a_topic(name: str) -> str:
    if not re.fullmatch(GATEWAY_ID, name):
        raise ValueError("must be 1 to 64 letters, digits, '.', '-' or '_'")
    return name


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


class DayAhead(Settings):
    """What straying from the bid costs on top of the market's price, where no imbalance prices are given."""

    short_eur_kwh: Annotated[Rate, Field(ge=0)] = 0.05
    long_eur_kwh: Annotated[Rate, Field(ge=0)] = 0.05


class Rates(Settings):
    """A price for each direction of regulation."""

    up: Rate = 0
    down: Rate = 0


class Pay(Settings):
    """What a member gets for each kWh. A penalty is negative."""

    delivered_eur_kwh: Rates = Rates(up=0.15, down=0.10)
    not_delivered_eur_kwh: Rates = Rates()
    additional_eur_kwh: Rates = Rates()
    for_performance: bool = False
    epsilon_max: Annotated[Number, Field(ge=0)] | None = None


class Cooperative(Settings):
    """The whole file."""

    pool: PoolSettings
    broker: EncryptedBroker
    web: OperatorWeb = OperatorWeb()
    afrr: Afrr | None = None
    day_ahead: DayAhead | None = None
    pay: Pay = Pay()
    groups: Annotated[
        dict[Name, tuple[Annotated[str, Field(max_length=64)], ...]], Field(max_length=1000)
    ] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _one_market(self) -> Self:
        if self.afrr and self.day_ahead:
            raise ValueError("has both [afrr] and [day_ahead], which would sell the same flexibility twice")
        return self

    @cached_property
    def _patterns(self) -> dict[str, re.Pattern[str]]:
        return {
            group: re.compile("|".join(map(fnmatch.translate, names)))
            for group, names in self.groups.items()
            if names
        }

    def groups_of(self, home: str) -> list[str]:
        return [group for group, pattern in self._patterns.items() if pattern.match(home)]


def load_settings(path: Path, to_run: bool = False) -> Cooperative:
    file = TomlFile(path)
    settings = file.validate((), Cooperative, file.content)
    return settings.model_copy(update={"broker": located(file, "broker", settings.broker, to_run)})
