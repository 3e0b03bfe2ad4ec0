// Uploading the grid operator's meter file.

import { h } from "./dom.js";
import { choice, field, id, row, text } from "./fields.js";
import { form } from "./forms.js";
import { fold } from "./parts.js";
import { send } from "./requests.js";

const MOST_MIB = 64;
const told = (label, pairs) => choice(label, [["", "As the file says"], ...pairs]);

export function meterFile(changed) {
  const file = field("File", h("input", { type: "file" }), { hint: `CSV or .xlsx, of at most ${MOST_MIB} MiB. The reports of its days are checked against it.` });
  // A refusal names the terminal's option, so each label has it too.
  const options = {
    box: id("The box, if it names no connection", { optional: true }),
    unit: told("Unit (--unit)", [["kwh", "kWh"], ["wh", "Wh"], ["mwh", "MWh"], ["kw", "kW"], ["w", "W"]]),
    values: told("A row holds (--values)", [["energy", "Energy"], ["power", "Mean power"], ["held", "Power until the next row"], ["counter", "A counter"]]),
    stamps: told("A time is its interval’s (--stamps)", [["start", "Start"], ["end", "End"]]),
    dates: told("Dates (--dates)", [["dmy", "Day first"], ["mdy", "Month first"]]),
    decimal: told("Decimal mark (--decimal)", [[".", "Point"], [",", "Comma"]]),
    timezone: text("Time zone (--timezone)", { optional: true, hint: "The pool’s, if empty" }),
    import_from: text("Column of what was taken (--import-from)", { optional: true }),
    export_from: text("Column of what was given back (--export-from)", { optional: true }),
  };
  Object.values(options).forEach((each) => each.classList.add("long"));
  const more = fold("If the file leaves something unsaid", row(Object.values(options)));
  async function upload() {
    file.read();
    const [chosen] = file.control.files, asked = Object.fromEntries(Object.entries(options).map(([name, each]) => [name, each.read()]));
    if (chosen.size > MOST_MIB * 2 ** 20) throw { detail: `the file is larger than the limit of ${MOST_MIB} MiB; split it by connection or by day` };
    const { outcome } = await send("meter", chosen, "POST", { name: chosen.name.slice(-100), ...asked }).catch((refusal) => {
      more.open ||= /--|which box/.test(refusal.detail);
      throw refusal;
    });
    await changed();
    return outcome;
  }
  return form("Check the reports", upload, file, more);
}
