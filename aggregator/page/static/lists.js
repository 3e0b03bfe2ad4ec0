// A list that is searched and turned over by the aggregator, so that its length does not matter.

import { h, show } from "./dom.js";
import { row, text } from "./fields.js";
import { causeOf } from "./requests.js";
import { figure } from "./words.js";

export const PAGE = 50;
const TYPING_MS = 300;

// `load` is given the search, the offset and the `filters`' values. What this gives has `reload()`.
export async function list(load, draw, { search, filters = {}, above, empty }) {
  const fields = { ...(search && { search: text(search, { type: "search", optional: true }) }), ...filters };
  const body = h("div"), place = h("span", { role: "status" });
  const turn = (words, by) => h("button.quiet.small", { onclick: () => reload(offset + by).then(() => made.scrollIntoView()) }, words);
  const [back, on] = [turn("Previous", -PAGE), turn("Next", PAGE)], pager = h("p.row.pager", place, h("span.row", back, on));
  let offset = 0, latest = 0, typing;

  async function reload(from = offset) {
    const asked = Object.fromEntries(Object.entries(fields).map(([name, each]) => [name, each.control.value.trim()])), own = ++latest;
    const found = await load({ ...asked, offset: from }).catch((refusal) => ({ refusal }));
    if (own !== latest) return;
    if (found.refusal) return show(body, h("p.error", { role: "alert" }, `This cannot be shown: ${causeOf(found.refusal)}`));
    if (from && !found.items.length) return reload(from - PAGE);
    offset = from;
    show(body, found.items.length ? draw(found.items, found, asked) : h("p.hint", Object.values(asked).some(Boolean) ? "Nothing matches." : empty));
    show(place, `${figure(from + 1)} to ${figure(from + found.items.length)}${found.total ? ` of ${figure(found.total)}` : ""}`);
    [back.disabled, on.disabled, pager.hidden] = [!from, !found.more, !from && !found.more];
  }

  const oninput = () => (clearTimeout(typing), (typing = setTimeout(() => reload(0), TYPING_MS)));
  const made = h("div", h("div", { oninput }, row(Object.values(fields))), above, body, pager);
  pager.hidden = true;
  await reload();
  return Object.assign(made, { reload });
}
