// What the pool was tested for, and whether a new test is due.

import { h, show } from "./dom.js";
import { facts, table, tag, wide } from "./parts.js";
import { get } from "./requests.js";
import { count, day, figure, moment, power, sentence } from "./words.js";

const PRODUCTS = { afrr: "aFRR", activation: "Activations" };

function standing({ recorded, now, due, reasons }) {
  if (!recorded) return h("p", "None is recorded, so none can fall due. Record a passed test with ", h("code", "osb aggregator prequalification"), ".");
  return [
    due ? h("div.notice.alarm", h("strong", "A new one is due"), h("ul", reasons.map((reason) => h("li", sentence(reason))))) : h("p", tag("No new one is due", "good")),
    facts({
      [PRODUCTS[recorded.product]]: `${power(recorded.up_w)} up and ${power(recorded.down_w)} down, within ${figure(recorded.rise_s, 1)} s and for ${figure(recorded.duration_s / 60, 1)} min`,
      Tested: `${day(recorded.tested)}, with version ${recorded.version}, on ${recorded.virtual_homes ? count(recorded.virtual_homes, "virtual home") : "the real homes"}`,
      "Holds until": day(recorded.until),
      Recorded: `${moment(recorded.time)}, by ${recorded.by}`,
    }),
    table({
      "The pool": ([when]) => when,
      "#Homes": ([, counted]) => figure(counted.homes),
      "#Fast power": ([, counted]) => power(counted.fast_w),
      "#Range": ([, counted]) => power(counted.range_w),
    }, [["Then", recorded.then], ["Now", now]], true),
  ];
}

export async function prequalification(every) {
  const body = h("div"), refresh = async () => show(body, standing(await get("prequalification")));
  await refresh();
  every(refresh);
  return wide("Prequalification", body);
}
