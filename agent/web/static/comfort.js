import { api } from "./api.js";
import { card, h, show } from "./dom.js";
import { amount, button, choice, confirmed, effectText, form, input, submit, toggle } from "./forms.js";
import { capital, degrees, energy, list, named, number, t, timeOfDay, weekday, when } from "./words.js";

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const path = (device, more = "") => `comfort/${encodeURIComponent(device.name)}${more}`;
const time = (label, name, value) => input(label, name, value?.slice(0, 5), { type: "time" });

// If another phone has saved in between, nothing is lost: say what it holds now, and keep what was typed.
async function save(part, address, body, reread) {
  try {
    const effect = await api(address, "PATCH", { revision: part.revision, ...body });
    part.revision = effect.revision;
    return effect;
  } catch (refusal) {
    if (refusal.code !== "conflict") throw refusal;
    const [newest, detail] = reread(await api("comfort"));
    part.revision = newest.revision;
    throw { code: "conflict", detail };
  }
}

function homeCard(home) {
  const summary = (newest) => [newest, [t(newest.paused ? "comfort.is_paused" : "comfort.is_running"), newest.away_until && `${t("comfort.away")} ${newest.away_until}`, t(`favour.${newest.favour}`)].filter(Boolean).join(", ")];
  const change = async (body) => {
    const effect = await save(home, "comfort", body, summary);
    return body.participating === undefined ? effectText(effect, "paused" in body) : t(body.participating ? "effect.joined" : "effect.left");
  };
  const flip = (name) => ({
    onchange: ({ target }) => switches.attempt(() => change({ [name]: target.checked }).catch((refusal) => {
      target.checked = !target.checked;
      throw refusal;
    })),
  });
  const favours = ["cost", "self_consumption", "co2"].map((each) => [each, t(`favour.${each}`)]);
  const switches = form(() => "",
    toggle(t("comfort.pause"), "paused", home.paused, t("comfort.pause_hint"), flip("paused")),
    home.participating !== null && toggle(t("comfort.programme"), "participating", home.participating, t("comfort.programme_hint"), flip("participating")),
    choice(t("comfort.favour"), "favour", home.favour, favours, { onchange: ({ target }) => switches.attempt(() => change({ favour: target.value })) }));
  const back = () => away.attempt(() => ((away.elements.away_until.value = ""), change({ away_until: null })));
  const away = form(({ away_until }) => change({ away_until: away_until || "?" }),
    input(t("comfort.away"), "away_until", home.away_until, { type: "date" }, t("comfort.away_hint")),
    h("p.row", submit(), button(t("comfort.back"), back)));
  return card(t("comfort.home"), "now", switches, away);
}

// A list of rows that can grow and shrink. Their fields are named `<name>.<position>.<key>`.
function rows(name, entries, fields, blank, addText) {
  const holder = h("div");
  const renumber = () => [...holder.children].forEach((row, index) => {
    for (const control of row.querySelectorAll("[name]")) control.name = `${name}.${index}.${control.name.split(".").pop()}`;
  });
  const add = (entry) => {
    const remove = () => (row.remove(), renumber(), more.focus());
    const row = h("div.entry", fields(entry), button("✕", remove, { "aria-label": t("remove") }));
    holder.append(row);
    renumber();
    return row;
  };
  const more = button(addText, () => add(blank).querySelector("select").focus());
  entries.forEach(add);
  return [holder, h("p", more)];
}

function daysField(days) {
  const options = [["daily", t("days.daily")], ["mon-fri", t("days.weekdays")], ["sat-sun", t("days.weekend")], ...DAYS.map((day, index) => [day, capital(weekday(index))])];
  return choice(t("days"), "days", days, options.some(([key]) => key === days) ? options : [...options, [days, days]]);
}

function scheduleFields({ days, at, preferred_c, min_c, max_c }, usual) {
  const kept = Object.entries({ min_c, max_c }).filter(([, value]) => value != null);
  return [daysField(days), time(t("comfort.from"), "at", at), amount("°C", "preferred_c", preferred_c ?? usual),
    kept.map(([name, value]) => h("input", { type: "hidden", name, value, "data-number": "needed" }))];
}

function hoursFields(text) {
  const [, days, from, to] = text.match(/^(\D*?)\s*(\d[\d:.h]*)\s*[-–]\s*(\d[\d:.h]*)$/);
  const padded = (each) => each.replace(/[.h]/, ":").padStart(5, "0").replace(/^24/, "00");
  return [daysField(days.toLowerCase() || "daily"), time(t("comfort.from"), "from", padded(from)), time(t("comfort.to"), "to", padded(to))];
}

function summary({ comfort, ready_by, target_soc, schedule, hours }) {
  return [
    comfort && [comfort.min_c, comfort.preferred_c, comfort.max_c].map((celsius) => degrees(celsius)).join(" / "),
    target_soc && `${number(100 * target_soc)} %`, ready_by?.slice(0, 5),
    ...(schedule ?? []).map((entry) => `${entry.at.slice(0, 5)} ${entry.preferred_c ? degrees(entry.preferred_c) : ""}`), ...(hours ?? []),
  ].filter(Boolean).join(", ") || t("comfort.always");
}

