// The activations, droops and caps that have not ended, and cancelling one.

import { h, show } from "./dom.js";
import { action, confirmed, outcome } from "./forms.js";
import { caveat, what, when } from "./order_words.js";
import { tag } from "./parts.js";
import { send } from "./requests.js";
import { pool } from "./state.js";
import { count, seconds } from "./words.js";

export const newId = () => `page-${[...crypto.getRandomValues(new Uint8Array(6))].map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;

export function liveOrders(changed) {
  const items = h("div"), place = outcome();
  async function cancel(order) {
    if (!(await confirmed("Cancel this order?", `${what(order)}, ${when(order)}.`, "Cancel the order"))) return;
    await send("order", { type: "cancel", id: newId(), target: order.id });
    await changed();
    return "Cancelled.";
  }
  const item = (order) => h("li",
    h("div", h("b", what(order)), " ", seconds(order.start) <= pool.now ? tag("in force", "good") : tag("to come"), order.refused > 0 && tag(`${count(order.refused, "home")} refused`, "bad"),
      h("small", `${when(order)}, ${count(order.homes, "home")} · ${order.id}`), caveat(order)),
    action(".quiet.small", "Cancel", place, () => cancel(order)));
  const update = (orders) => show(items, orders.length ? h("ul.items", orders.map(item)) : h("p.hint", "None."));
  return Object.assign(h("div", items, place), { update });
}
