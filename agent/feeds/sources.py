"""The public services: their settings, what to ask them, and how to read the answer."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, SecretStr, ValidationError, model_validator

from common.addresses import is_loopback
from common.errors import BadInputError
from local_control.messages import Weather, read_time
from local_control.preferences.place import Place
from local_control.vocabulary import ANY_CASE, Settings, utc

MARKET_ZONE = ZoneInfo("Europe/Brussels")
# ENTSO-E's codes. Any other zone can be given by its code.
AREAS = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "NL": "10YNL----------L",
    "PT": "10YPT-REN------W",
}
_PRICE_URLS = {
    "energy-charts": "https://api.energy-charts.info/price",
    "entsoe": "https://web-api.tp.entsoe.eu/api",
    "omie": "https://www.omie.es/es/file-download",
}
# OMIE numbers the file of a day anew when it has to publish it again, and may withdraw the one before.
OMIE_VERSIONS = range(1, 6)

Query = tuple[str, dict[str, str]]


def _encrypted(url: str) -> str:
    parts = urlsplit(url)
    if not parts.hostname or not (
        parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname))
    ):
        raise ValueError("must begin with https://")
    return url


Url = Annotated[str, AfterValidator(_encrypted)]


def midnight(day: date) -> float:
    return datetime.combine(day, time(), MARKET_ZONE).timestamp()


class PriceSource(Settings):
    source: Annotated[Literal["energy-charts", "entsoe", "omie"], ANY_CASE]
    zone: str
    token: SecretStr | None = None
    url: Url | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.source == "entsoe" and not self.token:
            raise ValueError("ENTSO-E needs a token; it is free with an account at transparency.entsoe.eu")
        if self.source == "entsoe" and self.area not in AREAS and len(self.area) != 16:
            raise ValueError(f"zone must be one of {', '.join(AREAS)}, or a code of 16 characters")
        if self.source == "omie" and self.area not in ("ES", "PT"):
            raise ValueError("zone must be ES or PT for OMIE")
        return self

    @property
    def area(self) -> str:
        return self.zone.upper()

    def queries(self, day: date) -> list[Query]:
        """Where the day's prices may be, in the order to try."""
        return [self.query(day, version) for version in (OMIE_VERSIONS if self.source == "omie" else [1])]

    def query(self, day: date, version: int = 1) -> Query:
        url, start, end = self.url or _PRICE_URLS[self.source], midnight(day), midnight(day + timedelta(1))
        if self.source == "omie":
            return url, {"parents": "marginalpdbc", "filename": f"marginalpdbc_{day:%Y%m%d}.{version}"}
        if self.source == "energy-charts":
            zone = self.area if len(self.zone) <= 5 else self.zone  # such as IT-North
            return url, {"bzn": zone, "start": str(int(start)), "end": str(int(end) - 1)}
        area = AREAS.get(self.area, self.area)
        return url, {
            "securityToken": self.token.get_secret_value() if self.token else "",
            "documentType": "A44",
            "in_Domain": area,
            "out_Domain": area,
            "periodStart": f"{utc(start):%Y%m%d%H%M}",
            "periodEnd": f"{utc(end):%Y%m%d%H%M}",
        }


class _Hourly(BaseModel):
    time: list[int] | list[str]
    temperature_2m: list[float | None]
    shortwave_radiation: list[float | None]


class _Meteo(BaseModel):
    utc_offset_seconds: int = 0
    hourly: _Hourly


class WeatherSource(Settings):
    source: Annotated[Literal["open-meteo"], ANY_CASE] = "open-meteo"
    token: SecretStr | None = None  # for their commercial service
    url: Url | None = None

    def query(self, place: Place) -> Query:
        """The place is rounded to about 10 km, so that it does not give the address away."""
        fields = {
            "latitude": f"{place.latitude:.1f}",
            "longitude": f"{place.longitude:.1f}",
            "hourly": "temperature_2m,shortwave_radiation",
            "forecast_days": "3",
            "timeformat": "unixtime",
        }
        if self.token:
            fields["apikey"] = self.token.get_secret_value()
        return (
            self.url or f"https://{'customer-' if self.token else ''}api.open-meteo.com/v1/forecast",
            fields,
        )


def read_weather(source: str, data: bytes) -> Weather:
    """Temperature is for the moment of its stamp, and radiation the mean of the hour before it."""
    try:
        meteo = _Meteo.model_validate_json(data)
        hourly, first = meteo.hourly, meteo.hourly.time[0]
        start = (
            first if isinstance(first, int) else read_time(first + "Z").timestamp() - meteo.utc_offset_seconds
        )
        outdoor_c, irradiance_w_m2 = [], []
        for before, after, sun in zip(
            hourly.temperature_2m, hourly.temperature_2m[1:], hourly.shortwave_radiation[1:], strict=False
        ):
            if before is None or after is None or sun is None:
                break
            outdoor_c.append((before + after) / 2)
            irradiance_w_m2.append(max(sun, 0))
        return Weather(
            type="weather",
            id=source,
            start=utc(start),
            step_s=3600,
            outdoor_c=outdoor_c,
            irradiance_w_m2=irradiance_w_m2,
        )
    except ValidationError as error:
        first_error = error.errors()[0]
        cause = f"{'.'.join(map(str, first_error['loc']))} {first_error['msg']}"
    except (ValueError, IndexError, OverflowError, OSError):
        cause = "hourly.time holds no time"
    raise BadInputError(f"{source}: is no forecast of Open-Meteo: {cause}")
