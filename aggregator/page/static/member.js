// One member: who they are, their boxes and their money.

import { dayOf } from "./calendar.js";
import { h } from "./dom.js";
import { amount, dayField, id, row, text } from "./fields.js";
import { action, confirmed, form, outcome } from "./forms.js";
import { invite, noAuthority } from "./invitation.js";
import { download, fold, link, panel, stack, table, tag } from "./parts.js";
import { get, send } from "./requests.js";
import { pool } from "./state.js";
import { date, day, euros } from "./words.js";

function boxesOf(member, again) {
  const box = id("Box id", { hint: "Such as home-17" }), since = dayField("Earns from", dayOf(pool.now));
  const connection = text("Connection", { optional: true, hint: "Its name in the grid operator’s meter files, such as an EAN" });
  async function add() {
    const name = box.read(), to = { member: member.id, since: since.read(), connection: connection.read() };
    const [known] = (await get("boxes", { box: name })).items;
    const taken = known?.member && known.member !== member.id;
    if (taken && !(await confirmed(`Take ${name} from ${known.member}?`, `From ${day(to.since)} it earns for ${member.id} instead.`, "Take it over"))) return;
    await send(`boxes/${name}/member`, to, "PUT");
    // One that is let in, or is on its way with an invitation, needs no other.
    if (pool.authority && !known?.heard && !known?.authority.enrolled && !known?.authority.invited) await invite(name);
    await again();
  }
  const item = (each) => h("li", h("div", link("boxes", each.box), " ", each.current && tag("theirs now", "good"),
    h("small", [each.since && `from ${day(each.since)}`, each.until && `until the start of ${day(each.until)}`, each.connection && `at ${each.connection}`].filter(Boolean).join(", "))));
  const adding = fold("Add a box", form(pool.authority ? "Add and invite" : "Add the box", add, row(box, since), connection, !pool.authority && noAuthority()));
  adding.open = !member.boxes.length;
  return panel("Boxes", h("ul.items", member.boxes.map(item)), !member.erased && adding);
}

function moneyOf(member, again) {
  const eur = amount("Amount, EUR", { hint: "With a minus, it is taken off" }), note = text("Reason", { hint: "Their statement shows it" });
  async function correct() {
    const entry = { eur: eur.read(), note: note.read() }, sum = euros(Math.abs(entry.eur), 6);
    const question = entry.eur < 0 ? `Take ${sum} off ${member.id}?` : `Pay ${member.id} ${sum} more?`;
    if (!(await confirmed(question, "The next run has it. Only another correction can undo it.", "Enter it", false))) return;
    await send(`members/${member.id}/corrections`, entry);
    await again();
  }
  return panel("Statements",
    member.corrections.map((each) => h("p.notice", `The next run has ${euros(each.eur, 6)}, ${each.note}`)),
    member.statements.length ? table({
      Run: (each) => link("runs", each.run, `Run ${each.run}`),
      Made: (each) => date(each.made),
      "#Paid": (each) => euros(each.paid_eur),
      "#File": (each) => download(`runs/${each.run}/statements/${member.id}.csv`, "CSV", { "aria-label": `CSV of run ${each.run}` }),
    }, member.statements, true) : h("p.hint", "None yet."),
    fold("Enter a correction", form("Enter the correction", correct, row(eur, note))));
}

function particulars(member, again) {
  if (member.erased) return panel("Erased", h("p", "Only the ledger and the statements are kept."));
  const name = text("Name", { value: member.name, optional: true, class: "roomy" }), contact = text("Contact", { value: member.contact, optional: true }), place = outcome();
  const save = async () => (await send(`members/${member.id}`, { name: name.read(), contact: contact.read() }, "PUT"), "Saved.");
  async function erase() {
    if (!(await confirmed(`Erase ${member.id}?`, "Their name, contact, records and meter readings go for good. The ledger and the statements stay.", "Erase"))) return;
    await send(`members/${member.id}`, {}, "DELETE");
    await again();
  }
  return panel("Name and contact", form("Save", save, row(name, contact)),
    fold("When they have left", h("p.hint", "Give their boxes to somebody else or to nobody, and make a run. Then they can be erased."), action(".quiet.risky", "Erase this member", place, erase), place));
}

export async function member({ name, again }) {
  const found = await get(`members/${name}`);
  return [stack(particulars(found, again), boxesOf(found, again)), moneyOf(found, again)];
}
