// A Z-Wave controller and its nodes, for the real server to talk to. Usage: node network.cjs PORT
// Standard input takes one action a line; each change of a node is printed as a JSON line.
const { createRequire } = require("node:module");
const readline = require("node:readline");

// MockServer cannot be told not to advertise itself.
const mdns = createRequire(require.resolve("zwave-js"))("@homebridge/ciao");
const silent = new Proxy({}, { get: (_, name) => (name === "then" ? undefined : () => silent) });
mdns.getResponder = () => silent;

const { MockServer } = require("zwave-js/Testing");
const { CommandClasses: Class, SecurityClass } = require("@zwave-js/core");
const cc = require("@zwave-js/cc");
const serial = require("@zwave-js/serial/serialapi");
const { ccCaps, createMockZWaveRequestFrame } = require("@zwave-js/testing");

const say = (news) => console.log(JSON.stringify(news));
const HUB = 1, FAHRENHEIT = 1;
const world = { plug: true, setpoint: 20, asleepSetpoint: 66, temperature: 21.2, counter: 401.3 };
const watts = () => (world.plug ? 1850.5 : 0);
const answer = (report) => ({ action: "sendCC", cc: report });

const plugBehaviour = {
  handleCC(_, __, received) {
    if (received instanceof cc.BinarySwitchCCGet) {
      return answer(new cc.BinarySwitchCCReport({ nodeId: HUB, currentValue: world.plug }));
    }
    if (!(received instanceof cc.BinarySwitchCCSet)) return undefined;
    say({ plug: (world.plug = received.targetValue) });
    return { action: "ok" };
  },
};

// Like many real ones, it ignores a setpoint that is too high, and does not say so.
const thermostatBehaviour = (key, scale, highest) => ({
  handleCC(_, __, received) {
    if (received instanceof cc.ThermostatSetpointCCGet && received.setpointType === 1) {
      return answer(new cc.ThermostatSetpointCCReport({ nodeId: HUB, type: 1, value: world[key], scale }));
    }
    if (!(received instanceof cc.ThermostatSetpointCCSet)) return undefined;
    if (received.value <= highest && received.scale === scale) say({ [key]: (world[key] = received.value) });
    return { action: "ok" };
  },
});

const deafWhenOff = { handleCC: (_, self) => (self.autoAckControllerFrames ? undefined : { action: "stop" }) };

const node = (id, generic, classes, behaviors = [], more = {}) => ({
  id,
  behaviors: [deafWhenOff, ...behaviors],
  capabilities: {
    genericDeviceClass: generic,
    specificDeviceClass: 1,
    commandClasses: [Class.Version, Class["Manufacturer Specific"], ...classes],
    ...more,
  },
});
const setpoints = (scale, minValue, maxValue) =>
  ccCaps({ ccId: Class["Thermostat Setpoint"], version: 3, setpoints: { 1: { minValue, maxValue, scale } } });
const relay = ccCaps({ ccId: Class["Binary Switch"], version: 1, defaultValue: false });
const meter = ccCaps({
  ccId: Class.Meter,
  version: 4,
  meterType: 1,
  supportedScales: [0, 2],
  supportedRateTypes: [1],
  getValue: (scale) => (scale === 2 ? watts() : world.counter),
});
const thermometer = ccCaps({
  ccId: Class["Multilevel Sensor"],
  version: 5,
  sensors: { 1: { supportedScales: [0, 1] } },
  getValue: () => world.temperature,
});
const nodes = [
  node(2, 0x10, [relay, meter], [plugBehaviour]),
  node(3, 0x08, [setpoints("°C", 5, 30), thermometer], [thermostatBehaviour("setpoint", 0, 28)]),
  node(4, 0x11, [ccCaps({ ccId: Class["Multilevel Switch"], version: 1, defaultValue: 99 })]),
  node(5, 0x08, [setpoints("°F", 40, 90), { ccId: Class["Wake Up"], version: 1 }],
    [thermostatBehaviour("asleepSetpoint", FAHRENHEIT, 90), {
      handleCC(_, __, received) {
        if (received instanceof cc.WakeUpCCIntervalGet) {
          return answer(new cc.WakeUpCCIntervalReport({ nodeId: HUB, wakeUpInterval: 3600, controllerNodeId: HUB }));
        }
        return received instanceof cc.WakeUpCC ? { action: "ok" } : undefined;
      },
    }],
    { isListening: false, isFrequentListening: false }),
];

