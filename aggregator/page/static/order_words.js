// Orders and their answers, in words.

import { h } from "./dom.js";
import { count, exactPower, figure, power, seconds, sentence, span } from "./words.js";

const AIMS = {
  up_w: (kw) => `Use ${kw} less`,
  down_w: (kw) => `Use ${kw} more`,
  power_w: (kw) => `Hold ${kw}`,
  capacity_w: (kw) => `Follow frequency with ${kw}`,
  max_import_w: (kw) => `Take at most ${kw}`,
  max_export_w: (kw) => `Give back at most ${kw}`,
};
const SERIES = {
  market: ["Market prices", "price_eur_kwh", "EUR/kWh"],
  prices: ["Prices for the homes", "buy_eur_kwh", "EUR/kWh"],
  weather: ["Weather", "outdoor_c", "°C"],
};

export function what(order) {
  if (order.type === "cancel") return `Cancel ${order.target}`;
  if (!SERIES[order.type]) return Object.keys(AIMS).filter((key) => key in order).map((key) => AIMS[key](exactPower(order[key]))).join();
  const [name, key, unit] = SERIES[order.type], all = order[key];
  return `${name}: ${count(all.length, "value")} from ${figure(Math.min(...all), 6)} to ${figure(Math.max(...all), 6)} ${unit}`;
}

export function when(order) {
  if (order.type === "cancel") return "";
  const end = order.end ?? seconds(order.start) + order.step_s * order[SERIES[order.type][1]].length;
  return `${span(order.start, end)}, ${order.group ?? "whole pool"}`;
}

// What an accepted order does not keep, or what it breaks.
export const caveat = ({ remark, shortfall_w }) =>
  Boolean(remark || shortfall_w) && h(shortfall_w ? "div.notice.alarm" : "div.notice", shortfall_w > 0 && h("strong", `${power(shortfall_w)} short`), remark && sentence(remark));
