import { api } from "./api.js";
import { chart } from "./chart.js";
import { card, h } from "./dom.js";
import { button, confirmed, form } from "./forms.js";
import { paid } from "./statements.js";
import { date, energy, euros, percent, t } from "./words.js";

const FIGURES = [["saved_eur", euros], ["own_solar_share", percent], ["comfort_share", percent], ["delivered_kwh", energy]];
const DATES = { days: { day: "numeric", month: "short" }, months: { month: "short", year: "2-digit" } };

function figures({ total, parts }, by) {
  if (!total) return h("p", t("results.none"));
  const shown = FIGURES.filter(([key]) => total[key] !== null), label = (index) => (parts[index] ? date(parts[index].date, DATES[by]) : "");
  const bars = chart(t("results.saved_eur"), [{ label: t("results.saved_eur"), colour: "accent", shape: "bars" }], { unit: euros, xText: label });
  return [
    h("dl.totals", shown.map(([key, text]) => h("div", h("dt", t(`results.${key}`)), h("dd", text(total[key]))))),
    bars.update([parts.map((_, index) => index), parts.map((part) => part.saved_eur)]),
    h("details", h("summary", t("results.table")), h("table",
      h("thead", h("tr", h("th", t(`results.${by}`)), shown.map(([key]) => h("th", t(`results.${key}`))))),
      h("tbody", parts.map((part, index) => h("tr", h("th", { scope: "row" }, label(index)), shown.map(([key, text]) => h("td", part[key] === null ? "–" : text(part[key]))))).reverse()))),
    h("p", h("small", t("results.method"))),
  ];
}

export async function open() {
  const holder = h("div");
  async function choose(by) {
    holder.replaceChildren(h("div", figures(await api(`results/${by}`), by)));
    for (const each of choices) each.ariaPressed = String(each.value === by);
    return "";
  }
  const choices = ["days", "months"].map((by) => button(t(`results.last_${by}`), () => chooser.attempt(() => choose(by)), { value: by }));
  const chooser = form(null, h("p.row.even", choices));
  async function erase() {
    if (!(await confirmed(t("data.sure"), t("data.erase")))) return "";
    await api("erase", "POST", { confirm: true });
    await choose("days");
    statements?.remove();
    return t("data.erased");
  }
  const [statements] = await Promise.all([api("statements").then(paid), choose("days")]);
  const points = (key, count) => h("ul.habits", Array.from({ length: count }, (_, index) => h("li", t(`data.${key}_${index + 1}`))));
  const data = card(t("data.title"), null, h("h3", t("data.leaves")), points("leaves", 3), h("h3", t("data.stays")), points("stays", 3),
    form(erase, h("p.row", h("a.button", { href: "/api/data.csv", download: true }, t("data.download")), h("button.quiet", t("data.erase")))));
  return { parts: [h("div.column", card(t("results.title"), null, chooser, holder)), h("div.column", statements, data)] };
}
