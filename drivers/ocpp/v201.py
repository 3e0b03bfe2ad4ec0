"""OCPP 2.0.1. What 1.6 calls a connector is an EVSE here."""

import time

from drivers.ocpp.connector import Connector, Status
from drivers.ocpp.dialect import OWN_CARD, Dialect, Setting, Topic, accepted, profile_fields, schedule_fields
from drivers.ocpp.link import Handlers, MalformedError, Payload, table, tables, whole
from drivers.ocpp.profiles import Profile

STATUSES = {
    "available": Status.EMPTY,
    "reserved": Status.EMPTY,
    "unavailable": Status.OUT_OF_USE,
    "faulted": Status.OUT_OF_USE,
}
CHARGING_STATES = {
    "evconnected": Status.WAITING,
    "charging": Status.CHARGING,
    "suspendedev": Status.SUSPENDED,
    "suspendedevse": Status.SUSPENDED,
    "idle": Status.EMPTY,
}
VARIABLES: dict[Setting, tuple[str, str]] = {
    "units": ("SmartChargingCtrlr", "RateUnit"),
    "stack": ("SmartChargingCtrlr", "ProfileStackLevel"),
    "periods": ("SmartChargingCtrlr", "PeriodsPerSchedule"),
    "switches": ("SmartChargingCtrlr", "Phases3to1"),
    "measurands": ("SampledDataCtrlr", "TxUpdatedMeasurands"),
    "interval": ("SampledDataCtrlr", "TxUpdatedInterval"),
}
TRIGGERS = {"boot": "BootNotification", "status": "StatusNotification", "meter": "MeterValues"}
LONGEST_TRANSACTION_ID = 36


class V201(Dialect):
    VERSION = "2.0.1"
    NOTED = (
        "ClearedChargingLimit",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "NotifyChargingLimit",
        "NotifyCustomerInformation",
        "NotifyDisplayMessages",
        "NotifyEvent",
        "NotifyMonitoringReport",
        "NotifyReport",
        "PublishFirmwareStatusNotification",
        "ReportChargingProfiles",
        "ReservationStatusUpdate",
        "SecurityEventNotification",
    )
    NAMES_TRANSACTIONS = True
    IF_ALL_REFUSED = "set it to OCPP 1.6, and switch on smart charging in its settings"

    def handlers(self) -> Handlers:
        return {
            **super().handlers(),
            "Authorize": lambda call: {
                "idTokenInfo": self._verdict(table(call.get("idToken")).get("idToken"))
            },
            "StatusNotification": self._status,
            "TransactionEvent": self._event,
            "MeterValues": self._metered,
            "NotifyEVChargingNeeds": lambda _: {"status": "Rejected"},  # it gets no schedule of its own
            "NotifyEVChargingSchedule": lambda _: {"status": "Accepted"},
        }

    def _connector(self, call: Payload) -> Connector | None:
        if (number := whole(call.get("evseId"))) is None:
            raise MalformedError("evseId is missing")
        return self.connectors.get(number)

    def _status(self, call: Payload) -> Payload:
        name = str(call.get("connectorStatus")).lower()
        if not (connector := self._connector(call)):
            return {}
        if name in STATUSES:
            connector.shows(STATUSES[name], name == "faulted" and "Faulted")
        elif name == "occupied":  # which does not say whether it charges
            connector.occupied()
        return {}

    def _event(self, call: Payload) -> Payload:
        info = table(call.get("transactionInfo"))
        if not 0 < len(transaction := str(info.get("transactionId", ""))) <= LONGEST_TRANSACTION_ID:
            raise MalformedError("transactionId is missing, or too long")
        if connector := self._connector_of(transaction, whole(table(call.get("evse")).get("id"))):
            status = CHARGING_STATES.get(str(info.get("chargingState")).lower())
            if call.get("eventType") != "Ended":
                if status:
                    connector.shows(status)
                if call.get("eventType") == "Started" and status != Status.EMPTY:
                    connector.started(transaction, call.get("timestamp"))
                connector.mentions(transaction)
                if "idToken" in call:
                    connector.authorised()
                connector.metered(call.get("meterValue"))
            elif connector.transaction in (None, transaction):
                connector.stopped(status == Status.EMPTY or info.get("stoppedReason") == "EVDisconnected")
        card = table(call.get("idToken"))
        return {"idTokenInfo": self._verdict(card.get("idToken"), connector)} if card else {}

    def _connector_of(self, transaction: str, evse: int | None) -> Connector | None:
        """Only a transaction's first event need name its EVSE."""
        if evse is not None:
            return self.connectors.get(evse)
        known = [each for each in self.connectors.values() if each.transaction == transaction]
        unknown = [each for each in self.connectors.values() if each.connected and each.status is None]
        return known[0] if known else unknown[0] if len(unknown) == len(self.connectors) == 1 else None

    def _metered(self, call: Payload) -> Payload:
        if connector := self._connector(call):
            connector.metered(call.get("meterValue"))
        elif whole(call["evseId"]) == 0:
            self._main_meter(call.get("meterValue"))
        return {}

    async def settings(self) -> dict[Setting, str]:
        given: dict[Setting, str] = {}
        for setting in VARIABLES:  # one by one, as a charger may limit how many are asked for at once
            answer = await self.link.call("GetVariables", {"getVariableData": [_variable(setting)]})
            for result in tables(answer.get("getVariableResult")):
                if result.get("attributeStatus") == "Accepted":
                    given[setting] = str(result.get("attributeValue", ""))
        return given

    async def change(self, setting: Setting, value: str) -> bool:
        call = {"setVariableData": [_variable(setting) | {"attributeValue": value}]}
        results = tables((await self.link.ask("SetVariables", call)).get("setVariableResult"))
        return any(each.get("attributeStatus") in ("Accepted", "RebootRequired") for each in results)

    async def trigger(self, topic: Topic, connector: Connector | None = None) -> bool:
        async def ask_for(message: str, **evse: int) -> Payload:
            where = {"evse": {"id": connector.number, **evse}} if connector else {}
            return await self.link.ask("TriggerMessage", {"requestedMessage": message, **where})

        if topic != "status" or not connector:
            return accepted(await ask_for(TRIGGERS[topic]))
        # Whether it charges is told only by the transaction. With none, this is rejected.
        if (await ask_for("TransactionEvent")).get("status") == "Rejected":
            connector.has_no_transaction()
        return accepted(await ask_for(TRIGGERS[topic], connectorId=1))

    async def set_profile(self, connector: int, profile: Profile) -> bool:
        schedule = {"id": profile.id, **schedule_fields(profile)}
        fields = {"id": profile.id, **profile_fields(profile), "chargingSchedule": [schedule]}
        call = {"evseId": connector, "chargingProfile": fields}
        return accepted(await self.link.call("SetChargingProfile", call))

    async def clear_profile(self, profile_id: int) -> bool:
        answer = await self.link.call("ClearChargingProfile", {"chargingProfileId": profile_id})
        return answer.get("status") in ("Accepted", "Unknown")

    async def start(self, connector: int) -> None:
        card = {"idToken": OWN_CARD, "type": "Central"}
        call = {"evseId": connector, "idToken": card, "remoteStartId": int(time.time()) % 2**30}
        await self.link.ask("RequestStartTransaction", call)


def _variable(setting: Setting) -> Payload:
    component, variable = VARIABLES[setting]
    return {"component": {"name": component}, "variable": {"name": variable}}
