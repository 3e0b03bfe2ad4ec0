// The coming bids.

import { chart } from "./chart.js";
import { h, show } from "./dom.js";
import { steps } from "./overview.js";
import { download, table, tag, wide } from "./parts.js";
import { prequalification } from "./prequalification.js";
import { get } from "./requests.js";
import { pool } from "./state.js";
import { clock, figure, moment, power, seconds, weekday } from "./words.js";

const price = (watts, eurKwh) => (watts ? figure(1000 * eurKwh, 1, 1) : "–");
const same = (a, b) => JSON.stringify({ ...a, start: 0 }) === JSON.stringify({ ...b, start: 0 });
const MARKETS = {
  afrr: {
    title: "aFRR",
    lines: [["up_w", "Up: use less", "sun"], ["down_w", "Down: use more", "grid"]],
    columns: {
      "#Up, kW": (slot) => figure(slot.up_w / 1000, 1, 1),
      "#Up, EUR/MWh": (slot) => price(slot.up_w, slot.up_eur_kwh),
      "#Down, kW": (slot) => figure(slot.down_w / 1000, 1, 1),
      "#Down, EUR/MWh": (slot) => price(slot.down_w, slot.down_eur_kwh),
    },
    none: "Nothing is bid yet. The first bids come once the homes have sent their offers.",
  },
  day_ahead: {
    title: "Day-ahead",
    lines: [["power_w", "Bought", "grid"]],
    columns: { "#kW": (slot) => figure(slot.power_w / 1000, 1, 1), "#kWh": (slot) => figure(slot.power_w / 4000, 2, 2) },
    none: "Nothing is bid yet. Tomorrow’s bid is made from 10:00, and is final at 12:00.",
  },
};

export async function bids({ every }) {
  const market = MARKETS[pool.market], tested = await prequalification(every);
  if (!market) return [wide("No market", h("p", "This pool bids on no market. Its configuration has neither [afrr] nor [day_ahead].")), tested];
  const graph = chart("The bids to the end of tomorrow", market.lines.map(([, label, colour]) => steps(label, colour, { dashed: label.startsWith("Down") })), { unit: power, height: 230, leastTop: 500 });
  const [state, days, files] = [h("p"), [h("div"), h("div")], h("p.row")], cards = days.map((day) => h("section.card", day));

  async function refresh() {
    const told = await get("bids"), bid = (slot) => market.lines.some(([key]) => slot[key]);
    const slots = told.slots.slice(0, told.slots.findLastIndex(bid) + 1), open = slots.find((slot) => !slot.final);
    const times = slots.map((slot) => seconds(slot.start)), finalUntil = open ? seconds(open.start) : times.at(-1) + 900;
    show(state, !slots.length ? market.none : open === slots[0] ? "All of it may still change." : `Final until ${moment(finalUntil)}, which is shaded. ${open ? "The rest may still change." : ""}`);
    graph.hidden = !slots.length;
    if (slots.length) graph.update([times, ...market.lines.map(([key]) => slots.map((slot) => slot[key]))], [{ start: times[0], end: finalUntil }]);
    const names = [...new Set(slots.map((slot) => weekday(slot.start)))];
    days.forEach((day, index) => {
      cards[index].hidden = !names[index];
      const own = slots.filter((slot) => weekday(slot.start) === names[index]);
      const changes = own.filter((slot, at) => !at || at === own.length - 1 || !same(slot, own[at - 1]));
      const from = (slot) => [h("span.whole", clock(slot.start)), " ", slot.final && h("span.whole", tag("final", "warn"))];
      show(day, h("h2", names[index]), changes.length < own.length && h("p.hint", "A row holds for each quarter hour up to the next row."), table({ From: from, ...market.columns }, changes, true));
    });
    show(files, told.files.map((name) => download(`bids/${name}`, name)));
  }
  await refresh();
  every(refresh);
  return [wide(market.title, state, graph, files), tested, cards];
}
