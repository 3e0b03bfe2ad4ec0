// The frame: language, login, the tabs, and the readings that keep coming.

import { api } from "./api.js";
import { card, h, icon, show } from "./dom.js";
import { button, choice, form, input, submit } from "./forms.js";
import { capital, clock, home, speak, t } from "./words.js";

const TABS = ["now", "comfort", "plan", "results", "setup"], REFRESH_MS = 1500;
const byId = (id) => document.getElementById(id);
const session = await api("session");
const language = await speak(session.languages);
let now, view, opening = 0;

// Each tab's module gives `open(now)`, which gives { parts, update(now) }.
async function open() {
  const tab = TABS.find((name) => location.hash === `#${name}`) ?? "now", turn = ++opening;
  const opened = await (await import(`./${tab}.js`)).open(now);
  if (turn !== opening) return;
  view = opened;
  for (const link of byId("tabs").children) link.ariaCurrent = link.hash === `#${tab}` ? "page" : null;
  document.title = `${(byId("title").textContent = t(`tab.${tab}`))} · Open Smart Box`;
  byId("view").className = tab;
  byId("view").replaceChildren(...view.parts.flat().filter(Boolean));
  await view.update?.(now);
}

async function attempt(action) {
  try {
    await action();
    show(byId("offline"));
  } catch (refusal) {
    if (refusal instanceof Error) throw refusal;
    show(byId("offline"), t("refused.offline"));
  }
}

async function refresh() {
  setTimeout(refresh, REFRESH_MS);
  if (refresh.busy || (document.hidden && view)) return;
  refresh.busy = true;
  await attempt(async () => {
    Object.assign(home, (now = await api("now")));
    show(byId("home"), now.home);
    show(byId("clock"), clock(now.time));
    await (view ? view.update?.(now) : open());
  }).finally(() => (refresh.busy = false));
}

function logIn(withCode) {
  const send = async (body) => (await api("session", "POST", body), location.reload());
  const password = input(t(withCode ? "login.new" : "login.password"), "password", "", { type: "password", autocomplete: withCode ? "new-password" : "current-password" });
  byId("title").textContent = t("login.title");
  byId("view").className = "login";
  byId("view").replaceChildren(card(t(withCode ? "login.first" : "login.welcome"), "now", form(send,
    withCode && input(t("login.code"), "code", "", { autocomplete: "one-time-code", autocapitalize: "characters" }, t("login.code_hint")),
    password,
    h("p.row", submit(t(withCode ? "login.set" : "login.title")), !withCode && button(t("login.forgot"), () => logIn(true))))));
}

const names = session.languages.map((code) => [code, capital(new Intl.DisplayNames(code, { type: "language" }).of(code))]);
const onchange = ({ target }) => (localStorage.setItem("language", target.value), location.reload());
byId("footer").append(h("div.row",
  choice(t("language"), "language", language, names, { onchange }),
  session.admitted && !session.local && button(t("login.out"), async () => (await api("session", "DELETE"), location.reload()))),
  h("small", t("translated")));

if (session.admitted) {
  byId("tabs").append(...TABS.map((tab) => h("a", { href: `#${tab}` }, icon(tab), h("span", t(`tab.${tab}`)))));
  addEventListener("loggedout", () => location.reload());
  addEventListener("hashchange", () => now && attempt(async () => (await open(), byId("title").focus(), scrollTo(0, 0))));
  refresh();
} else {
  byId("tabs").remove();
  logIn(!session.has_password);
}
