// The operator's page.

import { api } from "./api.js";
import { chart } from "./chart.js";
import { h, show } from "./dom.js";
import { clock, pool, power } from "./words.js";

const REFRESH_MS = 2000;
const byId = (id) => document.getElementById(id);
const seconds = (iso) => Date.parse(iso) / 1000;
const change = (watts) => (watts ? `${power(Math.abs(watts))} ${watts < 0 ? "up" : "down"}` : "nothing");
const panel = (title, ...parts) => h("section.card", h("h2", title), parts);
const field = (label, name, control) => h("div.field", h("label", { for: name }, label), Object.assign(control, { id: name, name }));
const options = (pairs) => pairs.map(([value, text]) => h("option", { value }, text));
const newId = () => `page-${Date.now()}-${Math.floor(Math.random() * 1e6)}`;

function form(send, action, ...parts) {
  const outcome = h("p.outcome", { role: "status" });
  async function onsubmit(event) {
    event.preventDefault();
    try {
      show(outcome, (await send(Object.fromEntries(new FormData(event.target)))) ?? "");
    } catch (refusal) {
      show(outcome, h("span.error", `Refused: ${refusal.detail ?? "the aggregator does not answer"}`));
    }
  }
  return h("form", { onsubmit }, parts, h("p.row", h("button", action)), outcome);
}

function logIn(hasPassword) {
  const code = field(`One-time code, from osb code${hasPassword ? " (only to set a new password)" : ""}`, "code", h("input", { required: !hasPassword }));
  const password = field("Password", "password", h("input", { type: "password", required: true, autocomplete: "current-password" }));
  const send = async (typed) => (await api("session", "POST", { ...typed, code: typed.code || null }), location.reload());
  byId("pool").append(panel("Log in", form(send, "Log in", password, code)));
}

async function open() {
  let now = await api("pool");
  pool.timezone = now.timezone;
  const [totals, flag, attention, orders] = [h("dl.totals"), h("p.notice", { role: "status" }), h("div"), h("ul.items")];
  const group = h("select", { onchange: () => refresh() }, options([["", "The whole pool"], ...now.groups.map((name) => [name, name])]));
  const steps = (label, colour, more) => ({ label, colour, shape: "steps", ...more });
  const band = chart("The band around the baseline for the next day", [steps("Most", "accent", { unlisted: true }), steps("Least", "accent", { unlisted: true }), steps("Baseline", "accent")], { unit: power, height: 230, band: "band", bandLabel: "Offered" });
  const trace = chart("What was asked and delivered in the last hour", [steps("Setpoint", "soft", { dashed: true }), steps("Asked", "sun"), steps("Delivered", "grid")], { leastTop: 500, unit: power, height: 230 });

  async function activate({ side, kw, minutes }) {
    const start = seconds(now.state.time), iso = (time) => new Date(time * 1000).toISOString();
    const order = { type: "activate", id: newId(), group: group.value || null, start: iso(start), end: iso(start + 60 * minutes), [side]: 1000 * kw };
    const { homes, remark } = await api("order", "POST", order);
    return `Sent to ${homes} homes${remark ? `; ${remark}` : ""}.`;
  }
  const cancel = (target) => api("order", "POST", { type: "cancel", id: newId(), target }).then(refresh, refresh);
  const amounts = ["up_w", "down_w", "power_w", "capacity_w", "max_import_w", "max_export_w"];
  const listed = (order) => h("li",
    h("div", h("b", `${order.type}: `, amounts.filter((key) => key in order).map((key) => `${power(order[key])} ${key.slice(0, -2).replace("_", " ")}`)),
      h("small", `${clock(seconds(order.start))} to ${clock(seconds(order.end))}, ${order.group ?? "whole pool"}, ${order.homes} homes`, order.refused ? `, ${order.refused} refused` : "")),
    h("button.quiet", { onclick: () => cancel(order.id), "data-order": order.id }, "Cancel"));

  function draw() {
    const { state, band: offered } = now, times = offered.baseline_w.map((_, slot) => offered.start + 900 * slot);
    show(byId("title"), `Pool ${now.name}`);
    show(byId("clock"), clock(seconds(state.time)));
    show(byId("offline"), now.connected ? "" : "The broker cannot be reached.");
    show(totals, Object.entries({
      "Homes available": `${now.available} of ${now.homes}`,
      "Baseline": power(offered.baseline_w[0]),
      "aFRR bid, up": power(state.bid_up_w),
      "aFRR bid, down": power(state.bid_down_w),
      "Asked": change(state.asked_w),
      "Delivered": change(state.delivered_w),
    }).map(([name, value]) => h("div", h("dt", name), h("dd", value))));
    show(flag, state.clipped ? `The setpoint of ${change(state.setpoint_w)} lies beyond the bid, and is clipped.` : "");
    band.update([times, offered.max_w, offered.min_w, offered.baseline_w], now.orders.map((order) => ({ start: seconds(order.start), end: seconds(order.end) })));
    trace.update([0, 1, 2, 3].map((column) => now.trace.map((point) => point[column])));
    show(attention, h("ul.items", now.attention.map(({ home, concerns }) => h("li", h("div", h("b", home), concerns.map((words) => h("small", words)))))),
      now.troubled ? now.troubled > now.attention.length && h("p", `and ${now.troubled - now.attention.length} more`) : h("p", "None."));
    show(orders, now.orders.map(listed));
  }

  async function refresh() {
    try {
      now = await api(`pool?group=${encodeURIComponent(group.value)}`);
    } catch {
      return show(byId("offline"), "The aggregator does not answer.");
    }
    draw();
  }

  const number = (value, max) => h("input", { type: "number", value, min: 0, max, step: "any", required: true });
  const leave = h("button.quiet", { onclick: () => api("session", "DELETE").then(() => location.reload()) }, "Log out");
  byId("pool").append(
    h("section.card.wide", field("Group", "group", group), totals, flag),
    panel("Setpoint and delivery", trace),
    panel("The band", band),
    panel("Activate by hand", form(activate, "Activate", h("div.fields",
      field("Direction", "side", h("select", options([["up_w", "Up: use less"], ["down_w", "Down: use more"]]))),
      field("kW", "kw", number(5)),
      field("Minutes", "minutes", number(15, 1440)))), orders),
    panel("Homes that need attention", attention),
    h("p.wide", leave));
  draw();
  addEventListener("loggedout", () => location.reload());
  setInterval(() => document.hidden || refresh(), REFRESH_MS);
}

// The demo's address carries its password.
if (location.hash) await api("session", "POST", { password: location.hash.slice(1) }).catch(() => {});
history.replaceState(null, "", "/");
const session = await api("session");
await (session.admitted ? open() : logIn(session.has_password));
