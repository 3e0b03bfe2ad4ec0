// Forms and buttons that do something once, and say what came of it.

import { h } from "./dom.js";
import { causeOf } from "./requests.js";
import { sentence } from "./words.js";

export const outcome = () => h("div.outcome", { role: "status" });
export const say = (place, ...words) => place.replaceChildren(...h("div", words).childNodes);

// Not `disabled`, which would take the keyboard's focus away.
async function attempt(button, place, work) {
  if (button.ariaDisabled) return;
  button.ariaDisabled = "true";
  say(place, h("span.hint", "Working…"));
  try {
    say(place, await work());
  } catch (refusal) {
    say(place, h("span.error", refusal.code ? `Refused: ${causeOf(refusal)}` : sentence(causeOf(refusal))));
    refusal.control?.setAttribute("aria-invalid", "true");
    refusal.control?.focus();
  }
  button.ariaDisabled = null;
}

export function form(action, work, ...parts) {
  const button = h("button", action), place = outcome();
  const onsubmit = (event) => (event.preventDefault(), attempt(button, place, () => work(event.target)));
  return h("form", { onsubmit, novalidate: true }, parts, h("p.row", button), place);
}

// A double click's second half may land on the next row's button, when its own row has gone.
export const action = (selector, words, place, work, more = {}) =>
  h(`button${selector}`, { type: "button", onclick: (event) => event.detail < 2 && attempt(event.currentTarget, place, work), ...more }, words);

// Gives the value of the button that closed it.
export function dialog(title, parts, buttons) {
  const made = h("dialog.card", { "aria-label": title }, h("h2", title), parts, h("form", { method: "dialog" }, h("p.row", buttons)));
  document.querySelector("main").append(made);
  made.showModal();
  return new Promise((resolve) => made.addEventListener("close", () => (made.remove(), resolve(made.returnValue))));
}

export const confirmed = async (question, words, verb, risky = true) =>
  (await dialog(question, h("p", words), [h(risky ? "button.danger" : "button", { value: "yes" }, verb), h("button.quiet", { autofocus: true }, "Go back")])) === "yes";
