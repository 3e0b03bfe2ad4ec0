// A charger with its cars. tests/support/ocpp.py explains the options.

const { RPCClient, createRPCError } = require("ocpp-rpc");
const { limitOf, withProfile } = require("./profiles.cjs");
const VERSIONS = require("./versions.cjs");

const VOLTAGE = 230;
const ENERGY = "Energy.Active.Import.Register";
const KNOWN = [ENERGY, "Power.Active.Import", "Current.Import", "Voltage"];
const DEFAULTS = {
  versions: ["ocpp1.6"], vendor: "OSB tests", phases: 3, max_a: 16, connectors: 1, starts_itself: true,
  clock_ahead_s: 0, settings: {}, refuses: [], ignores: [], lacks: [], habits: [],
};

// What a profile is, in the words of the options `refuses` and `ignores`.
const traits = ({ chargingProfilePurpose, chargingProfileKind, stackLevel, chargingSchedule: schedule }) => [
  "all", chargingProfilePurpose, chargingProfileKind, schedule.chargingRateUnit,
  ...(stackLevel > 0 ? ["stacked"] : []),
  ...(schedule.chargingSchedulePeriod.length > 1 ? ["periods"] : []),
];

class Charger {
  constructor(options) {
    this.options = options = { ...DEFAULTS, ...options };
    const settings = {
      NumberOfConnectors: String(options.connectors),
      ChargeProfileMaxStackLevel: "8",
      ChargingScheduleAllowedChargingRateUnit: "Current,Power",
      ChargingScheduleMaxPeriods: "24",
      MeterValuesSampledData: `${ENERGY},Power.Active.Import${options.tells_soc ? ",SoC" : ""}`,
      MeterValueSampleInterval: "60",
      ...options.settings,
    };
    this.settings = Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== null));
    this.outlets = Array.from({ length: options.connectors }, (_, index) => ({
      number: index + 1, status: "Available", profiles: [], energy: 1000, currents: [0, 0, 0], most: 0, metered: 0,
    }));
    Object.assign(this, { calls: [], breaches: [], backlog: [], boots: 0, skipped: 0, online: false });
    this.ticked = this.now();
    this.firstStamp = this.stamp();
    this.timer = setInterval(() => this.tick(), 20);
    this.dial();
  }

  has = (habit) => this.options.habits.includes(habit);
  now = () => Date.now() / 1000 + this.options.clock_ahead_s + this.skipped;
  stamp = () => (this.has("repeats timestamps") && this.firstStamp) || new Date(this.now() * 1000).toISOString();

  async dial() {
    const { url, id, password, versions, ca } = this.options;
    const client = (this.client = new RPCClient({
      endpoint: url, identity: id, password, protocols: versions, strictMode: true, reconnect: false, wsOpts: { ca },
    }));
    client.on("strictValidationFailure", ({ method, error }) => this.breaches.push(`${method}: ${error.message}`));
    client.on("badMessage", ({ error }) => this.breaches.push(error.message));
    client.handle(({ method, params }) => this.answer(method, params));
    try {
      await client.connect();
      const closed = new Promise((resolve) => client.once("close", resolve));
      this.version = VERSIONS[(this.protocol = client.protocol)];
      this.online = true;
      this.greet();
      await closed;
    } catch (error) {
      this.refusal = error.code ?? error.message;
    }
    this.online = false;
    if (!this.closed) setTimeout(() => this.closed || this.dial(), 25);
  }

  greet() {
    if (!this.has("no boot")) this.boot();
    for (const [what, outlet, more, then] of this.backlog.splice(0)) this.say(what, outlet, more, then);
    if (!this.has("no boot")) for (const outlet of this.outlets) this.say("status", outlet);
  }

  boot() {
    this.boots += 1;
    this.say("boot");
  }

  // What is about a transaction is kept until the box is back.
  say(what, outlet, more, then = () => {}) {
    if (!this.online) return ["start", "stop"].includes(what) && this.backlog.push([what, outlet, more, then]);
    if (!this.version.says[what] || (what === "start" && !outlet.transaction)) return;
    const [action, payload] = this.version.says[what](this, outlet, more);
    if (what === "start" && payload.timestamp) payload.timestamp = outlet.transaction.stamp;
    this.busy = (this.busy ?? 0) + 1;
    this.client.call(action, JSON.parse(JSON.stringify(payload)))
      .then(then, (error) => error.rpcErrorCode && this.breaches.push(`${action}: ${error.rpcErrorCode}`))
      .finally(() => (this.busy -= 1));
  }

  async answer(action, payload) {
    this.calls.push({ action, ...payload });
    while (this.has("one thing at a time") && this.busy) await new Promise((resolve) => setTimeout(resolve, 5));
    const answer = this.version.answers[action];
    if (!answer || this.options.lacks.includes(action)) throw createRPCError("NotImplemented");
    return JSON.parse(JSON.stringify(answer(this, payload)));
  }

  change(key, value) {
    if (!(key in this.settings)) return "NotSupported";
    if (key === "MeterValuesSampledData") {
      const known = this.options.measurands ?? [...KNOWN, ...(this.options.tells_soc ? ["SoC"] : [])];
      const unknown = value.split(",").some((each) => !known.includes(each));
      if (unknown && !this.has("reboots on measurands")) return "Rejected";
      if (unknown) setImmediate(() => this.reboot());
    }
    this.settings[key] = value;
    return "Accepted";
  }

  trigger(message, number = 1) {
    const outlet = this.outlets[number - 1];
    if (!outlet || (message === "TransactionEvent" && !outlet.transaction)) return "Rejected";
    const send = {
      BootNotification: () => this.boot(),
      StatusNotification: () => this.say("status", outlet),
      TransactionEvent: () => outlet.transaction && this.say("state", outlet, "Trigger"),
      MeterValues: () => this.meter(outlet),
    }[message];
    if (send) setTimeout(send, 5);
    return send ? "Accepted" : "NotImplemented";
  }

  setProfile(number, profile) {
    const outlet = this.outlets[number - 1];
    const transaction = outlet?.transaction;
    const otherTransaction = !transaction || (profile.transactionId ?? transaction.id) !== transaction.id;
    if (
      !outlet ||
      traits(profile).some((each) => this.options.refuses.includes(each)) ||
      profile.stackLevel > Number(this.settings.ChargeProfileMaxStackLevel) ||
      profile.chargingSchedule.chargingSchedulePeriod.length > Number(this.settings.ChargingScheduleMaxPeriods) ||
      (profile.chargingProfilePurpose === "TxProfile" && otherTransaction)
    ) return "Rejected";
    outlet.profiles = withProfile(outlet.profiles, profile);
    setImmediate(() => this.tick());
    return "Accepted";
  }

  clearProfile(id) {
    const known = this.outlets.some((outlet) => outlet.profiles.some((each) => each.chargingProfileId === id));
    for (const outlet of this.outlets) outlet.profiles = outlet.profiles.filter((each) => each.chargingProfileId !== id);
    return known ? "Accepted" : "Unknown";
  }

  remoteStart(number, card) {
    const outlet = this.outlets[number - 1];
    if (!outlet?.car || outlet.transaction) return "Rejected";
    setTimeout(() => this.begin(outlet, card), 5);
    return "Accepted";
  }

  // It stays in Finishing until it is reset.
  remoteStop() {
    Object.assign(this.outlets[0], { transaction: undefined, stuck: true });
    return "Accepted";
  }

  begin(outlet, card) {
    const transaction = (outlet.transaction = { start: this.now(), stamp: this.stamp() });
    this.say("start", outlet, card, (answer) => {
      transaction.id ??= answer.transactionId;
      transaction.refused = (answer.idTagInfo ?? answer.idTokenInfo).status !== "Accepted";
    });
    this.tick();
  }

  limit(outlet) {
    const heeded = outlet.profiles.filter((p) => !traits(p).some((each) => this.options.ignores.includes(each)));
    return limitOf(heeded, this.now(), outlet.transaction?.start, VOLTAGE);
  }

  tick() {
    const hours = (this.now() - this.ticked) / 3600;
    this.ticked = this.now();
    for (const outlet of this.outlets) {
      const { car, transaction } = outlet;
      outlet.energy += power(outlet) * hours;
      if (car) car.soc = Math.min(car.soc + (0.9 * power(outlet) * hours) / car.capacity_wh, 1);
      const limit = this.limit(outlet);
      const offered = transaction && !transaction.refused ? Math.min(limit?.current ?? Infinity, this.options.max_a) : 0;
      const switched = this.settings.ConnectorSwitch3to1PhaseSupported === "true" ? limit?.phases : undefined;
      const phases = Math.min(this.options.phases, car?.phases ?? 0, switched ?? 3);
      const current = offered >= 6 && car?.soc < 1 && !outlet.error ? Math.min(offered, car.max_a) : 0;
      outlet.currents = [0, 1, 2].map((phase) => (phase < phases ? current : 0));
      outlet.most = Math.max(outlet.most, power(outlet));
      const running = current ? "Charging" : offered >= 6 ? "SuspendedEV" : "SuspendedEVSE";
      const idle = outlet.stuck ? "Finishing" : car ? "Preparing" : "Available";
      const status = outlet.error ? "Faulted" : transaction ? running : idle;
      if (status !== outlet.status) {
        outlet.status = status;
        this.say("status", outlet);
        if (transaction && !outlet.error) this.say("state", outlet);
      }
      const interval = this.options.meter_every_s ?? Number(this.settings.MeterValueSampleInterval);
      if (transaction && this.now() - outlet.metered >= interval) this.meter(outlet);
    }
  }

  meter(outlet) {
    outlet.metered = this.now();
    const byPhase = (measurand, unit, scale) =>
      outlet.currents.slice(0, this.options.phases).map((a, index) => ({ measurand, unit, phase: `L${index + 1}`, value: a * scale }));
    const total = [{ measurand: "Power.Active.Import", unit: "W", value: power(outlet) }];
    const values = {
      [ENERGY]: [{ measurand: ENERGY, unit: "Wh", value: Math.round(outlet.energy) }],
      "Power.Active.Import": this.has("power by phase") ? byPhase("Power.Active.Import", "W", VOLTAGE) : total,
      "Current.Import": byPhase("Current.Import", "A", 1),
      SoC: outlet.car ? [{ measurand: "SoC", unit: "Percent", value: Math.floor(outlet.car.soc * 100) }] : [],
    };
    const idle = this.has("no power while idle") && !power(outlet);
    const sampled = idle ? [ENERGY] : (this.settings.MeterValuesSampledData ?? ENERGY).split(",");
    this.say("meter", outlet, sampled.flatMap((each) => values[each] ?? []));
  }

  // What a test can do.

  plug({ connector, card, ...car }) {
    const outlet = this.outlets[connector - 1];
    Object.assign(outlet, { car, most: 0 });
    this.tick();
    if (this.options.starts_itself) this.begin(outlet, card);
  }

  unplug({ connector }) {
    const outlet = this.outlets[connector - 1];
    const { transaction } = outlet;
    outlet.profiles = outlet.profiles.filter((each) => each.chargingProfilePurpose !== "TxProfile");
    Object.assign(outlet, { car: undefined, transaction: undefined });
    this.tick();
    if (transaction && !this.has("never stops")) this.say("stop", outlet, transaction);
  }

  skip({ seconds }) {
    this.skipped += seconds;
  }

  fail({ connector, error }) {
    this.outlets[connector - 1].error = error ?? undefined;
  }

  reboot() {
    for (const outlet of this.outlets) outlet.profiles = [];
    this.client.close({ force: true });
  }

  call({ action, payload }) {
    return this.client.call(action, payload);
  }

  close() {
    this.closed = true;
    clearInterval(this.timer);
    this.client.close({ force: true }).catch(() => {});
  }

  state({ connector }) {
    this.tick();
    const outlet = this.outlets[connector - 1];
    const { online, protocol, refusal, boots, settings, calls, breaches } = this;
    return {
      online, protocol, refusal, boots, settings, calls, breaches,
      status: outlet.status, profiles: outlet.profiles, currents_a: outlet.currents, power_w: power(outlet),
      most_w: outlet.most, limit_a: this.limit(outlet)?.current, soc: outlet.car?.soc, transaction: outlet.transaction?.id,
    };
  }
}

const power = (outlet) => outlet.currents.reduce((sum, current) => sum + current * VOLTAGE, 0);

module.exports = { Charger };
