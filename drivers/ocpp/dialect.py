"""What the versions of OCPP have in common, and what each must put in its own words."""

import asyncio
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Literal, TypeAlias

from drivers.ocpp.connector import Connector
from drivers.ocpp.link import Handlers, Link, Payload, whole
from drivers.ocpp.profiles import Abilities, Profile
from local_control.vocabulary import iso

HEARTBEAT_S = 60  # each answer sets the charger's clock
OWN_CARD = "OSB"

Topic: TypeAlias = Literal["boot", "status", "meter"]
Setting: TypeAlias = Literal["units", "stack", "periods", "switches", "connectors", "measurands", "interval"]


class Dialect(ABC):
    """One connection to one charger."""

    VERSION: ClassVar[str]
    NOTED: ClassVar[tuple[str, ...]]  # messages that need only an empty answer
    NAMES_TRANSACTIONS: ClassVar[bool]  # a profile for a transaction must give its id
    IF_ALL_REFUSED: ClassVar[str]

    def __init__(self, link: Link, connectors: Mapping[int, Connector]) -> None:
        self.link, self.connectors = link, connectors
        self.booted = asyncio.Event()
        self.abilities = Abilities()

    def handlers(self) -> Handlers:
        return {
            **dict.fromkeys(self.NOTED, lambda _: {}),
            "BootNotification": self._boot,
            "Heartbeat": lambda _: {"currentTime": iso(time.time())},
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
        }

    def _boot(self, _: Payload) -> Payload:
        self.booted.set()
        return {"status": "Accepted", "currentTime": iso(time.time()), "interval": HEARTBEAT_S}

    def _verdict(self, card: object, connector: Connector | None = None) -> Payload:
        asked = [connector] if connector else self.connectors.values()
        return {"status": "Accepted" if any(each.admits(card) for each in asked) else "Invalid"}

    def _main_meter(self, meter_values: object) -> None:
        """It measures the whole charger, so it serves only one with a single connector."""
        if self.connectors.keys() == {1} and self.abilities.connectors in (None, 1):
            self.connectors[1].metered(meter_values, main_meter=True)

    async def learn_abilities(self) -> None:
        given = await self.settings()
        units = set(re.findall("[a-z]+", given.get("units", "").lower()))
        only_watts = units & {"w", "power"} and not units & {"a", "current"}
        self.abilities = Abilities(
            ("W", "A") if only_watts else ("A", "W"),
            whole(given.get("stack")) != 0,
            whole(given.get("periods")) != 1,
            given.get("switches", "").lower() == "true",
            whole(given.get("connectors")),
            frozenset(re.findall(r"[\w.]+", given.get("measurands", ""))),
            whole(given.get("interval")),
        )

    @abstractmethod
    async def settings(self) -> dict[Setting, str]:
        """Those that the charger has. They are asked for by name."""

    @abstractmethod
    async def change(self, setting: Setting, value: str) -> bool: ...

    @abstractmethod
    async def trigger(self, topic: Topic, connector: Connector | None = None) -> bool:
        """Whether the charger will send a message about it."""

    @abstractmethod
    async def set_profile(self, connector: int, profile: Profile) -> bool: ...

    @abstractmethod
    async def clear_profile(self, profile_id: int) -> bool:
        """Whether it is gone, or never was there."""

    @abstractmethod
    async def start(self, connector: int) -> None: ...


def accepted(answer: Payload) -> bool:
    return answer.get("status") == "Accepted"


def profile_fields(profile: Profile) -> Payload:
    """Those that both versions name alike."""
    fields = {
        "stackLevel": profile.stack_level,
        "chargingProfilePurpose": "TxProfile" if profile.for_transaction else "TxDefaultProfile",
        "chargingProfileKind": "Relative" if profile.start is None else "Absolute",
        "transactionId": profile.transaction,
    }
    if profile.start is not None and profile.duration_s and not profile.for_transaction:
        fields["validTo"] = iso(profile.start + profile.duration_s)  # for one that overlooks a duration
    return _given(fields)


def schedule_fields(profile: Profile) -> Payload:
    periods = [
        {"startPeriod": each.start_s, "limit": each.limit, "numberPhases": each.phases}
        for each in profile.periods
    ]
    return _given(
        {
            "chargingRateUnit": profile.unit,
            "chargingSchedulePeriod": periods,
            "startSchedule": None if profile.start is None else iso(profile.start),
            "duration": profile.duration_s,
        }
    )


def _given(fields: Payload) -> Payload:
    return {name: value for name, value in fields.items() if value is not None}
