// The test that proves a device on the spot: how each device stands, and the buttons that start and stop it.

import { api } from "./api.js";
import { h, show } from "./dom.js";
import { button, confirmed, form } from "./forms.js";
import { dayAndTime, has, list, named, number, percent, t } from "./words.js";

const PATH = "setup/commissioning", WITH_COMPRESSOR = ["hvac", "fridge"];

// The box's own sentence has the figures and the keys of the configuration, and is always in English.
const finding = ({ code, text, sound }) =>
  h(sound ? "li" : "li.notice", has(`finding.${code}`) && h("p", t(`finding.${code}`)), h("small", { lang: "en" }, text));

function outcome({ time, passed, delay_s: delay, gain, phases, findings }) {
  const figures = [
    delay !== null && t("test.delay", { seconds: number(delay) }),
    gain !== null && t("test.gain", { share: percent(gain) }),
    phases.length > 0 && t("test.phases", { phases: list(phases.map((phase) => `L${phase}`)) }),
  ].filter(Boolean);
  return [
    h("p", h(passed ? "b" : "b.error", t(passed ? "test.passed" : "test.failed", { time: dayAndTime(Date.parse(time) / 1000) })), h("small", figures.join(" · "))),
    h("ul.findings", findings.filter((each) => !each.sound).map(finding)),
    findings.some((each) => each.sound) && h("details", h("summary", t("test.sound")), h("ul.findings", findings.filter((each) => each.sound).map(finding))),
  ];
}

// One device's part of the list. `ask` sends a request, and has every part drawn by the answer.
function devicePart({ name, kind }, ask) {
  const standing = h("div", { role: "status" }), result = h("div");
  async function begin() {
    const question = [t("test.before", { device: named(name) }), ...(WITH_COMPRESSOR.includes(kind) ? [t("test.compressor")] : [])].join(" ");
    if (await confirmed(question, t("test.begin"), false)) await ask("POST", { device: name });
  }
  const labelled = (key, action) => button(t(key), () => made.attempt(action), { "aria-label": `${t(key)}: ${named(name)}` });
  const start = labelled("test.start", begin), stop = labelled("test.stop", async () => (await api(PATH, "DELETE"), ask("GET")));
  const made = form(begin, standing, result, h("p.row", start, stop));

  made.draw = ({ devices, running }) => {
    const own = Object.hasOwn(devices, name) && devices[name], testing = running?.device === name;
    const focused = [start, stop].includes(document.activeElement);
    made.hidden = !own;
    if (!own) return;
    show(standing, testing ? h("div.testing", h("progress", { "aria-hidden": "true" }), h("p", t(`test.${running.stage}`)), h("small", t("test.meanwhile")))
      : own.proof === "needed" && h("p.notice", t("test.needed")));
    show(result, !testing && own.result && outcome(own.result));
    start.classList.toggle("quiet", own.proof !== "needed");
    [start.hidden, stop.hidden] = [testing, !testing];
    if (focused) (testing ? stop : start).focus({ preventScroll: true });
  };
  return made;
}

export function commissioning() {
  const parts = new Map();
  const report = h("p", { hidden: true }, h("a.button.quiet", { href: `/api/${PATH}/report`, download: "osb-test-report.json" }, t("test.report")), h("small", t("test.report_hint")));
  let state = { devices: {}, running: null }, asked = 0;

  async function ask(method, body) {
    const turn = ++asked, answer = await api(PATH, method, body);
    if (turn !== asked) return;
    state = answer;
    parts.forEach((part) => part.draw(state));
    report.hidden = !Object.values(state.devices).some((each) => each.result);
  }
  function partFor(device) {
    const part = devicePart(device, ask);
    parts.set(device.name, part);
    part.draw(state);
    return part;
  }
  return { partFor, report, update: () => ask("GET") };
}
