// The pool now.

import { chart } from "./chart.js";
import { h, show } from "./dom.js";
import { groupChoice } from "./fields.js";
import { liveOrders } from "./live_orders.js";
import { link, panel, totals, wide } from "./parts.js";
import { get } from "./requests.js";
import { pool } from "./state.js";
import { figure, power, seconds } from "./words.js";

const MOST_SHOWN = 8;
const change = (watts) => (watts ? `${power(Math.abs(watts))} ${watts < 0 ? "up" : "down"}` : "nothing");
export const steps = (label, colour, more) => ({ label, colour, shape: "steps", ...more });

export function bandChart() {
  const lines = [steps("Most", "accent", { unlisted: true }), steps("Least", "accent", { unlisted: true }), steps("Baseline", "accent")];
  const made = chart("The band around the baseline for the next day", lines, { unit: power, height: 230, band: "band", bandLabel: "Offered" });
  made.offer = ({ start, max_w, min_w, baseline_w }, shaded) => made.update([baseline_w.map((_, slot) => start + 900 * slot), max_w, min_w, baseline_w], shaded);
  return made;
}

export async function overview({ every }) {
  const [sums, flag, attention, group, band] = [h("div"), h("p.notice", { role: "status" }), h("div"), groupChoice(), bandChart()];
  const trace = chart("What was asked and delivered in the last hour", [steps("Setpoint", "soft", { dashed: true }), steps("Asked", "sun"), steps("Delivered", "grid")], { leastTop: 500, unit: power, height: 230 });
  const orders = liveOrders(refresh);

  async function refresh() {
    const now = await get("pool", { group: group.read() }), { state } = now, whole = group.read() ? ", whole pool" : "";
    show(sums, totals({
      "Homes available": `${figure(now.available)} of ${figure(now.homes)}`,
      "Baseline": power(now.band.baseline_w[0]),
      [`aFRR bid, up${whole}`]: pool.market === "afrr" && power(state.bid_up_w),
      [`aFRR bid, down${whole}`]: pool.market === "afrr" && power(state.bid_down_w),
      [`Asked${whole}`]: change(state.asked_w),
      [`Delivered${whole}`]: change(state.delivered_w),
    }));
    show(flag, state.clipped ? `The setpoint of ${change(state.setpoint_w)} lies beyond the bid, and is clipped.` : "");
    band.offer(now.band, now.orders.map((order) => ({ start: seconds(order.start), end: seconds(order.end) })));
    trace.update([0, 1, 2, 3].map((column) => now.trace.map((point) => point[column])));
    show(attention,
      h("ul.items", now.attention.slice(0, MOST_SHOWN).map(({ home, concerns }) => h("li", h("div", link("boxes", home), concerns.map((words) => h("small", words)))))),
      now.troubled ? now.troubled > MOST_SHOWN && h("p", h("a", { href: "#/boxes/?attention" }, `See all ${figure(now.troubled)}`)) : h("p.hint", "None."));
    orders.update(now.orders);
  }

  group.control.addEventListener("change", refresh);
  await refresh();
  every(refresh);
  return [
    wide("", pool.groups.length > 0 && group, sums, flag),
    panel("Setpoint and delivery", trace),
    panel("The band", band),
    panel("Orders in force or to come", orders, h("p", h("a.button.quiet", { href: "#/orders" }, "Give an order"))),
    panel("Homes that need attention", attention),
  ];
}
