// What the books know of a box in a quarter hour.

import { h } from "./dom.js";
import { facts, link } from "./parts.js";
import { count, euros, figure, power, seconds, span } from "./words.js";

const MOST_COMMANDS = 5;
export const sides = (up, down) => [up && `${figure(up, 1)} Wh up`, down && `${figure(down, 1)} Wh down`].filter(Boolean).join(", ") || "nothing";
export const commands = (ids) => ids.slice(0, MOST_COMMANDS).join(", ") + (ids.length > MOST_COMMANDS ? `, and ${count(ids.length - MOST_COMMANDS, "other")}` : "");

export const recorded = ({ record, meter_wh }) => ({
  Offered: record ? `${power(record.min_w)} to ${power(record.max_w)}, around ${power(record.baseline_w)}` : "there is no record",
  "Asked at most": record && sides(record.most_up_wh, record.most_down_wh),
  "Its telemetry": record && `${sides(record.below_wh, record.above_wh)}, in ${figure(record.metered_s)} of 900 s`,
  "The meter file": meter_wh != null && `${figure(meter_wh, 1)} Wh taken${record ? `, against a baseline of ${figure(record.baseline_w / 4, 1)} Wh` : ""}`,
});

export function traced(slot) {
  const lines = (all, words) => all.length > 0 && all.map((each) => h("div", words(each)));
  return h("div", h("h3", span(slot.start, seconds(slot.start) + 900)), facts({
    ...recorded(slot),
    Commands: commands(slot.commands),
    Doubted: lines(slot.doubts, (each) => `${each.cause} (${each.verdict ? `${each.verdict} by ${each.by}` : "waits for a decision"})`),
    "For the next run": lines(slot.due, (each) => [each.kind, each.note && h("small", each.note)]),
    Paid: lines(slot.paid, (each) => [`${euros(each.eur, 6)} to ${each.member} for ${each.kind}, in `, link("runs", each.run, `run ${each.run}`), each.note && h("small", each.note)]) || "nothing",
  }));
}
