import { api } from "./api.js";
import { chart } from "./chart.js";
import { card, h, show } from "./dom.js";
import { clock, degrees, euros, localHour, named, number, percent, t, when } from "./words.js";

const DAY = 86400, RELOAD_MS = 5000;

function strip(plan, runs) {
  const share = (time) => `${(100 * (time - plan.start)) / DAY}%`;
  const hours = Array.from({ length: 24 }, (_, hour) => Math.ceil(plan.start / 3600 + hour) * 3600).filter((time) => localHour(time) % 6 === 0);
  return h("div.strip", { "aria-hidden": "true" },
    runs.map(({ start, end, energy_wh, reason }) => h(reason === "keeping" ? "i.keeping" : energy_wh < 0 ? "i.giving" : "i", { style: { left: share(start), width: share(plan.start + end - start) } })),
    hours.map((time) => h("small", { style: { left: share(time) } }, clock(time))));
}

const runs = (device) => device.runs.length
  ? h("details", h("summary", t("plan.why")), h("ul.runs", device.runs.map((run) => h("li", h("b", `${clock(run.start)}–${clock(run.end)}`), " ", t(`why.${run.reason}`)))))
  : h("p", h("small", t("plan.nothing")));

export async function open() {
  const cost = h("p"), known = h("small"), asked = h("ul.runs"), devices = h("div.column"), drawn = new Map();
  const prices = chart(t("plan.prices"), [{ label: t("plan.buy"), colour: "accent", shape: "steps" }, { label: t("plan.sell"), colour: "sun", shape: "steps" }], { unit: euros });
  const edge = { colour: "band", shape: "steps", unlisted: true };
  const offer = chart(t("plan.offer"), [edge, edge, { label: t("plan.baseline"), colour: "accent", shape: "steps" }],
    { unit: (watts) => `${number(watts / 1000, 1)} kW`, tick: (watts) => `${number(watts / 1000, watts % 1000 ? 1 : 0)} kW`, band: "band", bandLabel: t("plan.band"), height: 240 });
  let loaded = -Infinity;

  function deviceCard({ name, kind, course_of: of, course }) {
    const unit = of === "soc" ? percent : degrees, label = t(of === "soc" ? "plan.charge" : "plan.temperature");
    const line = course.some((value) => value !== null) && chart(`${named(name)}: ${label}`, [{ label, colour: "accent" }], { unit: (value) => unit(value), tick: (value) => unit(value, value % 1 ? 1 : 0), height: 130, fromZero: of === "soc" });
    const timeline = h("div");
    return { line, timeline, made: card(named(name), kind, timeline, line) };
  }

  async function update() {
    if (performance.now() - loaded < RELOAD_MS) return;
    const plan = await api("plan").catch((refusal) => (refusal.code === "no_plan_yet" ? null : Promise.reject(refusal)));
    if (!plan) return show(cost, t("doing.starting"));
    loaded = performance.now();
    const times = plan.baseline_w.map((_, slot) => plan.start + slot * plan.step_s), until = plan.prices_known_until;
    show(cost, t(plan.cost_eur < 0 ? "plan.earns" : "plan.costs", { amount: euros(Math.abs(plan.cost_eur)) }));
    show(known, until === null ? t("plan.tariff") : until < plan.start + DAY ? t("plan.guessed", { time: when(until) }) : "");
    prices.update([times, plan.buy_eur_kwh, plan.sell_eur_kwh]);
    offer.update([times, plan.max_w, plan.min_w, plan.baseline_w], plan.services);
    show(asked, plan.services.slice(-5).map(({ code, start, end }) => h("li.asked", h("b", `${when(start)}–${clock(end)}`), " ", t(`asked.${code}`))));
    for (const device of plan.devices) {
      const before = drawn.get(device.name);
      if (!before || Boolean(before.line) !== device.course.some((value) => value !== null)) {
        drawn.set(device.name, deviceCard(device));
        before ? before.made.replaceWith(drawn.get(device.name).made) : devices.append(drawn.get(device.name).made);
      }
      const { line, timeline } = drawn.get(device.name), wasOpen = timeline.querySelector("details")?.open;
      show(timeline, device.runs.length > 0 && strip(plan, device.runs), runs(device));
      if (wasOpen) timeline.querySelector("details")?.setAttribute("open", "");
      if (line) line.update([times.map((time) => time + plan.step_s), device.course]);
    }
  }
  const whole = h("div.column", card(t("plan.prices"), null, prices), card(t("plan.offer"), null, h("small", t("plan.offer_hint")), offer, asked));
  return { parts: [h("div.hero", cost, known), whole, devices], update };
}
