import { api } from "./api.js";
import { catalogue } from "./catalogue.js";
import { commissioning } from "./commissioning.js";
import { card, h, icon, show } from "./dom.js";
import { finder } from "./finder.js";
import { amount, button, choice, confirmed, form, input, submit, toggle } from "./forms.js";
import { inWords } from "./readings.js";
import { roleForm } from "./role.js";
import { named, t } from "./words.js";

function placeCard({ gateway, weather }, change) {
  const zones = [...new Set([gateway.timezone, ...Intl.supportedValuesOf("timeZone")])].map((zone) => [zone, zone.replaceAll("_", " ")]);
  const send = ({ weather: wanted, gateway: typed }) => change({ gateway: typed, weather: wanted ? { source: "open-meteo" } : null });
  return card(t("setup.place"), "pv", form(send,
    choice(t("field.timezone"), "gateway.timezone", gateway.timezone, zones),
    h("div.fields", ["latitude", "longitude"].map((key) => amount(t(`field.${key}`), `gateway.${key}`, gateway[key], { signed: true }))),
    toggle(t("setup.weather"), "weather", weather, t("setup.weather_hint")), h("p", submit())));
}

function tariffCard({ tariff, prices }, change) {
  const field = (key, value = tariff[key], options = {}) => amount(t(`field.${key}`), `tariff.${key}`, value, options);
  const sources = [["", t("setup.no_source")], ["energy-charts", "Energy-Charts"], ["entsoe", "ENTSO-E"], ["omie", "OMIE"]];
  const send = ({ tariff: typed, prices: { source, zone, token } }) =>
    change({ tariff: { ...typed, vat: typed.vat / 100 }, prices: source ? { source, zone, ...(token && { token }) } : null });
  return card(t("setup.tariff"), "results", form(send,
    h("div.fields", field("buy_eur_kwh"), field("sell_eur_kwh", undefined, { signed: true })),
    choice(t("setup.source"), "prices.source", prices?.source ?? "", sources),
    h("div.fields", input(t("field.zone"), "prices.zone", prices?.zone ?? "NL"), input(t("field.token"), "prices.token", "", { type: "password", autocomplete: "off" })),
    h("div.fields", field("levy_eur_kwh"), field("vat", 100 * tariff.vat)),
    h("details", h("summary", t("setup.more")),
      choice(t("field.billed_by"), "tariff.billed_by", tariff.billed_by, ["quarter", "hour"].map((each) => [each, t(`setup.${each}`)])),
      h("div.fields", field("export_fee_eur_kwh"), field("peak_eur_kw")),
      h("div.fields", field("contracted_w", undefined, { optional: true }), field("surcharge_eur_kwh")),
      toggle(t("field.simplified_compensation"), "tariff.simplified_compensation", tariff.simplified_compensation, "")),
    h("p", submit())));
}

function deviceItem(device, setup, change, test) {
  const readings = h("small"), editor = h("div");
  async function remove() {
    if (await confirmed(t("setup.sure", { device: named(device.name) }), t("remove"))) return change({ devices: { [device.name]: null } });
  }
  const edit = () => editor.replaceChildren(...(editor.firstChild ? [] : [roleForm(setup, device, change)]));
  const buttons = form(remove, h("p.row", button(t("setup.edit"), edit, { "aria-label": `${t("setup.edit")}: ${named(device.name)}` }), h("button.quiet", { "aria-label": `${t("remove")}: ${named(device.name)}` }, t("remove"))));
  const made = h("li", icon(device.kind), h("div", h("b", [...new Set([named(device.name), t(`kind.${device.kind}`)])].join(" · ")), readings, test,
    h("details", h("summary", t("setup.details")), device.reached_by.map((line) => h("small", { lang: "en" }, line)), buttons, editor)));
  made.update = (now) => {
    const values = inWords(now.devices.find((each) => each.name === device.name)?.readings ?? {});
    made.classList.toggle("active", Boolean(values));
    show(readings, values || t("state.silent"));
  };
  return made;
}

export async function open() {
  const setup = await api("setup"), list = h("ul.items"), tests = commissioning();
  let items = [];
  function drawDevices() {
    items = setup.devices.map((device) => deviceItem(device, setup, change, tests.partFor(device)));
    list.replaceChildren(...(items.length ? items : [h("li", t("setup.no_devices"))]));
  }
  async function change(body) {
    try {
      Object.assign(setup, await api("setup", "PATCH", { revision: setup.revision, ...body }));
    } catch (refusal) {
      if (refusal.code !== "conflict") throw refusal;
      Object.assign(setup, await api("setup"));
      throw { code: "setup_conflict" };
    }
    if (body.devices) drawDevices();
    return t("effect.saved");
  }
  drawDevices();
  const troubles = h("ul.troubles");
  return {
    parts: [
      !setup.writable && h("p.notice", t("setup.read_only")),
      troubles,
      h("div.column", card(t("setup.devices"), "setup", list, tests.report), catalogue(setup, change), finder(setup, change)),
      h("div.column", placeCard(setup, change), tariffCard(setup, change), card(t("login.password"), "comfort", h("p", t("setup.password")))),
    ],
    async update(now) {
      items.forEach((item) => item.update(now));
      show(troubles, now.troubles.filter(({ code }) => code !== "unproved").map(({ detail }) => h("li.notice", { lang: "en" }, detail)));
      await tests.update();
    },
  };
}
