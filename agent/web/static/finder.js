// Finds devices to add: by pairing, by searching a line, or by an MQTT topic.

import { api } from "./api.js";
import { card, h } from "./dom.js";
import { button, choice, form, input, submit } from "./forms.js";
import { roleForm } from "./role.js";
import { named, t } from "./words.js";

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// One is open at a time. Its form is made as it opens, so that it knows the rooms that were added before.
export function candidates(setup, found, change) {
  const usable = found.filter((each) => each.kind);
  return found.map((each) => {
    if (!each.kind) return h("p", h("small", { lang: "en" }, each.remark));
    const inside = () => (each.configured_as ? h("small", t("setup.is_there", { device: named(each.configured_as) })) : roleForm(setup, each, change, usable));
    const role = h("div"), ontoggle = ({ target }) => role.replaceChildren(target.open ? inside() : "");
    return h("details.found", { name: "found", open: usable.length === 1, ontoggle }, h("summary", { lang: "en" }, each.remark), role);
  });
}

export function finder(setup, change) {
  const results = h("div"), where = h("div"), step = h("div");
  const usual = { zwave: setup.zwave, p1: "/dev/ttyUSB0", modbus: "tcp://192.168.1.50:502", mqtt: "mqtt://127.0.0.1:1883" };

  function list(found) {
    results.replaceChildren(...candidates(setup, found, change));
    return t(found.some((each) => each.kind) ? "setup.found" : "setup.found_nothing");
  }

  async function search({ line, url = "", key, topic }) {
    if (line !== "mqtt") return list(await api("setup/search", "POST", { line, url, key }));
    if (!topic) throw { code: "missing", field: "topic" };
    const drivers = [{ type: "mqtt", url, state_topic: topic, command_topic: `${topic}/set` }];
    return list([{ remark: `MQTT ${topic}`, name: topic.split("/").pop(), kind: "grid_meter", drivers, settings: {}, implied: {} }]);
  }

  async function pair(action) {
    let progress = await api("setup/pairing", "POST", { action, url: made.elements.url.value }), state;
    while (["button", "pin"].includes(progress.state) && step.isConnected) {
      if (progress.state !== state) {
        const send = async (body) => (await api("setup/pairing/pin", "POST", body), "");
        const pin = () => form(send, input(t("setup.pin"), "pin", "", { inputmode: "numeric" }, `_____${progress.detail}`), h("p", submit(t("setup.send"))));
        step.replaceChildren(progress.state === "pin" ? pin() : h("p.notice", { role: "status" }, t(state ? "working" : "setup.press")));
        step.querySelector("input")?.focus();
      }
      state = progress.state;
      await pause(700);
      progress = await api("setup/pairing");
    }
    step.replaceChildren();
    if (progress.state === "failed") throw { code: "not_found", detail: progress.detail };
    return action === "pair" ? list(progress.found) : t("setup.unpaired");
  }

  const draw = (line) => where.replaceChildren(h("div",
    line in usual && input(t("field.url"), "url", usual[line], { autocapitalize: "none", spellcheck: "false" }),
    line === "p1" && input(t("field.key"), "key", "", { type: "password", autocomplete: "off" }, t("setup.key_hint")),
    line === "mqtt" && input(t("field.topic"), "topic", "", { autocapitalize: "none" }),
    h("p.row", submit(t(line === "mqtt" ? "setup.next" : "setup.search")),
      line === "zwave" && ["pair", "unpair"].map((action) => button(t(`setup.${action}`), () => made.attempt(() => pair(action)))))));
  const lines = ["zwave", "p1", "modbus", "mqtt", "i2c"].map((line) => [line, t(`line.${line}`)]);
  const made = form(search, choice(t("setup.line"), "line", "zwave", lines, { onchange: ({ target }) => draw(target.value) }), where);
  draw("zwave");
  return card(t("setup.add_title"), "grid_meter", made, step, results);
}
