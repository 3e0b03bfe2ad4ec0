// The pieces that the parts of the page are made of.

import { h } from "./dom.js";

export const panel = (title, ...parts) => h("section.card", h("h2", title), parts);
export const wide = (title, ...parts) => h("section.card.wide", title && h("h2", title), parts);
export const stack = (...cards) => h("div.stack", cards);
export const fold = (title, ...parts) => h("details", h("summary", title), parts);
export const tag = (words, mood) => h(mood ? `span.tag.${mood}` : "span.tag", words);
export const link = (part, name, words = name) => h("a", { href: `#/${part}/${encodeURIComponent(name)}` }, words);
export const download = (path, words, more = {}) => h("a.button.quiet.small", { href: `/api/${path}`, download: true, ...more }, words);

const given = (named) => Object.entries(named).filter(([, value]) => value);
export const totals = (named) => h("dl.totals", given(named).map(([name, value]) => h("div", h("dt", name), h("dd", value))));
export const facts = (named) => h("dl.facts", given(named).map(([name, value]) => [h("dt", name), h("dd", value)]));

// `columns` has a function for each heading. One that begins with # holds figures. A tight table fits a phone as it is.
export function table(columns, rows, tight = false) {
  const each = Object.entries(columns).map(([name, cell]) => [name.replace("#", ""), name[0] === "#" ? ".figure" : "", cell]);
  return h(tight ? "table.tight" : "table",
    h("thead", h("tr", each.map(([name, kind]) => h(`th${kind}`, { scope: "col" }, name)))),
    h("tbody", rows.map((row) => h("tr", each.map(([name, kind, cell]) => h(`td${kind}`, { "data-label": name }, h("div", cell(row))))))));
}
