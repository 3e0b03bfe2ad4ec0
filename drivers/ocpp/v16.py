"""OCPP 1.6J."""

import itertools
import time

from drivers.ocpp.connector import Connector, Status
from drivers.ocpp.dialect import OWN_CARD, Dialect, Setting, Topic, accepted, profile_fields, schedule_fields
from drivers.ocpp.link import Handlers, MalformedError, Payload, tables, whole
from drivers.ocpp.profiles import Profile

STATUSES = {
    "available": Status.EMPTY,
    "reserved": Status.EMPTY,
    "preparing": Status.WAITING,
    "charging": Status.CHARGING,
    "suspendedev": Status.SUSPENDED,
    "suspendedevse": Status.SUSPENDED,
    "finishing": Status.FINISHED,
    "unavailable": Status.OUT_OF_USE,
    "faulted": Status.OUT_OF_USE,
}
KEYS: dict[Setting, str] = {
    "units": "ChargingScheduleAllowedChargingRateUnit",
    "stack": "ChargeProfileMaxStackLevel",
    "periods": "ChargingScheduleMaxPeriods",
    "switches": "ConnectorSwitch3to1PhaseSupported",
    "connectors": "NumberOfConnectors",
    "measurands": "MeterValuesSampledData",
    "interval": "MeterValueSampleInterval",
}
TRIGGERS = {"boot": "BootNotification", "status": "StatusNotification", "meter": "MeterValues"}

# From the clock, so that none is given again after a restart. They must fit in 31 bits.
_transaction_ids = itertools.count(int(time.time()) % 2**30 + 1)


class V16(Dialect):
    VERSION = "1.6"
    NOTED = (
        "DiagnosticsStatusNotification",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "SecurityEventNotification",
        "SignedFirmwareStatusNotification",
    )
    NAMES_TRANSACTIONS = False
    IF_ALL_REFUSED = "switch on smart charging in its settings, or update its firmware"

    def handlers(self) -> Handlers:
        return {
            **super().handlers(),
            "Authorize": lambda call: {"idTagInfo": self._verdict(call.get("idTag"))},
            "StatusNotification": self._status,
            "StartTransaction": self._started,
            "StopTransaction": self._stopped,
            "MeterValues": self._metered,
        }

    def _connector(self, call: Payload) -> Connector | None:
        if (number := whole(call.get("connectorId"))) is None:
            raise MalformedError("connectorId is missing")
        return self.connectors.get(number)

    def _status(self, call: Payload) -> Payload:
        name = str(call.get("status")).lower()
        if (connector := self._connector(call)) and name in STATUSES:
            connector.shows(STATUSES[name], name == "faulted" and (call.get("errorCode") or "Faulted"))
        return {}

    def _started(self, call: Payload) -> Payload:
        transaction = next(_transaction_ids)
        if connector := self._connector(call):
            connector.started(transaction, call.get("timestamp"))
            connector.authorised()
        return {"transactionId": transaction, "idTagInfo": self._verdict(call.get("idTag"), connector)}

    def _stopped(self, call: Payload) -> Payload:
        """One that the box does not know is answered too, or the charger would send it for ever."""
        for connector in self.connectors.values():
            if connector.transaction is not None and connector.transaction == whole(
                call.get("transactionId")
            ):
                connector.stopped(unplugged=call.get("reason") == "EVDisconnected")
        return {"idTagInfo": self._verdict(call["idTag"])} if "idTag" in call else {}

    def _metered(self, call: Payload) -> Payload:
        if connector := self._connector(call):
            connector.mentions(whole(call.get("transactionId")))
            connector.metered(call.get("meterValue"))
        elif whole(call["connectorId"]) == 0:
            self._main_meter(call.get("meterValue"))
        return {}

    async def settings(self) -> dict[Setting, str]:
        answer = await self.link.call("GetConfiguration", {"key": list(KEYS.values())})
        keys = tables(answer.get("configurationKey"))
        if not answer:  # it may limit how many are asked for at once
            for key in KEYS.values():
                keys += tables(
                    (await self.link.call("GetConfiguration", {"key": [key]})).get("configurationKey")
                )
        values = {str(each.get("key")).lower(): str(each.get("value", "")) for each in keys}
        return {setting: values[key.lower()] for setting, key in KEYS.items() if key.lower() in values}

    async def change(self, setting: Setting, value: str) -> bool:
        answer = await self.link.ask("ChangeConfiguration", {"key": KEYS[setting], "value": value})
        return answer.get("status") in ("Accepted", "RebootRequired")

    async def trigger(self, topic: Topic, connector: Connector | None = None) -> bool:
        where = {"connectorId": connector.number} if connector else {}
        return accepted(await self.link.ask("TriggerMessage", {"requestedMessage": TRIGGERS[topic], **where}))

    async def set_profile(self, connector: int, profile: Profile) -> bool:
        fields = profile_fields(profile) | {"chargingSchedule": schedule_fields(profile)}
        call = {"connectorId": connector, "csChargingProfiles": {"chargingProfileId": profile.id, **fields}}
        return accepted(await self.link.call("SetChargingProfile", call))

    async def clear_profile(self, profile_id: int) -> bool:
        answer = await self.link.call("ClearChargingProfile", {"id": profile_id})
        return answer.get("status") in ("Accepted", "Unknown")

    async def start(self, connector: int) -> None:
        await self.link.ask("RemoteStartTransaction", {"connectorId": connector, "idTag": OWN_CARD})
