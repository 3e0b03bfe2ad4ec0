// Logging in, and setting a password with a one-time code.

import { api } from "./api.js";
import { h } from "./dom.js";
import { text } from "./fields.js";
import { form } from "./forms.js";

export function logIn({ shared }) {
  const name = text("Name", { optional: shared, autocomplete: "username", autocapitalize: "none", hint: shared && "Leave it empty for the shared login, whose code comes from osb code." });
  const password = text("Password", { type: "password", autocomplete: "current-password" });
  const code = text("One-time code", { optional: true, autocomplete: "one-time-code", hint: "Only the first time, or when you have forgotten your password. The password above then becomes yours; it needs 8 characters." });
  async function enter() {
    await api("session", "POST", { name: name.read(), password: password.read(), code: code.read() }).catch((refusal) => {
      const unsure = name.read() && { wrong_password: "that name or password is wrong", wrong_code: "that name or code is wrong, or the code has been used" };
      throw { ...refusal, detail: { short_password: `the password ${refusal.detail}`, ...unsure }[refusal.code] ?? refusal.detail };
    });
    location.reload();
  }
  return h("section.card", form("Log in", enter, name, password, code));
}
