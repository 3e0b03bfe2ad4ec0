"""Car chargers that speak OCPP."""

from collections.abc import Sequence

from drivers.ocpp.server import serve
from drivers.ocpp.settings import ChargerSettings
from drivers.part import Part


class OcppSettings(ChargerSettings):
    @classmethod
    async def serve(cls, parts: Sequence[Part[ChargerSettings]]) -> None:
        await serve(parts)
