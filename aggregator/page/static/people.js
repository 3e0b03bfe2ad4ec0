// Who may log in.

import { h, show } from "./dom.js";
import { text } from "./fields.js";
import { action, confirmed, dialog, form, outcome } from "./forms.js";
import { panel, tag } from "./parts.js";
import { get, send } from "./requests.js";
import { pool } from "./state.js";

const SHARED = "operator";

export async function people() {
  const items = h("ul.items"), place = outcome(), name = text("Name", { maxlength: 64, hint: "It stands beside all that they do, and cannot be erased from the books." });

  async function giveCode(to) {
    const made = await send("people", { name: to });
    await refresh();
    dialog(`One-time code for ${made.name}`, [h("pre", made.code), h("p", "They log in with their name, this code and a password of their own choice. It is not shown again.")], h("button", "Done"));
  }
  async function remove(who, question, words, verb) {
    if (!(await confirmed(question, words, verb))) return;
    await send(`people/${encodeURIComponent(who)}`, {}, "DELETE");
    await refresh();
    return `${who} can no longer log in.`;
  }
  const you = (who) => who === pool.person && tag("you", "good");
  const person = ({ name: who, has_password, has_code }) => h("li",
    h("div", h("b", who), " ", you(who), h("small", !has_password ? "Has not logged in yet" : has_code ? "Has a code for a new password" : "")),
    h("p.row", action(".quiet.small", "New code", place, () => giveCode(who), { "aria-label": `New code for ${who}` }),
      !you(who) && action(".quiet.small.risky", "Remove", place, () => remove(who, `Remove ${who}?`, "They are logged out at once. What they did stays in the log.", "Remove"), { "aria-label": `Remove ${who}` })));
  const shared = () => h("li",
    h("div", h("b", SHARED), " ", you(SHARED), h("small", `The shared login: the books cannot say who used it. ${you(SHARED) ? "Add yourself and log in by name to retire it." : ""}`)),
    !you(SHARED) && action(".quiet.small.risky", "Retire", place, () => remove(SHARED, "Retire the shared login?", "Its password and osb code stop working, for good. On the server, osb aggregator person add still gives a code.", "Retire")));
  async function refresh() {
    const found = await get("people");
    show(items, found.people.map(person), found.shared && shared());
  }

  await refresh();
  return [
    panel("Logins", h("p", "Everybody here may do everything on this page."), items, place),
    panel("Add a person", form("Add the person", async (own) => (await giveCode(name.read()), own.reset()), name)),
  ];
}