function settingsForm(device) {
  const { comfort, schedule, hours, ready_by, target_soc } = device.settings;
  async function send(typed) {
    const settings = { hours: typed.hours ? Object.values(typed.hours).map(({ days, from, to }) => `${days} ${from}-${to}`) : null };
    if (comfort) settings.comfort = typed.comfort;
    if (schedule) settings.schedule = Object.values(typed.schedule ?? {});
    if (device.kind === "ev") {
      if (!(typed.target_soc >= 0 && typed.target_soc <= 100)) throw { code: "range", field: "target_soc", limits: [0, 100] };
      Object.assign(settings, { ready_by: typed.ready_by || null, target_soc: typed.target_soc / 100 });
    }
    return effectText(await save(device, path(device), { settings }, (newest) => {
      const theirs = newest.devices.find((each) => each.name === device.name);
      return [theirs, summary(theirs.settings)];
    }));
  }
  const signed = device.kind === "fridge";
  const main = comfort ? h("div.fields", ["min_c", "preferred_c", "max_c"].map((key) => amount(t(`field.${key}`), `comfort.${key}`, comfort[key], { signed })))
    : device.kind === "ev" && h("div.fields", time(t("comfort.ready_by"), "ready_by", ready_by), amount(t("comfort.target"), "target_soc", Math.round(100 * target_soc)));
  return form(send, main,
    schedule && h("details", { open: schedule.length > 0 }, h("summary", t("comfort.schedule")), h("small", t("comfort.schedule_hint")),
      rows("schedule", schedule, (entry) => scheduleFields(entry, comfort.preferred_c), { days: "daily", at: "07:00" }, t("comfort.add_change"))),
    h("details", { open: Boolean(hours) }, h("summary", t("comfort.hours")), h("small", t("comfort.hours_hint")),
      rows("hours", hours ?? [], hoursFields, "22:00-07:00", t("comfort.add_hours")), !main && h("p", submit())),
    main && h("p", submit()));
}

// A form of actions, above which stands what they have brought about.
function actions(device, state, send, ...parts) {
  const standing = h("div"), made = form((typed) => made.act(send(typed)), standing, parts);
  made.act = async (request) => {
    const effect = await request;
    show(standing, state((await api("comfort")).devices.find((each) => each.name === device.name)));
    return effectText(effect);
  };
  show(standing, state(device));
  return made;
}

function nudges(device) {
  const nudge = (by_k) => () => made.attempt(() => made.act(api(path(device, "/nudge"), "POST", { by_k })));
  const state = ({ held_c, held_until }) => held_until && h("p.row", h("b", t("comfort.held", { degrees: degrees(held_c), time: when(held_until) })), button(t("comfort.end_hold"), nudge(0)));
  const made = actions(device, state, null, h("p.row.even", button(`− ${t("comfort.cooler")}`, nudge(-1)), button(`+ ${t("comfort.warmer")}`, nudge(1))));
  return made;
}

function runBy(device) {
  const ask = (time) => api(path(device, "/run"), "POST", { time });
  const state = ({ done_by }) => done_by && h("p", h("b", t("comfort.will_run", { time: when(done_by) })));
  const made = actions(device, state, (typed) => ask(typed.time),
    input(t("comfort.done_by"), "time", device.settings.ready_by?.slice(0, 5) ?? "07:00", { type: "time" }, t("comfort.done_by_hint")),
    h("p.row", submit(t("comfort.plan_it")), button(t("comfort.run_now"), () => made.attempt(() => made.act(ask(null))))));
  return made;
}

function habit({ code, device, days, minutes, amount: size }) {
  const [from, to] = minutes.map(timeOfDay), figure = code === "car" ? energy(size) : code === "light" ? `${number(size)} lux` : degrees(size);
  return h("li", t(`habit.${code}`, { device: device && named(device), days: list(days.map(weekday)), from, to, times: list(minutes.map(timeOfDay)), figure }));
}

function habitsCard(habits) {
  const learned = h("ul.habits"), draw = (each) => show(learned, each.length ? each.map(habit) : h("li", t("habit.none")));
  async function forget() {
    if (!(await confirmed(t("habit.sure"), t("habit.forget")))) return "";
    await api("habits", "DELETE");
    draw((await api("comfort")).habits);
    return t("habit.forgotten");
  }
  draw(habits);
  return card(t("habit.title"), "results", learned, form(forget, h("p", h("button.quiet", t("habit.forget")))));
}

export async function open() {
  const home = await api("comfort"), special = { hvac: nudges, appliance: runBy };
  const order = ["hvac", "water_heater", "ev", "appliance", "fridge", "curtailable", "battery", "pv"];
  const cards = home.devices.toSorted((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind))
    .map((device) => card(named(device.name), device.kind, special[device.kind]?.(device), settingsForm(device)));
  const half = Math.min(cards.length, Math.ceil(cards.length / 2) + 1);
  return { parts: [h("div.column", cards.slice(0, half)), h("div.column", cards.slice(half), homeCard(home), habitsCard(home.habits))] };
}
