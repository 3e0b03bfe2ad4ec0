import { api } from "./api.js";
import { chart } from "./chart.js";
import { card, h, icon, show } from "./dom.js";
import { degrees, euros, has, list, named, number, percent, power, t, when } from "./words.js";

const FLOWING_W = 30, DEVICES = ["hvac", "water_heater", "fridge", "ev", "appliance", "curtailable"];
const HELPING = ["less", "more", "capped", "steadying"];

function sentence({ code, device, reason, time }) {
  const key = code === "running" ? `doing.${reason}` : code === "waiting" && ["cheap", "solar"].includes(reason) ? `doing.waiting_${reason}` : `doing.${code}`;
  return t(key, { device: device && named(device), time: time && when(time) });
}

function trouble({ code, devices, detail, soc }) {
  const text = t(has(`trouble.${code}`) ? `trouble.${code}` : "trouble.other", { device: list(devices.map(named)), soc: soc && percent(soc) });
  return h("li.notice", h("p", text), h("details", h("summary", t("trouble.detail")), h("p", { lang: "en" }, detail)));
}

// The house in the middle; sun, grid and battery around it. Power is positive away from the house.
function flow(devices) {
  const sum = (kind) => devices.filter((each) => each.kind === kind).reduce((total, each) => total + (each.readings.power_w ?? 0), 0);
  const soc = devices.find((each) => each.kind === "battery")?.readings.soc;
  const metered = devices.some((each) => each.kind === "grid_meter" && "power_w" in each.readings);
  const ends = [
    { kind: "pv", watts: sum("pv"), words: ["flow.sun", "flow.sun", "flow.sun"] },
    { kind: "grid_meter", watts: -sum("grid_meter"), words: ["flow.buying", "flow.grid", "flow.selling"] },
    { kind: "battery", watts: sum("battery"), words: ["flow.giving", "flow.battery", "flow.storing"], note: soc === undefined ? "" : ` · ${percent(soc)}` },
  ].filter(({ kind }) => devices.some((each) => each.kind === kind));
  const node = (kind, symbol, x, y, figure, words, above) => h(`g.${kind}`,
    h("circle", { cx: x, cy: y, r: 25 }), icon(symbol, { x: x - 14, y: y - 14, width: 28, height: 28 }),
    h("text.figure", { x, y: above ? y - 50 : y + 46 }, figure), h("text", { x, y: above ? y - 34 : y + 62 }, words));
  const spoken = [], used = metered ? power(Math.max(-ends.reduce((total, end) => total + end.watts, 0), 0)) : "–";
  const drawn = ends.map(({ kind, watts, words, note = "" }, index) => {
    const x = 180 + 120 * (index - (ends.length - 1) / 2), way = Math.abs(watts) < FLOWING_W ? 0 : Math.sign(watts);
    const [figure, text] = [kind === "grid_meter" && !metered ? "–" : power(watts), t(words[way + 1]) + note];
    spoken.push(`${text}: ${figure}`);
    return [h(`path.wire.${kind}.${["in", "still", "out"][way + 1]}`, { d: `M${x} 100C${x} 140 180 125 180 160` }), node(kind, kind, x, 74, figure, text, true)];
  });
  const label = [...spoken, `${t("flow.home")}: ${used}`].join(". ");
  return h("svg.flow", { viewBox: "0 0 360 254", role: "img", "aria-label": label }, drawn, node("house", "now", 180, 186, used, t("flow.home")));
}

function room({ name, kind, readings: r }) {
  const facts = [
    "humidity_pct" in r && t("room.humidity", { share: percent(r.humidity_pct / 100) }),
    "co2_ppm" in r && t(r.co2_ppm < 900 ? "room.fresh" : r.co2_ppm < 1400 ? "room.stuffy" : "room.air_it"),
    "illuminance_lx" in r && t(r.illuminance_lx < 20 ? "room.dark" : r.illuminance_lx < 150 ? "room.dim" : "room.bright"),
  ].filter(Boolean);
  const note = facts.join(" · ") || ("temperature_c" in r ? "" : t("state.silent"));
  return h("li", icon(kind), h("div", h("b", named(name)), h("small", note)), h("strong", "temperature_c" in r ? degrees(r.temperature_c) : "–"));
}

function device({ name, kind, readings: r, by_hand_until: hand, next_run: next }) {
  const figure = "soc" in r && r.connected !== false ? percent(r.soc) : "temperature_c" in r ? degrees(r.temperature_c, 0) : "";
  const state = !Object.keys(r).length ? t("state.silent")
    : hand ? t("state.by_hand", { time: when(hand) })
    : r.connected === false ? t("state.away")
    : Math.abs(r.power_w) > FLOWING_W ? `${t(r.power_w < 0 ? "state.giving" : `state.on_${kind}`)} · ${power(r.power_w)}`
    : next ? t("state.next", { time: when(next) }) : t("state.resting");
  return h(r.power_w > FLOWING_W ? "li.active" : "li", icon(kind), h("div", h("b", named(name)), h("small", state)), h("strong", figure));
}

export async function open(first) {
  const doing = h("p", { id: "doing", role: "status" }), facts = h("small"), hero = h("div.hero", doing, facts);
  const troubles = h("ul.troubles"), picture = h("div"), rooms = h("ul.items"), devices = h("ul.items"), panel = h("div", { id: "panel" });
  const trace = chart(t("now.trace"), [
    { label: t("now.baseline"), colour: "soft", shape: "steps", dashed: true },
    { label: t("now.reference"), colour: "sun", shape: "steps" },
    { label: t("now.measured"), colour: "accent" },
  ], { leastTop: 500, unit: (watts) => `${number(watts / 1000, 1)} kW` });
  const cards = { rooms: card(t("now.rooms"), null, rooms), devices: card(t("now.devices"), null, devices), trace: card(t("now.trace"), null, trace) };
  const drawPanel = first.panel && (await import(first.panel)).draw;

  async function update(now) {
    const helping = HELPING.includes(now.doing.code);
    hero.classList.toggle("helping", helping);
    show(doing, sentence(now.doing));
    const link = now.connected !== null && t(now.connected ? "now.connected" : "now.unconnected");
    show(facts, [now.price_eur_kwh !== null && t("now.price", { amount: euros(now.price_eur_kwh) }), link].filter(Boolean).join(" · "));
    show(troubles, now.troubles.map(trouble));
    show(picture, flow(now.devices));
    show(rooms, now.devices.filter((each) => each.kind.endsWith("_sensor")).map(room));
    show(devices, now.devices.filter((each) => DEVICES.includes(each.kind)).map(device));
    [cards.rooms.hidden, cards.devices.hidden, cards.trace.hidden] = [!rooms.children.length, !devices.children.length, !(helping || drawPanel)];
    if (!cards.trace.hidden) {
      const points = await api("trace");
      trace.update([0, 2, 3, 1].map((column) => points.map((point) => point[column])));
    }
    await drawPanel?.(panel);
  }
  return { parts: [hero, troubles, h("div.column", card(t("now.flow"), null, picture), cards.trace), h("div.column", drawPanel && panel, cards.rooms, cards.devices)], update };
}
