// One run, and its statements.

import { h } from "./dom.js";
import { action, confirmed, outcome } from "./forms.js";
import { list } from "./lists.js";
import { download, link, table, wide } from "./parts.js";
import { get, send } from "./requests.js";
import { sums } from "./run_words.js";
import { euros, figure, moment, span } from "./words.js";

export async function run({ name }) {
  const path = `runs/${name}`, made = await get(path), place = outcome();
  const statements = await list((asked) => get(`${path}/statements`, asked), (items) => table({
    Member: (each) => link("members", each.member),
    Name: (each) => each.name,
    "#Reports": (each) => figure(each.reports),
    "#Earned": (each) => euros(each.earned_eur, 6),
    "#Paid": (each) => h("b", euros(each.paid_eur)),
    "#Statement": (each) => download(`${path}/statements/${each.member}.csv`, "CSV", { "aria-label": `CSV of ${each.member}` }),
  }, items), { search: "Search by id or name", empty: "It has none." });
  async function reissue() {
    if (!(await confirmed(`Issue the statements of run ${name} again?`, "They are written from the ledger, and sent to the boxes. Nothing is paid again.", "Issue again", false))) return;
    return `Sent again, and written to ${(await send(`${path}/reissue`)).folder}.`;
  }
  return [
    wide(`For ${span(made.start, made.end)}`, h("p", `Made ${moment(made.made)}${made.by ? ` by ${made.by}` : ""}.`), sums(made, "Paid"),
      h("p.row", download(`${path}/payments.csv`, "Download who gets what"), download(`${path}/totals.csv`, "Download the totals"), action(".quiet.small", "Issue again", place, reissue)), place),
    wide("Statements", h("p", "Whole cents are paid. The rest is carried to the next run."), statements),
  ];
}
