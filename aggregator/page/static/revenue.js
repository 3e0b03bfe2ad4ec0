// What the markets have paid the pool.

import { dayOf, daysAfter } from "./calendar.js";
import { h } from "./dom.js";
import { amount, dayField, row, text } from "./fields.js";
import { confirmed, form } from "./forms.js";
import { list } from "./lists.js";
import { fold, panel, table } from "./parts.js";
import { get, send } from "./requests.js";
import { pool } from "./state.js";
import { day, euros } from "./words.js";

export async function revenue(changed) {
  const upTo = dayField("For deliveries up to", daysAfter(dayOf(pool.now), -1)), eur = amount("Amount, EUR");
  const product = text("Product", { optional: true, hint: "Such as aFRR" }), note = text("Note", { optional: true });
  const entered = await list((asked) => get("revenue", asked), (items) => table({
    "Up to": (each) => day(each.day),
    For: (each) => [[each.product, each.note].filter(Boolean).join(": "), h("small", each.by)],
    "#Amount": (each) => euros(each.eur),
  }, items, true), { search: "Search", empty: "None yet." });
  async function enter(own) {
    const entry = { day: upTo.read(), eur: eur.read(), product: product.read(), note: note.read() }, sum = euros(Number(entry.eur), 6);
    if (!(await confirmed(`Enter ${sum} of revenue?`, `It is for deliveries up to ${day(entry.day)}. A mistake is put right by another entry, with the other sign.`, "Enter it", false))) return;
    await send("revenue", entry);
    own.reset();
    await Promise.all([entered.reload(), changed()]);
    return `Entered ${sum}.`;
  }
  return panel("The markets’ revenue", form("Enter the revenue", enter, row(upTo, eur), row(product, note)), fold("What has been entered", entered));
}
