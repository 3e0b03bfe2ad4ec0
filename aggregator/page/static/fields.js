// A form's fields. Each has `read()`, which gives its value or throws what is wrong with it.

import { momentsOf, wall } from "./calendar.js";
import { h } from "./dom.js";
import { decimal, series } from "./numbers.js";
import { pool } from "./state.js";

let made = 0;

export function field(label, control, { hint, parse = (text) => text, optional } = {}) {
  control.id = `field-${++made}`;
  const whole = h("div.field", h("label", { for: control.id }, label), control, hint && h("small", { id: `${control.id}-hint` }, hint));
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  control.addEventListener("input", () => control.removeAttribute("aria-invalid"));
  function read() {
    try {
      if (control.value.trim() || control.validity.badInput) return parse(control.value);
      if (!optional) throw new RangeError("fill this in");
    } catch (error) {
      throw { detail: `${label}: ${error.message}`, control };
    }
  }
  return Object.assign(whole, { control, read });
}

export const text = (label, { value, hint, optional, ...more } = {}) =>
  field(label, h("input", { value, maxlength: 200, autocomplete: "off", ...more }), { hint, optional, parse: (typed) => (more.type === "password" ? typed : typed.trim()) });

export const id = (label, options = {}) => field(label, h("input", { maxlength: 64, autocomplete: "off", autocapitalize: "none", spellcheck: "false" }), {
  ...options,
  parse(typed) {
    if (!/^[A-Za-z0-9][\w.-]*$/.test(typed.trim())) throw new RangeError("must be letters, digits, “.”, “-” or “_”, and begin with a letter or digit");
    return typed.trim();
  },
});

export const choice = (label, pairs, options = {}) =>
  field(label, h("select", pairs.map(([value, words]) => h("option", { value }, words))), { optional: true, ...options });

export const groupChoice = () => choice("Group", [["", "The whole pool"], ...pool.groups.map((name) => [name, name])]);

// Not type="number": browsers drop a comma that is not their own language's, and 1,5 becomes 15.
export const amount = (label, { value, most, ...options } = {}) =>
  field(label, h("input", { value, autocomplete: "off" }), { ...options, parse: (typed) => decimal(typed, most) });

export const values = (label, most, options = {}) =>
  field(label, h("textarea", { rows: 5, spellcheck: "false" }), { ...options, parse: (typed) => series(typed, most()) });

export const dayField = (label, value, options = {}) => field(label, h("input", { type: "date", value, min: "2000-01-01", max: "2199-01-01" }), {
  ...options,
  parse(typed) {
    if (!/^2[01]\d\d-/.test(typed)) throw new RangeError("is no whole date");
    return typed;
  },
});

export function timeField(label, time) {
  const control = h("input", { type: "datetime-local", value: wall(time) });
  const which = h("select", { hidden: true, "aria-label": `${label}: that time comes twice` }, ["Before the clocks go back", "After the clocks go back"].map((words) => h("option", words)));
  const found = () => momentsOf(control.value.slice(0, 16)), ask = () => (which.hidden = found().length < 2);
  control.addEventListener("input", ask);
  ask();
  const whole = field(label, control, {
    hint: `On the pool’s clock, ${pool.timezone}`,
    parse() {
      if (!found().length) throw new RangeError(control.value ? "the pool’s clock skips that time" : "is no whole date and time");
      return found()[which.hidden ? 0 : which.selectedIndex];
    },
  });
  whole.classList.add("long");
  control.after(which);
  return whole;
}

export const row = (...fields) => h("div.fields", fields);
