// Forms whose refusals stand beside their field, and which keep whatever was typed.

import { h } from "./dom.js";
import { clock, euros, has, number, readNumber, t, typed } from "./words.js";

let count = 0;

function labelled(label, name, control, hint) {
  const id = `field-${++count}`;
  Object.assign(control, { id, name });
  control.setAttribute("aria-describedby", `${id}-hint ${id}-error`);
  return h("div.field", h("label", { for: id }, label), control, h("small", { id: `${id}-hint` }, hint), h("small.error", { id: `${id}-error`, role: "alert" }));
}

export const input = (label, name, value, attributes = {}, hint = "") => labelled(label, name, h("input", { value, ...attributes }), hint);

export const amount = (label, name, value, { optional, signed, hint } = {}) =>
  input(label, name, typed(value), { inputmode: signed ? "text" : "decimal", autocomplete: "off", "data-number": optional ? "optional" : "needed" }, hint);

export const choice = (label, name, value, options, attributes = {}) =>
  labelled(label, name, h("select", attributes, options.map(([key, text]) => h("option", { value: key, selected: key === value }, text))), "");

export const toggle = (label, name, checked, hint, attributes = {}) => {
  const made = labelled(label, name, h("input", { type: "checkbox", role: "switch", checked, ...attributes }), hint);
  made.classList.add("toggle");
  return made;
};

export const button = (text, onclick, attributes = {}) => h("button.quiet", { type: "button", onclick, ...attributes }, text);
export const submit = (text = t("save")) => h("button", { type: "submit" }, text);

// The values as nested objects, by the dots in their names.
function values(form) {
  const all = {};
  for (const control of [...form.elements].filter((each) => each.name)) {
    let value = control.type === "checkbox" ? control.checked : control.type === "password" ? control.value : control.value.trim();
    if (control.dataset.number) {
      value = value === "" && control.dataset.number === "optional" ? null : readNumber(value, /_(w|wh|l|s)$/.test(control.name));
      if (Number.isNaN(value)) throw { code: "number", field: control.name };
    }
    const keys = control.name.split("."), last = keys.pop();
    keys.reduce((table, key) => (table[key] ??= {}), all)[last] = value;
  }
  return all;
}

export function refusalText({ code, limits = [], detail = "" }) {
  const [low, high] = limits.map((limit) => (code === "too_soon" ? clock(limit) : number(limit)));
  return t(has(`refused.${code}`) ? `refused.${code}` : "refused.failed", { low, high, detail });
}

export function effectText({ extra_eur: extra }, daily = false) {
  if (extra == null) return t("effect.saved");
  if (Math.abs(extra) < 0.02) return t("effect.none");
  return t(`effect.${extra > 0 ? "costs" : "saves"}${daily ? "_daily" : ""}`, { amount: euros(Math.abs(extra)) });
}

// The box may name a field by a longer path than the form does, or name the table that it is in.
function controlFor(form, field) {
  const controls = [...form.elements].filter((each) => each.name && each.id), keys = field?.split(".") ?? [];
  for (const path of keys.map((_, skip) => keys.slice(skip).join("."))) {
    const found = controls.find(({ name }) => name === path || name.startsWith(`${path}.`));
    if (found) return found;
  }
}

// `send` gets the values and gives the words to show. `form.attempt` runs any other action in the same way.
export function form(send, ...parts) {
  const outcome = h("p.outcome", { role: "status" });
  const made = h("form", { novalidate: true, onsubmit: (event) => (event.preventDefault(), made.attempt(() => send(values(made)))) }, parts, outcome);

  function refuse(refusal) {
    if (refusal instanceof Error) throw refusal;
    const control = controlFor(made, refusal.field);
    outcome.classList.toggle("error", !control);
    outcome.textContent = control ? "" : refusalText(refusal);
    if (!control) return;
    control.setAttribute("aria-invalid", "true");
    document.getElementById(`${control.id}-error`).textContent = refusalText(refusal);
    control.focus();
  }

  made.attempt = async (action) => {
    for (const error of made.querySelectorAll("small.error")) error.textContent = "";
    for (const control of made.elements) control.removeAttribute("aria-invalid");
    outcome.classList.remove("error");
    outcome.textContent = t("working");
    try {
      outcome.textContent = (await action()) ?? "";
    } catch (refusal) {
      refuse(refusal);
    }
  };
  return made;
}

export function confirmed(question, yes, dangerous = true) {
  return new Promise((resolve) => {
    const dialog = h("dialog.card", { "aria-label": yes, onclose: () => (dialog.remove(), resolve(dialog.returnValue === "yes")) },
      h("p", question),
      h("p.row", button(t("cancel"), () => dialog.close()), h(dangerous ? "button.danger" : "button", { onclick: () => dialog.close("yes") }, yes)));
    document.body.append(dialog);
    dialog.showModal();
  });
}
