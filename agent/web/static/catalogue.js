// Adds a device that the installer picks by brand and model, a car charger, or what Home Assistant has.

import { api } from "./api.js";
import { card, h } from "./dom.js";
import { candidates } from "./finder.js";
import { amount, choice, form, input, submit } from "./forms.js";
import { togetherForm } from "./role.js";
import { t } from "./words.js";

const AS_TYPED = { autocapitalize: "none", autocomplete: "off", spellcheck: "false" }, SECRET = { type: "password", autocomplete: "off" };
const OTHERS = ["sunspec", "ocpp", "home_assistant"];
const address = (hint) => input(t("field.address"), "address", "", AS_TYPED, t(hint));

// A form that asks the box to look, and below it what was found.
function looking(path, fixed, draw, ...parts) {
  const results = h("div");
  async function look(typed) {
    results.replaceChildren();
    const found = await api(path, "POST", { ...fixed, ...typed });
    results.replaceChildren(...draw(found));
    return t(found.some((each) => each.kind) ? "pick.found" : "setup.found_nothing");
  }
  return h("div", form(look, parts, h("p", submit(t("pick.read")))), results);
}

function byProfile(setup, change, { profile, type, enable, notes, login, parameters = [] }) {
  const draw = (found) => [
    ...found.filter((each) => !each.kind).map((each) => h("p", h("small", { lang: "en" }, each.remark))),
    togetherForm(setup, found.filter((each) => each.kind), change),
  ];
  return looking("setup/catalogue/look", { profile }, draw,
    enable && h("div.notice", h("b", t("pick.enable")), h("p", { lang: "en" }, enable)),
    address(type === "modbus" ? "pick.modbus_hint" : "pick.http_hint"),
    login && h("div.fields", input(t("field.username"), "username", "", AS_TYPED), input(t("login.password"), "password", "", SECRET)),
    parameters.map(({ name, label }) => amount(h("span", { lang: "en" }, label), `parameters.${name}`, null, { signed: true })),
    notes && h("details", h("summary", t("pick.notes")), h("small", { lang: "en" }, notes)),
    type === "modbus" && h("details", h("summary", t("pick.more")), amount(t("field.unit"), "unit", null, { optional: true, hint: t("pick.unit_hint") })));
}

const homeAssistant = (setup, change) => looking("setup/home-assistant", {}, (found) => candidates(setup, found, change),
  h("p.notice", t("pick.no_release")), address("pick.assistant_hint"), input(t("field.access_token"), "token", "", SECRET, t("pick.token_hint")));

async function charger(setup, change) {
  const { host, port, id, password, found } = await api("setup/charger", "POST");
  const server = `ws://${host ?? t("pick.box_address")}:${port}`;
  const rows = [["pick.server", server], ["pick.id", id], ["login.password", password]];
  return h("div", h("p", t("pick.charger")),
    h("dl.to-type", rows.map(([label, value]) => [h("dt", t(label)), h("dd", value)])),
    h("small", t("pick.charger_hint", { url: `${server}/${id}` })),
    h("p.notice", t("pick.anybody")),
    togetherForm(setup, [found], change));
}

function picker(setup, change, entries) {
  const models = h("div"), chosen = h("div");
  let turn = 0;
  const draw = (make) => choosing.attempt(async () => {
    const own = ++turn;
    chosen.replaceChildren();
    const made = await make();
    if (made && own === turn) chosen.replaceChildren(made);
  });
  const profileOf = (entry) => entry && byProfile(setup, change, entry);

  function chooseBrand({ target: { value: brand } }) {
    const own = entries.filter((each) => each.brand === brand).flatMap((entry) => entry.models.map((model) => [entry, model]));
    const options = [...(own.length > 1 ? [["", t("pick.choose")]] : []), ...own.map(([, model], index) => [String(index), model])];
    const onchange = ({ target }) => draw(() => profileOf(own[target.value]?.[0]));
    models.replaceChildren(h("div", own.length > 0 && choice(t("field.model"), "model", "", options, { onchange })));
    const others = {
      sunspec: () => profileOf({ profile: "sunspec", type: "modbus" }),
      ocpp: () => charger(setup, change),
      home_assistant: () => homeAssistant(setup, change),
    };
    draw(others[brand] ?? (() => own.length === 1 && profileOf(own[0][0])));
  }

  const brands = [...new Set(entries.map((each) => each.brand))].map((brand) => [brand, brand]);
  const options = [["", t("pick.choose")], ...brands, ...OTHERS.map((each) => [each, t(`pick.${each}`)])];
  const choosing = form(() => "", choice(t("field.brand"), "brand", "", options, { onchange: chooseBrand }), models);
  return h("div", choosing, chosen);
}

// The list is fetched only on request, as the box must load every profile for it.
export function catalogue(setup, change) {
  const opener = form(async () => {
    const made = picker(setup, change, await api("setup/catalogue"));
    opener.replaceWith(made);
    made.querySelector("select").focus();
  }, h("small", t("pick.hint")), h("p", submit(t("pick.open"))));
  return card(t("pick.title"), "battery", opener);
}
