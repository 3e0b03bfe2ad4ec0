// The alarms that stand, and those that did.

import { h, show } from "./dom.js";
import { list } from "./lists.js";
import { table, tag, wide } from "./parts.js";
import { get } from "./requests.js";
import { pool } from "./state.js";
import { figure, moment, power, seconds, sentence } from "./words.js";

function lasted({ since, ended }) {
  const minutes = (seconds(ended) - seconds(since)) / 60;
  return minutes < 1 ? "under a minute" : minutes < 120 ? `${figure(minutes)} min` : `${figure(minutes / 60, 1)} h`;
}

export async function alarms({ every }) {
  const standing = h("div");
  const past = await list((asked) => get("alarms", asked), (items) => table({
    Began: (alarm) => moment(alarm.since),
    Lasted: (alarm) => (alarm.ended ? lasted(alarm) : tag("still stands", "bad")),
    "At its worst": (alarm) => sentence(alarm.text),
    "#Short": (alarm) => alarm.shortfall_w > 0 && power(alarm.shortfall_w),
  }, items), { search: "Search", empty: "There has been none." });
  const notice = (alarm) => h("div.notice.alarm", alarm.shortfall_w > 0 && h("strong", `${power(alarm.shortfall_w)} short`), sentence(alarm.text), h("small", `Since ${moment(alarm.since)}`));
  const draw = () => show(standing, pool.alarms.length ? pool.alarms.map(notice) : h("p.hint", pool.leading ? "None. An alarm ends by itself when its trouble does." : "Only the leader knows."));
  draw();
  every(() => (draw(), past.reload()));
  return [wide("Now", standing), wide("History", past)];
}
