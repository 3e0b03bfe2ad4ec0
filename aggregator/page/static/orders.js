// Giving an order, and those that were given.

import { h, show } from "./dom.js";
import { choice } from "./fields.js";
import { form } from "./forms.js";
import { list } from "./lists.js";
import { liveOrders, newId } from "./live_orders.js";
import { KINDS } from "./order_kinds.js";
import { caveat, what, when } from "./order_words.js";
import { panel, table, wide } from "./parts.js";
import { get, send } from "./requests.js";
import { pool, refreshPool } from "./state.js";
import { count, moment } from "./words.js";

function orderForm(type, changed) {
  const [fields, read] = KINDS[type][1](), readback = h("p.readback");
  // Until an answer comes the id stays, so that sending it again cannot order twice.
  let id = newId();
  function echo() {
    try {
      const order = { type, ...read() };
      show(readback, h("b", what(order)), h("small", when(order)));
    } catch {
      show(readback, "");
    }
  }
  async function give(own) {
    await refreshPool();
    const answer = await send("order", { type, id, ...read() });
    id = newId();
    // Or a second click would be a second order.
    own.querySelectorAll(".size input, textarea").forEach((control) => (control.value = ""));
    echo();
    await changed().catch(() => {});
    return [type === "market" ? "Taken in." : `Sent to ${count(answer.homes, "home")}.`, caveat(answer)];
  }
  return Object.assign(form("Send the order", give, h("div", { oninput: () => ((id = newId()), echo()) }, fields), readback), { echo });
}

export async function orders({ every }) {
  const offered = Object.entries(KINDS).filter(([type]) => type !== "market" || pool.market === "day_ahead");
  const type = choice("Type", offered.map(([key, [words]]) => [key, words])), holder = h("div"), live = liveOrders(changed);
  const given = await list((asked) => get("orders", asked), (items) => table({
    Given: (order) => [order.given && h("span.whole", moment(order.given)), h("small", order.by ?? "")],
    Order: (order) => [h("b", what(order)), h("small", when(order)), caveat(order)],
    Id: (order) => order.id,
    "#Homes": (order) => String(order.homes),
  }, items), { search: "Search by id, type or group", empty: "None yet." });

  const refresh = async () => live.update((await get("pool")).orders);
  function changed() {
    return Promise.all([refresh(), given.reload()]);
  }
  const choose = () => holder.replaceChildren(orderForm(type.read(), changed));
  type.control.addEventListener("change", choose);
  choose();
  await refresh();
  every(() => (holder.firstChild.echo(), refresh()));
  return [panel("Give an order", type, holder), panel("In force or to come", live), wide("All orders", given)];
}
