"""What an operator tells the aggregator, by its API or over MQTT."""

from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from local_control.messages import Price, Prices, Time, Weather
from local_control.vocabulary import SLOT_S, slot_of

T = TypeVar("T")
PoolWatts = Annotated[float, Field(ge=0, le=1e10)]
OrderId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{1,64}$")]
Series = Annotated[list[Price], Field(min_length=1, max_length=200)]


class RefusedOrderError(Exception):
    """The text is the reason that the operator is given."""


class _Told(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    def _one_of(self, *names: str) -> Self:
        if sum(getattr(self, name) is not None for name in names) != 1:
            raise ValueError(f"give exactly one of {', '.join(names)}")
        return self


class Setpoint(_Told):
    """The grid operator's aFRR setpoint: this much less, or more, than the baseline."""

    up_w: PoolWatts | None = None
    down_w: PoolWatts | None = None

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        return self._one_of("up_w", "down_w")

    @property
    def change_w(self) -> float:
        return (self.down_w or 0) - (self.up_w or 0)


class _Order(_Told):
    id: OrderId = Field(description="Unique. A repeated id gets the same answer and has no second effect.")


class ServiceOrder(_Order):
    """An order that holds for a while: an activation, droop or a cap."""

    start: Time
    end: Time
    group: str | None = Field(default=None, description="Without it, the whole pool.")

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        return self

    def slots(self, time: float) -> range:
        """Those that are still to come."""
        return range(slot_of(max(self.start.timestamp(), time)), -int(-self.end.timestamp() // SLOT_S))


class Activation(ServiceOrder):
    """Take less or more than the baseline, or hold a power."""

    type: Literal["activate"]
    up_w: PoolWatts | None = None
    down_w: PoolWatts | None = None
    power_w: Annotated[float, Field(ge=-1e10, le=1e10)] | None = None

    @model_validator(mode="after")
    def _one_aim(self) -> Self:
        return self._one_of("up_w", "down_w", "power_w")

    def change_w(self, baseline_w: float) -> float:
        return (self.down_w or 0) - (self.up_w or 0) if self.power_w is None else self.power_w - baseline_w


class GroupDroop(ServiceOrder):
    """Follow frequency with this much, in both directions."""

    type: Literal["droop"]
    capacity_w: Annotated[PoolWatts, Field(gt=0)]


class GroupCap(ServiceOrder):
    """Stay under a limit together."""

    type: Literal["cap"]
    max_import_w: PoolWatts | None = None
    max_export_w: PoolWatts | None = None

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        return self._one_of("max_import_w", "max_export_w")


class Withdrawal(_Order):
    """End an activation, a droop or a cap now."""

    type: Literal["cancel"]
    target: OrderId


class Cleared(_Order):
    """The day-ahead market's prices, and what straying from the bid is expected to be settled at."""

    type: Literal["market"]
    start: Time
    step_s: Literal[900, 3600]
    price_eur_kwh: Series
    short_eur_kwh: Series | None = Field(default=None, description="Paid for each kWh above the bid.")
    long_eur_kwh: Series | None = Field(default=None, description="Received for each kWh below the bid.")

    @model_validator(mode="after")
    def _equally_long(self) -> Self:
        if any(
            len(each) != len(self.price_eur_kwh) for each in (self.short_eur_kwh, self.long_eur_kwh) if each
        ):
            raise ValueError("short_eur_kwh and long_eur_kwh must be as long as price_eur_kwh")
        return self


class GroupPrices(Prices):
    """Passed on to the homes."""

    id: OrderId
    group: str | None = None


class GroupWeather(Weather):
    """Passed on to the homes."""

    id: OrderId
    group: str | None = None


Order: TypeAlias = Activation | GroupDroop | GroupCap | Withdrawal | Cleared | GroupPrices | GroupWeather
ORDER: TypeAdapter[Order] = TypeAdapter(Annotated[Order, Field(discriminator="type")])
SETPOINT = TypeAdapter(Setpoint)
Command: TypeAlias = dict[str, Any]


def cause_of(error: ValidationError) -> str:
    first = error.errors()[0]
    cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return ": ".join([*(part for part in first["loc"][-2:] if isinstance(part, str)), cause])[:200]


def read(shape: TypeAdapter[T], payload: bytes) -> T:
    try:
        return shape.validate_json(payload)
    except ValidationError as error:
        raise RefusedOrderError(cause_of(error)) from None
