// What the cooperative has paid, as its statements say.

import { card, h } from "./dom.js";
import { cents, days, energy, euros, number, t } from "./words.js";

// A part of a cent is spelt out, so that what was earned, paid and carried over is seen to add up.
function amount(eur) {
  const millionths = Math.round(eur * 1e6), part = millionths % 10000, whole = (millionths - part) / 1e6;
  return part ? t(whole ? "paid.euros_and_cents" : "paid.cents", { euros: euros(whole), cents: cents((whole ? Math.abs(part) : part) / 1e6) }) : euros(whole);
}
const kwh = (value) => (value && Math.abs(value) < 1 ? `${number(value, 3)}\u00a0kWh` : energy(value));
const period = ({ start, end }) => days(start, Math.max(start, end - 1));

function latest(each) {
  const carried = Math.abs(each.carried_eur), before = each.paid_eur + each.carried_eur - each.earned_eur;
  return [
    h("h3", period(each)),
    h("dl.totals", { style: { gridTemplateColumns: "1fr" } }, h("div", h("dt", t("paid.paid")), h("dd", euros(each.paid_eur)))),
    h("p", t("paid.for", { less: kwh(each.delivered_up_kwh), more: kwh(each.delivered_down_kwh), amount: amount(each.earned_eur) })),
    each.earned_eur < 0 && h("p", t("paid.negative")),
    Math.abs(before) > 5e-6 && h("p", t(before > 0 ? "paid.brought" : "paid.brought_owed", { amount: amount(Math.abs(before)) })),
    carried > 0 && h("p", t(each.carried_eur > 0 ? "paid.carried" : "paid.carried_owed", { amount: amount(carried) })),
  ];
}

export function paid({ member, statements: [newest, ...earlier] }) {
  return newest && card(t("paid.title"), null, latest(newest),
    earlier.length > 0 && h("details", h("summary", t("paid.earlier")), h("table",
      h("thead", h("tr", ["period", "help", "earned", "paid"].map((key) => h("th", t(`paid.${key}`))))),
      h("tbody", earlier.map((each) => h("tr", h("th", { scope: "row" }, period(each)),
        [kwh(each.delivered_up_kwh + each.delivered_down_kwh), amount(each.earned_eur), euros(each.paid_eur)].map((text) => h("td", text))))))),
    h("p", h("small", { style: { overflowWrap: "anywhere" } }, t("paid.source", { run: newest.run, member }))));
}
