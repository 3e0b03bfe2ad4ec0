// One box: how it is, whose it is, and whether it is let in.

import { authorityNotice, owner, passes } from "./boxes.js";
import { dayOf } from "./calendar.js";
import { h } from "./dom.js";
import { dayField, id, row, text, timeField } from "./fields.js";
import { action, confirmed, form, outcome } from "./forms.js";
import { handOver, invite } from "./invitation.js";
import { bandChart } from "./overview.js";
import { facts, fold, panel, stack, tag } from "./parts.js";
import { get, send } from "./requests.js";
import { pool } from "./state.js";
import { traced } from "./trace.js";
import { day, figure, iso } from "./words.js";

function access(box, again) {
  const place = outcome(), { enrolled, invited } = box.authority;
  async function inviteAgain() {
    const words = enrolled ? "Once the new invitation is used, the box that has this id now is shut out." : "The earlier invitation stops working.";
    if ((enrolled || invited) && !(await confirmed(`Invite ${box.box} again?`, words, "Invite again", false))) return;
    await invite(box.box);
    await again();
  }
  async function revoke() {
    if (!(await confirmed(`Revoke ${box.box}?`, "It is shut out of the broker, and can come back only with a new invitation.", "Revoke"))) return;
    await send(`boxes/${box.box}/revoke`);
    await again();
  }
  return authorityNotice(box.authority_trouble) || [
    h("p.row", action(".quiet", "Invite", place, inviteAgain), (enrolled || invited) && action(".quiet.risky", "Revoke", place, revoke)), place];
}

function replacing(box) {
  const next = id("The new box’s id");
  const words = `Today both earn for ${box.earns_for}, and from tomorrow only the new one. ${pool.authority ? "The new one is invited, and this one is revoked at once." : "Only the books change: let the new one in and shut this one out at the broker yourself."}`;
  async function replace() {
    if (!(await confirmed(`Replace ${box.box} with ${next.read()}?`, words, "Replace"))) return;
    const made = await send(`boxes/${box.box}/replace`, { new: next.read() });
    location.hash = `#/boxes/${made.box}`;
    if (made.invitation) handOver(made);
  }
  return fold("Replace it with a new box", form("Replace the box", replace, next));
}

function moving(box, again) {
  const member = id("Member id", { optional: true, hint: "Empty for nobody: what it earns then waits" }), since = dayField("From", dayOf(pool.now));
  const connection = text("Connection", { value: box.connection, optional: true, hint: "Its name in the grid operator’s meter files" });
  member.control.value = box.member ?? "";
  async function give() {
    const to = { member: member.read() ?? null, since: since.read(), connection: connection.read() };
    if (!(await confirmed(`Give ${box.box} to ${to.member ?? "nobody"}?`, `That holds from the start of ${day(to.since)}.`, "Give it", false))) return;
    await send(`boxes/${box.box}/member`, to, "PUT");
    await again();
  }
  return fold("Change its member or connection", form("Change it", give, row(member, since), connection));
}

export async function box({ name, again }) {
  const found = await get(`boxes/${name}`), { home } = found, at = timeField("A time in the quarter hour", Math.floor(pool.now / 900 - 1) * 900), shown = h("div");
  const state = !home ? pool.leading && tag("never heard") : home.concerns.length ? home.concerns.map((words) => tag(words, "warn")) : tag("fine", "good");
  const trace = async () => shown.replaceChildren(traced(await get(`boxes/${name}/trace`, { time: iso(at.read()) })));
  return [
    panel("This box", facts({
      Now: state,
      Member: owner(found),
      Connection: found.connection,
      Access: pool.authority && !found.authority_trouble && (passes(found.authority).length ? passes(found.authority) : "not invited"),
      Groups: home?.groups.join(", "),
      Reliability: home && `${figure(100 * home.reliability)} %`,
      Version: home?.version,
    }), access(found, again), found.earns_for && replacing(found), moving(found, again)),
    stack(
      home?.offer.baseline_w.length > 0 && panel("Its offer", bandChart().offer(home.offer)),
      panel("Trace a quarter hour", h("p", "All that the books know, from the offer to the euro."), form("Trace", trace, at), shown)),
  ];
}
