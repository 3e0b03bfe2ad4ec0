// The reports that wait for a person.

import { h } from "./dom.js";
import { choice, text } from "./fields.js";
import { action, confirmed, outcome } from "./forms.js";
import { list } from "./lists.js";
import { meterFile } from "./meter.js";
import { facts, fold, link, tag, wide } from "./parts.js";
import { get, send } from "./requests.js";
import { refreshPool } from "./state.js";
import { commands, recorded, sides } from "./trace.js";
import { count, figure, moment, sentence } from "./words.js";

const KINDS = {
  missing: "No report came",
  telemetry: "More than its telemetry shows",
  meter: "More than the meter file shows",
  request: "Not what was asked",
  unsent: "Names a command never sent",
  unrecorded: "No record of that time",
  differs: "Differs from an earlier report",
  refused: "Cannot be true",
};
const energy = ({ up, down }) => sides(up, down);

export async function reports() {
  const kind = choice("Kind", [["", "All"]]), place = outcome();
  const note = text("A note with your next decision, for the statement (optional)", { optional: true });

  async function load(asked) {
    const found = await get("reports", asked), chosen = kind.control.value;
    const kinds = Object.entries({ ...(chosen && { [chosen]: 0 }), ...found.counts });
    kind.control.replaceChildren(h("option", { value: "" }, "All"), ...kinds.map(([value, many]) => h("option", { value, selected: value === chosen }, `${KINDS[value] ?? value} (${figure(many)})`)));
    return found;
  }
  async function decide(accept, which) {
    try {
      const { decided } = await send("reports/decide", { accept, note: note.read(), ...which });
      note.control.value = "";
      return `${accept ? "Accepted" : "Refused"} ${count(decided, "report")}.`;
    } finally {
      await Promise.allSettled([found.reload(), refreshPool()]);
    }
  }
  async function decideAll(accept, { kind: chosen, box }, many) {
    const verb = accept ? "Accept" : "Refuse", which = [chosen && `of the kind “${KINDS[chosen] ?? chosen}”`, box && `of ${box}`].filter(Boolean).join(" and ");
    const words = `These are all that wait ${which}. ${accept ? "The next run pays them." : "They are not paid."} A decision is final.`;
    if (await confirmed(`${verb} ${count(many, "report")}?`, words, verb, !accept)) return decide(accept, { kind: chosen || null, box: box || null, count: many });
  }

  const item = (each) => {
    const { report } = each, named = `${each.box}, ${moment(each.start)}`, button = (selector, verb, accept) => action(selector, verb, place, () => decide(accept, { ids: [each.id] }), { "aria-label": `${verb} ${named}` });
    return h("li", { "data-report": each.id },
      h("div", link("boxes", each.box), ` ${moment(each.start)} `, tag(KINDS[each.kind] ?? each.kind, "warn"), each.paid && tag("that quarter hour has been paid", "bad"),
        h("div", sentence(each.cause)),
        fold(report ? `Evidence: it would be paid for ${energy(report.delivered_wh)}` : "Evidence", each.text && h("pre", each.text), facts({
          "Asked, by the report": report && energy(report.requested_wh),
          "Delivered, by the report": report && energy(report.delivered_wh),
          "Commands it names": report && commands(report.commands),
          ...recorded(each),
        }))),
      h("p.row", report && button(".quiet.small", "Accept", true), button(".quiet.small.risky", "Refuse", false)));
  };
  const draw = (items, { total }, asked) => [
    asked.kind || asked.box
      ? h("p.row", { "data-of": `${asked.kind} ${asked.box}` }, action(".quiet.small", `Accept all ${figure(total)}`, place, () => decideAll(true, asked, total)), action(".quiet.small.risky", `Refuse all ${figure(total)}`, place, () => decideAll(false, asked, total)))
      : total > 1 && h("p.hint", "Choose a kind or a box to decide many at once."),
    h("ul.items", items.map(item)),
  ];
  const found = await list(load, draw, { filters: { kind, box: text("Box id", { optional: true }) }, above: [note, place], empty: "None waits. Every report agrees with the records, or has been decided." });
  return [
    wide("To decide", h("p", "The next run pays what you accept. If the meter file contradicts a report that was paid and you refuse it, the next run takes it back. A decision is final."), found),
    wide("The grid operator’s meter file", meterFile(() => Promise.allSettled([found.reload(), refreshPool()]))),
  ];
}
