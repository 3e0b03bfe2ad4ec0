import { Chart } from "./chart.js";

const HOUR = 3600, DAY = 24 * HOUR, REFRESH_MS = 1000;
const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export const power = (watts) =>
  Math.abs(watts) < 1000 ? `${Math.abs(Math.round(watts))} W` : `${Math.abs(watts / 1000).toFixed(1)} kW`;
const degrees = (celsius) => `${celsius.toFixed(1)} °C`;
const shown = (value, text) => (value === undefined ? undefined : text(value));

// For each kind of device: the large figure, and the words under it.
const TILES = {
  grid_meter: (r) => [shown(r.power_w, power), shown(r.power_w, (w) => (w < 0 ? "to the grid" : "from the grid"))],
  room_sensor: (r) => [shown(r.temperature_c, degrees), shown(r.humidity_pct, (h) => `${Math.round(h)} % humidity`)],
  outdoor_sensor: (r) => [shown(r.temperature_c, degrees)],
  pv: (r) => [shown(r.power_w, power), "from the sun"],
  hvac: (r) => [shown(r.power_w, (w) => (w > 100 ? "Running" : "Resting")) ?? shown(r.setpoint_c, degrees), r.power_w > 100 ? power(r.power_w) : ""],
  water_heater: (r) => [shown(r.temperature_c, (c) => `${Math.round(c)} °C`), r.power_w > 100 ? "heating" : ""],
  battery: (r) => [
    shown(r.soc, (soc) => `${Math.round(100 * soc)} %`),
    Math.abs(r.power_w) > 20 ? `${r.power_w > 0 ? "taking" : "giving"} ${power(r.power_w)}` : "",
  ],
};

function tile(device) {
  const [figure, words] = TILES[device.kind](device.readings);
  const note = device.overridden ? "set by hand" : figure ? words : "no reading";
  return element("li", element("small", device.name.replaceAll("_", " ")), element("strong", figure ?? "–"), element("small", note ?? ""));
}

function doing(state, timeText) {
  if (state.direction === null) return "Getting ready. Your devices run by themselves for now.";
  if (state.direction === 0) return "Following the plan: using power when it is cheap.";
  return `Helping the grid: using ${state.direction < 0 ? "less" : "more"} power until ${timeText(state.until)}.`;
}

function drawTrace(state, timeText) {
  const points = state.trace.filter(([time]) => time > state.time - HOUR);
  const chart = new Chart(byId("trace"), [state.time - HOUR, state.time], points.flatMap((point) => point.slice(1)), HOUR / 4, timeText);
  for (const [name, column] of [["baseline", 2], ["reference", 3], ["measured", 1]]) {
    chart.line(name, points.map((point) => [point[0], point[column]]));
  }
}

function drawOffer({ offer, activations }, timeText) {
  const start = Date.parse(offer.start) / 1000, count = DAY / offer.step_s;
  const steps = (series) =>
    series.slice(0, count).flatMap((watts, slot) => [0, 1].map((end) => [start + (slot + end) * offer.step_s, watts]));
  const [upper, lower] = [steps(offer.max_w), steps(offer.min_w)];
  const chart = new Chart(byId("offer"), [start, start + DAY], [...upper, ...lower].map((point) => point[1]), 6 * HOUR, timeText);
  for (const asked of activations) chart.period("asked", asked.start, asked.end);
  chart.area("band", upper, lower);
  chart.line("plan", steps(offer.baseline_w));
}

function say(id, text) {
  // Setting the same text again would make a screen reader repeat it.
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

async function draw(state) {
  const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "short", timeZone: state.timezone });
  const timeText = (time) => clock.format(time * 1000);
  say("home", state.home);
  say("clock", timeText(state.time));
  say("link", state.connected === null ? "" : `${state.connected ? "Connected" : "Not connected"} to the cooperative`);
  say("doing", doing(state, timeText));
  byId("doing").classList.toggle("helping", Boolean(state.direction));
  byId("faults").replaceChildren(...state.faults.map((fault) => element("li", fault)));
  byId("tiles").replaceChildren(...state.devices.map(tile));
  drawTrace(state, timeText);
  if (state.offer) drawOffer(state, timeText);
  if (state.panel) await (await import(state.panel)).draw(byId("panel"), timeText);
}

async function refresh() {
  try {
    const response = await fetch("/api/state", { signal: AbortSignal.timeout(5000) });
    await draw(await response.json());
  } catch (error) {
    say("doing", "The box does not answer. What you see may be out of date.");
    console.warn(error);
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
