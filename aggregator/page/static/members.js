// The members, and adding one.

import { h } from "./dom.js";
import { id, row, text } from "./fields.js";
import { form } from "./forms.js";
import { list } from "./lists.js";
import { fold, link, table, tag, wide } from "./parts.js";
import { get, send } from "./requests.js";

export async function members() {
  const found = await list((asked) => get("members", asked), (items) => table({
    Member: (member) => [link("members", member.id), " ", member.erased && tag("erased")],
    Name: (member) => member.name,
    Contact: (member) => member.contact,
    Boxes: (member) => member.boxes.filter((each) => each.current).map((each) => [link("boxes", each.box), " "]),
  }, items), { search: "Search by id, name, contact, box or connection", empty: "There are none yet." });
  const own = id("Member id", { hint: "Such as m-101. It stays in the accounts for good, so it is no name." });
  const [name, contact] = ["Name", "Contact"].map((label) => text(label, { optional: true, class: "roomy" }));
  async function add() {
    location.hash = `#/members/${(await send("members", { id: own.read(), name: name.read(), contact: contact.read() })).id}`;
  }
  return [wide("", fold("Add a member", form("Add the member", add, row(own, name, contact)))), wide("", found, h("p.hint", "A box that was never given to a member is listed, and paid, under its own id."))];
}
