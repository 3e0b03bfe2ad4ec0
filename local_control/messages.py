"""The messages between gateway and aggregator. The published JSON Schemas come from these classes."""

from datetime import datetime
from typing import Annotated, ClassVar, Literal, Self, TypeAlias

from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_COMMAND_BYTES = 65_536
MAX_ID_LENGTH = 128
MAX_SERIES_LENGTH = 2016


def read_time(text: object) -> datetime:
    """An ISO 8601 time with an offset."""
    try:
        time = datetime.fromisoformat(text) if isinstance(text, str) else text
    except ValueError:
        time = None
    if not isinstance(time, datetime) or time.tzinfo is None:
        raise ValueError("must be an ISO 8601 time with an offset, such as 2026-01-15T06:00:00Z")
    if not 1970 <= time.year < 2200:
        raise ValueError("must lie between the years 1970 and 2199")
    return time


Time = Annotated[AwareDatetime, BeforeValidator(read_time)]
Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]
Share = Annotated[float, Field(ge=0, le=1)]
Price = Annotated[float, Field(ge=-100, le=100)]
_SERIES = Field(min_length=1, max_length=MAX_SERIES_LENGTH)


class _Command(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    id: Id = Field(description="Unique. A repeated id gets the same ack and has no second effect.")


class _Service(_Command):
    start: Time
    end: Time

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class Activate(_Service):
    """Hold (1 - up - down) * baseline + up * min + down * max of the named offer at the grid meter."""

    type: Literal["activate"]
    offer: Id
    up: Share | None = Field(None, description="Share of the way from the baseline to min_w.")
    down: Share | None = Field(None, description="Share of the way from the baseline to max_w.")

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if self.up and self.down:
            raise ValueError("give up or down, not both")
        if self.up is None and self.down is None:
            raise ValueError("give up or down")
        return self


class Droop(_Service):
    """Add capacity_w * clip((f - nominal_hz) / full_hz, -1, 1) outside the deadband, from the meter."""

    type: Literal["droop"]
    offer: Id
    capacity_w: float = Field(gt=0, le=1e6, description="At most the offer's droop_w in every slot.")
    deadband_hz: float = Field(0.01, ge=0, le=1)
    full_hz: float = Field(0.2, ge=0.01, le=5)
    nominal_hz: float = Field(50, ge=45, le=65)

    @model_validator(mode="after")
    def _deadband_inside(self) -> Self:
        if self.deadband_hz >= self.full_hz:
            raise ValueError("deadband_hz must be less than full_hz")
        return self


class Cap(_Service):
    """Stay under a limit at the grid meter."""

    type: Literal["cap"]
    max_import_w: Annotated[float, Field(ge=0, le=1e6)] | None = None
    max_export_w: Annotated[float, Field(ge=0, le=1e6)] | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.max_import_w is None and self.max_export_w is None:
            raise ValueError("give max_import_w, max_export_w or both")
        return self


class Cancel(_Command):
    """End an activation, a droop or a cap now."""

    type: Literal["cancel"]
    target: Id = Field(description="The id of the command to end.")


class _Series(_Command):
    start: Time
    step_s: float = Field(ge=60, le=86_400)


class Prices(_Series):
    """What the household pays and is paid, levies and tax included."""

    type: Literal["prices"]
    buy_eur_kwh: Annotated[list[Price], _SERIES]
    sell_eur_kwh: Annotated[list[Price], _SERIES]
    co2_g_kwh: Annotated[list[Annotated[float, Field(ge=0, le=2000)]], _SERIES] | None = None

    @model_validator(mode="after")
    def _equally_long(self) -> Self:
        if len(self.buy_eur_kwh) != len(self.sell_eur_kwh):
            raise ValueError("buy_eur_kwh and sell_eur_kwh must be equally long")
        if self.co2_g_kwh and len(self.co2_g_kwh) != len(self.buy_eur_kwh):
            raise ValueError("co2_g_kwh must be as long as buy_eur_kwh")
        return self


class Weather(_Series):
    """A forecast; each value is the mean over its step."""

    type: Literal["weather"]
    outdoor_c: Annotated[list[Annotated[float, Field(ge=-70, le=60)]], _SERIES]
    irradiance_w_m2: Annotated[list[Annotated[float, Field(ge=0, le=1600)]], _SERIES]

    @model_validator(mode="after")
    def _equally_long(self) -> Self:
        if len(self.outdoor_c) != len(self.irradiance_w_m2):
            raise ValueError("outdoor_c and irradiance_w_m2 must be equally long")
        return self


class Refresh(_Command):
    """Publish a new offer."""

    type: Literal["refresh"]


class Receipt(_Command):
    """The aggregator has stored these reports, so the gateway need not keep them. It gets no ack."""

    type: Literal["receipt"]
    reports: Annotated[list[Time], Field(max_length=MAX_SERIES_LENGTH, description="The start of each.")]


class Resend(_Command):
    """Publish again every report that the gateway still has, from this slot on."""

    type: Literal["resend"]
    since: Time


class Statement(_Command):
    """What one settlement run has paid the member in whose home the gateway is."""

    type: Literal["statement"]
    member: Id
    run: int = Field(ge=1, description="The run's number. A statement of the same run replaces this one.")
    start: Time = Field(description="The start of its first slot.")
    end: Time = Field(description="The end of its last slot.")
    delivered_up_kwh: float
    delivered_down_kwh: float
    earned_eur: float = Field(description="By this run's lines, to a millionth.")
    paid_eur: float = Field(description="In whole cents, with what was carried over from earlier runs.")
    carried_eur: float = Field(description="The part of a cent that is carried over to the next run.")


Command: TypeAlias = (
    Activate | Droop | Cap | Cancel | Prices | Weather | Refresh | Receipt | Resend | Statement
)
COMMANDS: dict[str, type[Command]] = {
    "activate": Activate,
    "droop": Droop,
    "cap": Cap,
    "cancel": Cancel,
    "prices": Prices,
    "weather": Weather,
    "refresh": Refresh,
    "receipt": Receipt,
    "resend": Resend,
    "statement": Statement,
}


class Message(BaseModel):
    """Something that the gateway publishes, under `osb/v1/<gateway id>/<topic>`."""

    model_config = ConfigDict(frozen=True)
    topic: ClassVar[str]


class Status(Message):
    """Whether the gateway is there, and what is wrong."""

    topic = "status"
    online: bool
    version: str
    participating: bool = Field(description="False when the household has opted out.")
    faults: list[str]
    features: list[str] = Field(
        default=[], description="Which of the commands receipt, resend and statement this gateway takes."
    )


class Offer(Message):
    """The promise: one value for each slot from `start`, as mean power at the grid connection."""

    topic = "offer"
    id: str
    issued: Time
    start: Time
    step_s: int
    baseline_w: list[int] = Field(description="The home's own plan, which the gateway keeps to.")
    baseline_p10_w: list[int]
    baseline_p90_w: list[int]
    min_w: list[int] = Field(description="Held on full up-regulation, if no activation came earlier.")
    max_w: list[int] = Field(description="Held on full down-regulation, if no activation came earlier.")
    energy_min_wh: list[int] = Field(
        description="Least running sum of power less baseline, at each slot's end."
    )
    energy_max_wh: list[int] = Field(
        description="Most running sum of power less baseline, at each slot's end."
    )
    fast_up_w: list[int] = Field(description="The part of baseline_w - min_w that can follow a 4 s signal.")
    fast_down_w: list[int] = Field(description="The part of max_w - baseline_w that can follow a 4 s signal.")
    droop_w: list[int] = Field(
        description="The symmetric part that can follow frequency, and is not yet sold."
    )
    up_eur_kwh: list[float] = Field(description="What each kWh of full up-regulation costs the household.")
    down_eur_kwh: list[float] = Field(
        description="What each kWh of full down-regulation costs the household."
    )


class Telemetry(Message):
    """The grid meter beside what the gateway is steering to."""

    topic = "telemetry"
    time: Time
    power_w: int | None = Field(description="Null while the meter is silent.")
    baseline_w: int
    reference_w: int


class Ack(Message):
    """The one answer to a command."""

    topic = "ack"
    id: str | None = Field(description="Null if the command's id could not be read.")
    status: Literal["accepted", "rejected"]
    reason: str | None = Field(None, exclude_if=lambda reason: reason is None)


class Energies(BaseModel):
    up: float
    down: float


class Report(Message):
    """The settlement of one slot that had a service."""

    topic = "report"
    start: Time
    commands: list[str]
    requested_wh: Energies
    delivered_wh: Energies
    not_delivered_wh: Energies
    additional_wh: Energies
    response_s: float | None = Field(description="Until the meter was first within tolerance; null if never.")
    eta: float = Field(description="Tracking error inside the tolerance, from 0 (perfect) to 1.")
    epsilon: float = Field(description="Tracking error beyond the tolerance, in tolerances.")
    overridden: bool = Field(description="The household had taken over a device.")
