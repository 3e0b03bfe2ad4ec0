// One congestion point on one day: what was asked, offered, ordered and delivered.

import { chart } from "./chart.js";
import { h, show } from "./dom.js";
import { steps } from "./overview.js";
import { stack, table, tag } from "./parts.js";
import { clock, euros, figure, format, localHour, moment, power, seconds, sentence } from "./words.js";

const SERIES = { Asked: "asked_w", Offered: "offered_w", Ordered: "ordered_w", Delivered: "delivered_w" };
const MEANING = {
  deviations: "Each power is a change from the prognosis. Below zero the homes take less.",
  limits: "Each power is a limit: on import above zero, and on export below. Delivered is what the meters show.",
};
const OFFERS = { offered: "warn", ordered: "good", rejected: "bad" };
const ORDERS = { entered: ["in the pool’s book", "good"], waiting: ["waits for the homes’ offers", "warn"], failed: ["cannot be delivered", "bad"] };
const VERDICTS = { accepted: ["accepted", "good"], closed: ["closed by hand"], disputed: ["disputed", "bad"], missing: ["left out", "bad"] };

const amount = (eur) => euros(eur, 4);
const some = (series) => series.some((watts) => watts != null);
export const light = ({ colour }) => h(`span.tag.light.${colour}`, h("i", { "aria-hidden": "true" }), colour);

export const settlement = (verdict) => [
  tag(...VERDICTS[verdict.state]),
  verdict.stated_eur != null && h("small", `The operator states ${amount(verdict.stated_eur)}.`),
  verdict.booked_eur != null && h("small", `${amount(verdict.booked_eur)} is booked.`),
  verdict.reason && h("small", sentence(verdict.reason)),
];

const orders = (given) => table({
  Order: (order) => [order.reference, h("small", `${order.unsolicited ? "An imposed" : "A"} ${order.kind}, ${moment(order.time)}`)],
  State: (order) => [tag(...ORDERS[order.state]), order.failure && h("small", sentence(order.failure))],
  "#Price": (order) => amount(order.eur),
  "#By our meters": (order) => order.expected_eur != null && amount(order.expected_eur),
  Settlement: (order) => (order.settlement ? settlement(order.settlement) : order.state !== "failed" && (order.eur > 0 || order.kind === "deviation") && "Not yet"),
}, given);

const offers = (made) => table({
  Made: (offer) => moment(offer.time),
  Expires: (offer) => moment(offer.expires),
  "#Price": (offer) => amount(offer.eur),
  State: (offer) => [tag(offer.state, OFFERS[offer.state]), offer.remark && h("small", sentence(offer.remark))],
}, made);

// Slots are numbered as UFTP numbers them. When the clocks change, a time alone could be either of two.
function bySlot(shown, times, series) {
  const zone = (time) => format({ timeZoneName: "short" }).formatToParts(time * 1000).find((part) => part.type === "timeZoneName").value;
  const used = [...times.keys()].filter((slot) => Object.values(series).some((key) => shown[key][slot] != null));
  // Three digits of the largest, so that the columns fit a phone.
  const most = Math.max(...Object.values(series).flatMap((key) => shown[key].map(Math.abs))), places = most < 1e4 ? 2 : most < 1e5 ? 1 : 0;
  const kilowatts = (key) => (slot) => (shown[key][slot] == null ? "–" : figure(shown[key][slot] / 1000, places, places));
  return used.length > 0 && table({
    Slot: (slot) => figure(slot + 1),
    From: (slot) => [h("span.whole", clock(times[slot])), times.length !== 96 && h("small.whole", zone(times[slot]))],
    ...Object.fromEntries(Object.entries(series).map(([name, key]) => [`#${name}`, kilowatts(key)])),
  }, used, true);
}

// The quarters of the day in which any of the series has a figure. Over a whole day, an order is a hairline.
function busySlots(times, series) {
  const quarter = (slot) => Math.floor(localHour(times[slot]) / 6), all = [...times.keys()];
  const busy = all.filter((slot) => series.some((each) => each[slot] != null)).map(quarter);
  return all.filter((slot) => quarter(slot) >= busy[0] && quarter(slot) <= busy.at(-1));
}

// Each slot is drawn from both its ends, since a line stops at its last point before a gap.
function draw(graph, times, slots, series) {
  const edges = slots.flatMap((slot) => [times[slot], times[slot] + (slot === slots.at(-1) ? 900 : 899)]);
  if (slots.length) graph.update([edges, ...series.map((each) => slots.flatMap((slot) => [each[slot], each[slot]]))]);
}

export function pointDay() {
  const sizes = { unit: power, height: 230, leastTop: 500, xText: (time) => clock(time - (time % 900)) };
  const deals = chart("What was asked, offered, ordered and delivered", [steps("Asked", "soft"), steps("Offered", "sun"), steps("Ordered", "accent", { dashed: true }), steps("Delivered", "grid")], sizes);
  const load = chart("What the homes were to take, and took", [steps("Prognosis", "soft", { dashed: true }), steps("Limit", "danger"), steps("Metered", "grid")], sizes);
  const [state, meaning, slots, ordered, offered] = [h("p", { role: "status" }), h("p.hint"), h("section.card"), h("section.card.wide"), h("section.card")];
  const [dealt, loaded] = [h("div", meaning, deals), h("section.card", h("h2", "The homes together"), load)];

  function update(point) {
    for (const part of [state, dealt, loaded, slots, ordered, offered]) part.hidden = !point;
    if (!point) return;
    const [shown] = point.days, start = seconds(shown.start), times = shown.asked_w.map((_, slot) => start + 900 * slot);
    const powers = Object.values(SERIES).map((key) => shown[key]), loads = [shown.prognosis_w, shown.limit_w, shown.metered_w];
    // Where no change is named, none is wanted. But no limit is not a limit of zero, and a slot to come has no reading.
    const filled = (series) => (point.orders === "deviations" && series !== shown.delivered_w && some(series) ? series.map((watts) => watts ?? 0) : series);
    const imposed = point.orders === "deviations" && some(shown.limit_w);
    const rows = bySlot(shown, times, imposed ? { ...SERIES, Limit: "limit_w" } : SERIES);
    show(state, light(shown), sentence(shown.reason));
    show(meaning, MEANING[point.orders]);
    [dealt.hidden, loaded.hidden] = [!powers.some(some), !loads.some(some)];
    draw(deals, times, busySlots(times, powers), powers.map(filled));
    draw(load, times, [...times.keys()], loads);
    [slots.hidden, ordered.hidden, offered.hidden] = [!rows, !shown.orders.length, !shown.offers.length];
    show(slots, h("h2", "By slot, in kW"), rows);
    show(ordered, h("h2", "Orders"), orders(shown.orders));
    show(offered, h("h2", "Offers"), offers(shown.offers));
  }
  return { update, summary: [state, dealt], cards: [ordered, slots, stack(loaded, offered)] };
}