// A real node repeats its first encrypted message until the server can read it. The stock one sends it once.
function repeatsUntilPinIsTyped() {
  let again;
  return {
    handleCC(_, self, received) {
      if (received instanceof cc.Security2CCKEXReport || received instanceof cc.Security2CCKEXFail) clearTimeout(again);
      if (received instanceof cc.Security2CCPublicKeyReport) {
        again = setTimeout(() => self.onControllerFrame(createMockZWaveRequestFrame(received, { ackRequested: false })), 2000);
      }
    },
  };
}

// The stock controller never finds a node that wants to leave.
let leaving, left;
const exclusion = {
  async onHostMessage(controller, message) {
    if (!(message instanceof serial.RemoveNodeFromNetworkRequest) || !(leaving || left)) return false;
    const { RemoveNodeStatus: Status, RemoveNodeFromNetworkRequestStatusReport: Report } = serial;
    const tell = (status, more) => controller.sendMessageToHost(new Report({ callbackId: message.callbackId, status, ...more }));
    if (message.removeNodeType === serial.RemoveNodeType.Stop) {
      left = undefined;
      return true;
    }
    [left, leaving] = [leaving, undefined];
    await tell(Status.Ready);
    setTimeout(async () => {
      const nodeId = left;
      await tell(Status.NodeFound);
      await tell(Status.RemovingSlave, { nodeId });
      controller.removeNode(controller.nodes.get(nodeId));
      await tell(Status.Done, { nodeId });
    }, 200);
    return true;
  },
};

function onInit(controller, [plug, thermostat, , sleeper]) {
  const push = (from, report) => from.sendToController(createMockZWaveRequestFrame(report, { ackRequested: false }));
  const actions = {
    temperature: (value, scale) =>
      push(thermostat, new cc.MultilevelSensorCCReport({ nodeId: HUB, type: 1, scale: +scale, value: +value })),
    counter: (value) =>
      push(plug, new cc.MeterCCReport({ nodeId: HUB, type: 1, scale: 0, rateType: 1, value: +value, deltaTime: 0 })),
    dial: (value) =>
      push(thermostat, new cc.ThermostatSetpointCCReport({ nodeId: HUB, type: 1, scale: 0, value: (world.setpoint = +value) })),
    unplug: () => (plug.autoAckControllerFrames = false),
    replug() {
      plug.autoAckControllerFrames = true;
      say({ plug: (world.plug = false) });
    },
    sleep: () => (sleeper.autoAckControllerFrames = false),
    wake() {
      sleeper.autoAckControllerFrames = true;
      push(sleeper, new cc.WakeUpCCWakeUpNotification({ nodeId: HUB }));
    },
    join(id) {
      const secure = [Class["Security 2"], { ...relay, secure: true }];
      controller.nodePendingInclusion = {
        ...node(+id, 0x10, secure, [], { securityClasses: new Set([SecurityClass.S2_Authenticated]) }),
        setup(joined) {
          joined.defineBehavior(repeatsUntilPinIsTyped());
          const [high, low] = joined.ecdhKeyPair.publicKey; // its own s2Pin starts one byte late
          say({ pin: String(256 * high + low) });
        },
      };
    },
    leave: (id) => (leaving = +id),
  };
  readline.createInterface({ input: process.stdin }).on("close", process.exit).on("line", (line) => {
    const [name, ...values] = line.split(" ");
    actions[name](...values);
    say({ did: line });
  });
}

// MockServer takes each TCP chunk for one serial frame, so hand it whole frames, one by one.
function feedByFrame(socket, port) {
  const START_OF_FRAME = 1;
  let waiting = Buffer.alloc(0), written = Promise.resolve();
  const frameSize = () => (waiting[0] === START_OF_FRAME ? waiting[1] + 2 : 1);
  socket.setNoDelay(true).removeAllListeners("data").on("error", () => {});
  socket.on("data", (bytes) => {
    for (waiting = Buffer.concat([waiting, bytes]); frameSize() <= waiting.length; waiting = waiting.subarray(frameSize())) {
      const frame = waiting.subarray(0, frameSize());
      written = written.then(() => port.writeAsync(frame));
    }
  });
}

const keyed = (digit) => Buffer.from(digit.repeat(32), "hex");
const securityKeys = { S0_Legacy: keyed("1"), S2_Unauthenticated: keyed("2"), S2_Authenticated: keyed("3"), S2_AccessControl: keyed("4") };
const config = { controller: { behaviors: [exclusion], securityKeys }, nodes, onInit };
const mock = new MockServer({ interface: "127.0.0.1", port: Number(process.argv[2]), config });
mock.start().then(() => {
  mock.server.on("connection", (socket) => feedByFrame(socket, mock.serialport));
  say({ listening: true });
});
