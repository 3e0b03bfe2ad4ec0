// The fields of each type of order. Each kind gives them, and a function that reads the order from them.

import { dayOf, daysAfter, momentsOf } from "./calendar.js";
import { h } from "./dom.js";
import { amount, choice, groupChoice, row, timeField, values } from "./fields.js";
import { pool } from "./state.js";
import { iso } from "./words.js";

const scaled = (value, by) => Number((value * by).toPrecision(12));

function service(aims, label) {
  const aim = choice(label, aims), kw = amount("kW"), group = groupChoice();
  const begin = choice("Start", [["now", "Now"], ["later", "Later"]]), at = timeField("From", (Math.floor(pool.now / 900) + 1) * 900);
  const minutes = amount("Minutes", { value: "15", most: 2880 });
  at.hidden = true;
  kw.classList.add("size");
  begin.control.addEventListener("input", () => (at.hidden = begin.read() === "now"));
  function read() {
    const watts = scaled(kw.read(), 1000), start = at.hidden ? pool.now : at.read(), lasts = Number(minutes.read());
    if (watts < 0 && aim.read() !== "power_w") throw { detail: "kW: must not be negative", control: kw.control };
    if (!(lasts > 0 && lasts <= 2880)) throw { detail: "Minutes: must be above 0, and at most 2880", control: minutes.control };
    return { [aim.read()]: watts, group: group.read(), start: iso(start), end: iso(start + 60 * lasts) };
  }
  return [[row(aims.length > 1 && aim, kw), pool.groups.length > 0 && group, row(begin, minutes, at)], read];
}

// Each column is its key, its label, its largest value and whether it may be left out. Those with no largest are prices.
function news(columns, { unit, grouped }) {
  const at = timeField("From", momentsOf(`${daysAfter(dayOf(pool.now), 1)}T00:00`)[0] ?? pool.now), group = groupChoice();
  const step = choice("Each value is for", [["900", "A quarter hour"], ["3600", "An hour"]]);
  const per = choice("Prices are in", [["1", "EUR/kWh"], ["1000", "EUR/MWh"]]);
  per.control.value = unit ?? "1";
  const fields = columns.map(([, label, most, optional]) => values(label, () => most ?? 100 * per.read(), { optional }));
  function read() {
    const all = fields.map((each) => each.read());
    const odd = all.findIndex((each) => each && each.length !== all[0].length);
    if (odd > 0) throw { detail: `${columns[odd][1]}: has ${all[odd].length} values, and the first column has ${all[0].length}`, control: fields[odd].control };
    const named = columns.map(([key, , most], index) => [key, all[index]?.map((value) => (most ? value : scaled(value, 1 / per.read())))]);
    return { ...Object.fromEntries(named), start: iso(at.read()), step_s: Number(step.read()), group: group.read() };
  }
  const hint = h("p.hint", "Paste a column from a spreadsheet, with a decimal point or a decimal comma.");
  return [[row(at, step, unit && per, grouped && pool.groups.length > 0 && group), hint, row(fields)], read];
}

export const KINDS = {
  activate: ["Activate: use less or more", () => service([["up_w", "Up: use less"], ["down_w", "Down: use more"], ["power_w", "Hold a power"]], "Direction")],
  cap: ["Cap: stay under a limit", () => service([["max_import_w", "What is taken"], ["max_export_w", "What is given back"]], "Limit on")],
  droop: ["Droop: follow frequency", () => service([["capacity_w", ""]], "")],
  prices: ["Prices for the homes", () => news([["buy_eur_kwh", "Buying price"], ["sell_eur_kwh", "Selling price"], ["co2_g_kwh", "CO₂, g/kWh (optional)", 2000, true]], { unit: "1", grouped: true })],
  weather: ["Weather for the homes", () => news([["outdoor_c", "Outdoors, °C", 70], ["irradiance_w_m2", "Sunlight, W/m²", 1600]], { grouped: true })],
  market: ["The day-ahead market’s prices", () => news([["price_eur_kwh", "Market price"], ["short_eur_kwh", "When short (optional)", null, true], ["long_eur_kwh", "When long (optional)", null, true]], { unit: "1000" })],
};
