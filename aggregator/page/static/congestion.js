// The congestion points: how each stands, and what waits for the grid operator or for a person.

import { dayOf, daysAfter } from "./calendar.js";
import { light, pointDay, settlement } from "./congestion_day.js";
import { h, show } from "./dom.js";
import { choice, dayField, row } from "./fields.js";
import { table, tag, wide } from "./parts.js";
import { causeOf, get } from "./requests.js";
import { pool } from "./state.js";
import { day, moment, sentence } from "./words.js";

// Each refresh adds up the homes' meters, whose figures change only with the quarter hour.
const REFRESH_MS = 12000;

const disputes = (open) => [
  h("h2", "Settlements in dispute"),
  table({ Day: (each) => day(each.day), Point: (each) => each.address, Order: (each) => each.reference, Settlement: settlement }, open),
];

const letters = (waiting) => [
  h("h2", "Messages that wait"),
  table({
    Since: (letter) => moment(letter.time),
    To: (letter) => letter.peer,
    Message: (letter) => letter.kind,
    State: (letter) => [letter.state === "failed" ? tag("refused", "bad") : tag("not yet delivered", "warn"), h("small", letter.remark)],
  }, waiting),
];

export async function congestion({ every }) {
  const [lights, fault, disputed, waiting] = [h("div"), h("p.notice", { role: "alert" }), wide(""), wide("")];
  const point = choice("Congestion point", pool.points.map((group) => [group, group])), date = dayField("Day", dayOf(pool.now));
  const detail = pointDay();
  let latest = 0, refreshed;

  async function drawDay() {
    const own = ++latest;
    const told = await (async () => get("congestion", { group: point.read(), day: date.read() }))().catch((refusal) => ({ refusal }));
    if (own !== latest) return;
    show(fault, told.refusal ? sentence(causeOf(told.refusal)) : "");
    detail.update(told.points?.[0]);
  }

  function choose(group, chosen) {
    [point.control.value, date.control.value] = [group, chosen];
    return drawDay();
  }

  async function refresh() {
    refreshed = performance.now();
    const told = await get("congestion");
    const cell = (index) => ({ group, days: { [index]: shown } }) => [
      h("button.light", { onclick: () => choose(group, shown.day).then(() => point.control.focus()), "aria-label": `${shown.colour}: show ${group} on ${day(shown.day)}` }, light(shown)),
      h("small", sentence(shown.reason)),
    ];
    show(lights, table({ Point: (each) => [h("b", each.group), h("small", `${each.address} of ${each.operator}`)], Today: cell(0), Tomorrow: cell(1) }, told.points));
    [disputed.hidden, waiting.hidden] = [!told.disputes.length, !told.undelivered.length];
    show(disputed, disputes(told.disputes));
    show(waiting, letters(told.undelivered));
    await drawDay();
  }

  const turn = (words, by) => h("button.quiet.small", { onclick: () => choose(point.read(), daysAfter(date.control.value || dayOf(pool.now), by)) }, words);
  for (const each of [point, date]) each.control.addEventListener("change", drawDay);
  await refresh();
  every(() => performance.now() - refreshed >= REFRESH_MS && refresh());
  return [
    wide("Congestion points", lights),
    disputed,
    waiting,
    wide("One day", row(point, date), h("p.row", turn("The day before", -1), turn("The day after", 1)), fault, detail.summary),
    detail.cards,
  ];
}
