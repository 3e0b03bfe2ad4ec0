// The operator's page: its menu, and which part is shown.

import { alarms } from "./alarms.js";
import { api } from "./api.js";
import { bids } from "./bids.js";
import { box } from "./box.js";
import { boxes } from "./boxes.js";
import { congestion } from "./congestion.js";
import { h, show } from "./dom.js";
import { log } from "./log.js";
import { logIn } from "./login.js";
import { member } from "./member.js";
import { members } from "./members.js";
import { orders } from "./orders.js";
import { overview } from "./overview.js";
import { people } from "./people.js";
import { reports } from "./reports.js";
import { causeOf } from "./requests.js";
import { run } from "./run.js";
import { runs } from "./runs.js";
import { pool, refreshPool } from "./state.js";
import { clock, count, figure, sentence, weekday } from "./words.js";

const REFRESH_MS = 3000;
// `all` and `one` give a part's cards. One that is `live` needs the worker that leads.
// One with `needed` is there only for a pool that has use for it.
const PARTS = {
  pool: { title: "Pool", all: overview, live: true, icon: "M3 12h4l3-7 4 14 3-7h4" },
  bids: { title: "Bids", all: bids, live: true, icon: "M5 20v-7m7 7V5m7 15V9" },
  orders: { title: "Orders", all: orders, live: true, icon: "M21 3 3 10l7 4 4 7zM10 14l5-5" },
  grid: { title: "Grid", all: congestion, needed: () => pool.points.length > 0, icon: "M7 22l5-20 5 20M5 7h14M6 12h12M8 18l7-6m1 6-7-6" },
  alarms: { title: "Alarms", all: alarms, icon: "M4 17h16l-2-3v-4a6 6 0 0 0-12 0v4zm6 3h4", badge: () => pool.alarms.length },
  boxes: { title: "Boxes", all: boxes, one: box, each: "Box", icon: "M4 8l8-4 8 4v8l-8 4-8-4zm0 0 8 4 8-4m-8 4v8" },
  members: { title: "Members", all: members, one: member, each: "Member", icon: "M3 11 12 3l9 8M5 10v10h5v-6h4v6h5V10" },
  reports: { title: "Reports", all: reports, icon: "M6 3h9l4 4v14H6zm3 11 2.5 2.5L16 11", badge: () => pool.waiting },
  runs: { title: "Runs", all: runs, one: run, each: "Run", icon: "M18 6a7.5 7.5 0 1 0 0 12M4 10h10M4 14h9" },
  people: { title: "People", all: people, icon: "M12 4a4 4 0 1 0 0 8 4 4 0 0 0 0-8M4 21a8 6 0 0 1 16 0" },
  log: { title: "Log", all: log, icon: "M9 6h11M9 12h11M9 18h11M4 6h1m-1 6h1m-1 6h1" },
};
const byId = (id) => document.getElementById(id);
const offered = (key) => Object.hasOwn(PARTS, key) && (PARTS[key].needed?.() ?? true);
let ticks = [], opened = 0, led;

function place() {
  const [, key, name] = location.hash.split("/");
  return offered(key) ? [key, /^[\w.-]+$/.test(name ?? "") && PARTS[key].one ? name : null] : ["pool", null];
}

async function open() {
  const [key, name] = place(), part = PARTS[key], own = ++opened, mine = [];
  const context = { name, every: (tick) => mine.push(tick), again: open };
  let cards;
  [ticks, led] = [[], pool.leading];
  try {
    cards = part.live && !pool.leading ? [] : await (name ? part.one : part.all)(context);
  } catch (refusal) {
    cards = h("p.notice", { role: "alert" }, sentence(causeOf(refusal)));
    if (refusal.code === "offline") mine.push(open);
  }
  if (own !== opened) return;
  ticks = mine;
  byId("title").textContent = name ? `${part.each} ${name}` : part.title;
  byId("part").replaceChildren(...h("div", cards).childNodes);
  drawFrame();
}

function drawFrame() {
  const [key] = place(), [first, ...others] = pool.alarms;
  document.title = `${first ? `(${pool.alarms.length}) ` : ""}${byId("title").textContent} · ${pool.name}`;
  show(byId("name"), pool.name);
  show(byId("clock"), `${weekday(pool.now)} ${clock(pool.now)}`);
  for (const item of byId("menu").children) {
    item.ariaCurrent = item.dataset.part === key ? "page" : null;
    const many = PARTS[item.dataset.part].badge?.();
    show(item.lastChild, many ? figure(many) : "");
  }
  const leader = /^https?:/.test(pool.leader ?? "") && [" The leader is at ", h("a", { href: pool.leader }, pool.leader), "."];
  show(byId("offline"), !pool.leading ? ["This worker stands by, so it has no live figures and takes no orders.", leader] : pool.connected ? "" : "The broker cannot be reached.");
  show(byId("alarm"), first && key !== "alarms" && [sentence(first.text), " ", h("a", { href: "#/alarms" }, others.length ? `See all ${count(pool.alarms.length, "alarm")}` : "See the alarm")]);
}

async function keepUp() {
  try {
    await refreshPool();
    if (led !== pool.leading && PARTS[place()[0]].live) await open();
    if (!document.hidden) await Promise.all(ticks.map((tick) => tick()));
  } catch {
    show(byId("offline"), "The aggregator does not answer, so what is shown may be old.");
  }
  setTimeout(keepUp, REFRESH_MS);
}

async function start() {
  await refreshPool();
  const leave = h("button.quiet.small", { onclick: () => api("session", "DELETE").then(() => location.reload()) }, "Log out");
  byId("person").append(h("b", pool.person), leave);
  byId("menu").append(...Object.entries(PARTS).filter(([key]) => offered(key)).map(([key, { title, icon }]) =>
    h("a", { href: `#/${key}`, "data-part": key }, h("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: icon })), title, " ", h("span.badge"))));
  byId("menu").hidden = false;
  addEventListener("pool", drawFrame);
  addEventListener("loggedout", () => location.reload());
  addEventListener("hashchange", () => open().then(() => (scrollTo(0, 0), byId("title").focus({ preventScroll: true }))));
  await open();
  setTimeout(keepUp, REFRESH_MS);
}

// The demo's address carries its password.
if (/^#[^/]/.test(location.hash)) {
  await api("session", "POST", { password: location.hash.slice(1) }).catch(() => {});
  history.replaceState(null, "", "/");
}
try {
  const session = await api("session");
  if (session.admitted) await start();
  else {
    show(byId("title"), "Log in");
    byId("part").classList.add("login");
    byId("part").append(logIn(session));
  }
} catch (refusal) {
  show(byId("offline"), `${sentence(causeOf(refusal))} Load the page again in a while.`);
}
