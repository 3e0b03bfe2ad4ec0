// All boxes.

import { h } from "./dom.js";
import { choice } from "./fields.js";
import { noAuthority } from "./invitation.js";
import { list } from "./lists.js";
import { link, table, tag, wide } from "./parts.js";
import { get } from "./requests.js";
import { pool } from "./state.js";
import { date, seconds } from "./words.js";

const lapsed = (until) => seconds(until) < Date.now() / 1000;

export const passes = ({ enrolled, invited, revoked }) => [
  enrolled && (lapsed(enrolled) ? tag("certificate expired", "warn") : tag("enrolled", "good")),
  revoked && tag("revoked", "bad"),
  invited && tag(lapsed(invited) ? "invitation expired" : `invited until ${date(invited)}`, "warn"),
].filter(Boolean);

export const owner = (box) => (box.member ? link("members", box.member) : box.earns_for ? "no member: paid under its own id" : "nobody");
export const authorityNotice = (trouble) => (pool.authority ? trouble && h("p.notice", `The authority cannot be opened: ${trouble}`) : noAuthority());

export async function boxes() {
  const passed = pool.authority ? [["invited", "Invited"], ["enrolled", "Enrolled"], ["revoked", "Revoked"]] : [];
  const only = choice("Show", [["", "All"], ...(pool.leading ? [["attention", "Those that need attention"]] : []), ["unowned", "Those with no member"], ...passed]);
  if (location.hash.endsWith("?attention") && pool.leading) only.control.value = "attention";
  const now = (box) => (!box.heard ? tag("never heard") : box.concerns.length ? box.concerns.map((words) => tag(words, "warn")) : tag("fine", "good"));
  const draw = (items, found) => [authorityNotice(found.authority_trouble), table({
    Box: (box) => link("boxes", box.box),
    Member: owner,
    ...(pool.leading && { Now: now }),
    ...(pool.authority && { Access: (box) => passes(box.authority) }),
  }, items)];
  const found = await list((asked) => get("boxes", asked), draw, { search: "Search by box, member or connection", filters: { only }, empty: "There are none yet." });
  return wide("", found, h("p.hint", "A new box is added and invited on the page of its ", h("a", { href: "#/members" }, "member"), "."));
}
