// Who did what.

import { h } from "./dom.js";
import { list } from "./lists.js";
import { table, wide } from "./parts.js";
import { get } from "./requests.js";
import { moment } from "./words.js";

export const log = async () => wide("Who did what", await list((asked) => get("log", asked), (items) => table({
  When: (entry) => h("span.whole", moment(entry.time)),
  Who: (entry) => entry.person || "the aggregator",
  What: (entry) => entry.action,
  Detail: (entry) => entry.detail,
}, items), { search: "Search by person, action or id", empty: "Nothing yet." }));
