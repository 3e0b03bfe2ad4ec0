// A charger's messages in each version: what it `says`, and how it `answers` the box.

const v16 = {
  says: {
    boot: (c) => ["BootNotification", { chargePointVendor: c.options.vendor, chargePointModel: "Mock" }],
    status: (c, outlet) => [
      "StatusNotification",
      { connectorId: outlet.number, status: outlet.status, errorCode: outlet.error ?? "NoError" },
    ],
    start: (c, outlet, card) => [
      "StartTransaction",
      { connectorId: outlet.number, idTag: card, meterStart: Math.round(outlet.energy), timestamp: c.stamp() },
    ],
    stop: (c, outlet, transaction) => [
      "StopTransaction",
      { transactionId: transaction.id ?? -1, meterStop: Math.round(outlet.energy), timestamp: c.stamp(), reason: "EVDisconnected" },
    ],
    meter: (c, outlet, values) => [
      "MeterValues",
      {
        connectorId: outlet.number,
        transactionId: outlet.transaction?.id,
        meterValue: [{ timestamp: c.stamp(), sampledValue: values.map((v) => ({ ...v, value: String(v.value) })) }],
      },
    ],
  },
  answers: {
    GetConfiguration: (c, { key }) => ({
      configurationKey: key.filter((k) => k in c.settings).map((k) => ({ key: k, readonly: false, value: c.settings[k] })),
      unknownKey: key.filter((k) => !(k in c.settings)),
    }),
    ChangeConfiguration: (c, { key, value }) => ({ status: c.change(key, value) }),
    TriggerMessage: (c, call) => ({ status: c.trigger(call.requestedMessage, call.connectorId) }),
    SetChargingProfile: (c, call) => ({ status: c.setProfile(call.connectorId, call.csChargingProfiles) }),
    ClearChargingProfile: (c, call) => ({ status: c.clearProfile(call.id) }),
    RemoteStartTransaction: (c, call) => ({ status: c.remoteStart(call.connectorId, call.idTag) }),
    RemoteStopTransaction: (c) => ({ status: c.remoteStop() }),
  },
};

const KEYS = {
  RateUnit: "ChargingScheduleAllowedChargingRateUnit",
  ProfileStackLevel: "ChargeProfileMaxStackLevel",
  PeriodsPerSchedule: "ChargingScheduleMaxPeriods",
  Phases3to1: "ConnectorSwitch3to1PhaseSupported",
  TxUpdatedMeasurands: "MeterValuesSampledData",
  TxUpdatedInterval: "MeterValueSampleInterval",
};

// Only the first event and a triggered one name the EVSE.
function event(c, outlet, eventType, triggerReason, more = {}, transaction = outlet.transaction) {
  transaction.id ??= `tx-${Date.now()}-${outlet.number}`;
  const chargingState = { Available: "Idle", Preparing: "EVConnected" }[outlet.status] ?? outlet.status;
  const named = eventType === "Started" || triggerReason === "Trigger";
  const evse = named ? { id: outlet.number, connectorId: 1 } : undefined;
  const transactionInfo = { transactionId: transaction.id, chargingState };
  const seqNo = (transaction.events = (transaction.events ?? -1) + 1);
  return ["TransactionEvent", { eventType, triggerReason, timestamp: c.stamp(), seqNo, transactionInfo, evse, ...more }];
}

const v201 = {
  says: {
    boot: (c) => ["BootNotification", { reason: "PowerUp", chargingStation: { vendorName: c.options.vendor, model: "Mock" } }],
    status: (c, outlet) => {
      const connectorStatus = ["Available", "Faulted"].includes(outlet.status) ? outlet.status : "Occupied";
      return ["StatusNotification", { timestamp: c.stamp(), evseId: outlet.number, connectorId: 1, connectorStatus }];
    },
    state: (c, outlet, reason = "ChargingStateChanged") => event(c, outlet, "Updated", reason),
    start: (c, outlet, card) => event(c, outlet, "Started", "Authorized", { idToken: { idToken: card, type: "ISO14443" } }),
    stop: (c, outlet, transaction) => event(c, outlet, "Ended", "EVCommunicationLost", {}, transaction),
    meter: (c, outlet, values) => {
      const sampledValue = values.map(({ unit, ...value }) => ({ ...value, unitOfMeasure: { unit } }));
      const meterValue = [{ timestamp: c.stamp(), sampledValue }];
      if (outlet.transaction) return event(c, outlet, "Updated", "MeterValuePeriodic", { meterValue });
      return ["MeterValues", { evseId: outlet.number, meterValue }];
    },
  },
  answers: {
    GetVariables: (c, call) => ({
      getVariableResult: call.getVariableData.map((asked) => {
        const attributeValue = c.settings[KEYS[asked.variable.name]];
        return { ...asked, attributeValue, attributeStatus: attributeValue === undefined ? "UnknownVariable" : "Accepted" };
      }),
    }),
    SetVariables: (c, call) => ({
      setVariableResult: call.setVariableData.map(({ component, variable, attributeValue }) => {
        const status = c.change(KEYS[variable.name], attributeValue);
        return { component, variable, attributeStatus: status === "NotSupported" ? "UnknownVariable" : status };
      }),
    }),
    TriggerMessage: (c, call) => ({ status: c.trigger(call.requestedMessage, call.evse?.id) }),
    SetChargingProfile: (c, { evseId, chargingProfile: profile }) => {
      const [chargingSchedule] = profile.chargingSchedule;
      // An absolute profile must have a start, a relative one none, and one for a transaction its id.
      const sound =
        (profile.chargingProfileKind === "Relative") === (chargingSchedule.startSchedule === undefined) &&
        (profile.chargingProfilePurpose === "TxProfile") === (profile.transactionId !== undefined);
      return { status: sound ? c.setProfile(evseId, { ...profile, chargingProfileId: profile.id, chargingSchedule }) : "Rejected" };
    },
    ClearChargingProfile: (c, call) => ({ status: c.clearProfile(call.chargingProfileId) }),
    RequestStartTransaction: (c, call) => ({ status: c.remoteStart(call.evseId, call.idToken.idToken) }),
  },
};

module.exports = { "ocpp1.6": v16, "ocpp2.0.1": v201 };
