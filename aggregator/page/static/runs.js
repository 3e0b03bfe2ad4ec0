// Previewing and making a run, and those that were made.

import { dayOf, daysAfter } from "./calendar.js";
import { h } from "./dom.js";
import { dayField } from "./fields.js";
import { action, confirmed, form, outcome, say } from "./forms.js";
import { list, PAGE } from "./lists.js";
import { fold, link, panel, table, totals, wide } from "./parts.js";
import { get, send } from "./requests.js";
import { revenue } from "./revenue.js";
import { remark, sums } from "./run_words.js";
import { pool } from "./state.js";
import { count, date, day, euros, figure, moment, seconds } from "./words.js";

function byMember(amounts) {
  async function load({ search, offset }) {
    const found = Object.entries(amounts).filter(([member]) => member.toLowerCase().includes(search.toLowerCase()));
    return { items: found.slice(offset, offset + PAGE), total: found.length, more: offset + PAGE < found.length };
  }
  return list(load, (items) => table({ Member: ([member]) => link("members", member), "#Gets": ([, eur]) => euros(eur) }, items, true), { search: "Search by id" });
}

function nextRun(changed) {
  const last = dayField("Up to and including", daysAfter(dayOf(pool.now), -1)), shown = h("div"), place = outcome();
  async function pay(period, seen, until) {
    const words = `It pays ${count(seen.members, "member")} for all that is due up to and including ${until}, and sends their statements. A run cannot be undone, only corrected.`;
    if (!(await confirmed(`Make a run of ${euros(seen.pay_eur)}?`, words, "Make the run", false))) return;
    const { runs: made, remarks } = await send("runs", period), paid = made.reduce((sum, run) => sum + run.pay_eur, 0);
    say(shown, euros(paid) !== euros(seen.pay_eur) && remark(`The preview said ${euros(seen.pay_eur)}, but the books have changed since.`), remarks.map(remark));
    await changed();
    return made.length ? made.map((run) => h("p", link("runs", run.number, `Run ${run.number}`), ` pays ${euros(run.pay_eur)} to ${count(run.members, "member")}.`)) : "Nothing was left to settle.";
  }
  async function preview() {
    const until = day(last.read()), period = { before: daysAfter(last.read(), 1) }, seen = await send("runs/preview", period);
    const due = seen.members > 0 || seen.remarks.some((words) => words.includes("cut short"));
    say(place);
    say(shown, seen.members ? [sums(seen, "It would pay"), fold("What each member gets", await byMember(seen.pay_eur_by_member))] : [h("p", `Nothing is due up to ${until}.`), seen.remarks.map(remark)],
      due && h("p", action("", "Make this run", place, () => pay(period, seen, until))));
  }
  last.addEventListener("input", () => say(shown));
  const asking = form("Preview", preview, last);
  return panel("The next run", h("p", "A run enters what is due in the ledger, and issues the statements. A preview pays nothing."), asking, shown, place);
}

function afterRestore(restored, again) {
  const place = outcome();
  async function vouch() {
    if (!(await confirmed("Is every later run among the statements?", "One that is missing would be paid a second time.", "Every run is there"))) return;
    await send("runs/after-restore");
    await again();
  }
  return h("div.notice.alarm", h("p", `These books are a backup of ${restored}. No run can be made until the folder of every run since is back in statements/, in the state folder.`),
    h("p", action(".small", "They are all there", place, vouch)), place);
}

export async function runs({ again }) {
  let restored;
  const draw = (items, all) => [
    totals({ "Revenue in all": euros(all.revenue_eur), "Paid to members": euros(all.pay_eur), Left: euros(all.revenue_eur - all.pay_eur) }),
    table({
      Run: (run) => link("runs", run.number, `Run ${run.number}`),
      Days: (run) => [[...new Set([date(run.start), date(seconds(run.end) - 1)])].join(" to "), run.remarks.map((words) => h("small", words))],
      Made: (run) => [moment(run.made), h("small", run.by ?? "")],
      "#Members": (run) => figure(run.members),
      "#Revenue": (run) => run.revenue_eur !== null && euros(run.revenue_eur),
      "#Paid": (run) => euros(run.pay_eur),
    }, items),
  ];
  const made = await list((asked) => get("runs", asked).then((found) => (({ restored } = found), found)), draw, { empty: "None yet." });
  return [restored && afterRestore(restored, again), nextRun(made.reload), await revenue(made.reload), wide("Runs so far", made)];
}
