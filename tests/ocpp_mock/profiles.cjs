// Which limit a charger's profiles give, by section 3.13 of OCPP 1.6. Profiles have the shape of 1.6.

const seconds = (text) => Date.parse(text) / 1000;

// The period that holds at `now`, or undefined if the profile says nothing then.
function periodOf(profile, now, transactionStart) {
  const schedule = profile.chargingSchedule;
  if (profile.validFrom && now < seconds(profile.validFrom)) return undefined;
  if (profile.validTo && now >= seconds(profile.validTo)) return undefined;
  const absolute = profile.chargingProfileKind !== "Relative" && schedule.startSchedule;
  const elapsed = now - (absolute ? seconds(schedule.startSchedule) : (transactionStart ?? now));
  if (schedule.duration !== undefined && elapsed >= schedule.duration) return undefined;
  const period = schedule.chargingSchedulePeriod.findLast((each) => each.startPeriod <= elapsed);
  return period && { ...period, unit: schedule.chargingRateUnit };
}

// In amperes and phases. A transaction's profile goes before a default one, and the maximum caps both.
function limitOf(profiles, now, transactionStart, voltage) {
  const top = (purpose) => {
    const stack = profiles.filter((each) => each.chargingProfilePurpose === purpose);
    stack.sort((a, b) => b.stackLevel - a.stackLevel);
    const period = stack.map((each) => periodOf(each, now, transactionStart)).find(Boolean);
    const phases = period?.numberPhases ?? 3;
    return period && { current: period.limit / (period.unit === "W" ? voltage * phases : 1), phases };
  };
  const limits = [top("TxProfile") ?? top("TxDefaultProfile"), top("ChargePointMaxProfile")].filter(Boolean);
  return limits.sort((a, b) => a.current - b.current)[0];
}

// A profile replaces one with its id, and one with its purpose and stack level.
function withProfile(profiles, added) {
  const samePlace = (each) =>
    each.stackLevel === added.stackLevel && each.chargingProfilePurpose === added.chargingProfilePurpose;
  return [...profiles.filter((each) => each.chargingProfileId !== added.chargingProfileId && !samePlace(each)), added];
}

module.exports = { limitOf, withProfile };
