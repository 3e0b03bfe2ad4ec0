// Gives a device its role, with the settings that the role needs.

import { h } from "./dom.js";
import { amount, choice, form, input, submit } from "./forms.js";
import { named, t } from "./words.js";

const WITH_PROBE = ["water_heater", "fridge"];
const PHASES = [[1], [2], [3], [1, 2], [1, 3], [2, 3], [1, 2, 3]];
const steered = (kind) => kind !== "grid_meter" && !kind.endsWith("_sensor");

// `device` has `name` and `kind`; a configured one also has `settings`, and one just found has `drivers`.
export function roleForm(setup, device, change, others = []) {
  const fields = h("div"), known = Boolean(device.settings);
  const probes = others.filter((other) => other.kind?.endsWith("_sensor") && other.name !== device.name);

  function draw(kind) {
    const own = kind === device.kind ? device.settings ?? {} : {}, { comfort, ...plain } = setup.roles[kind];
    const all = (wanted) => setup.devices.filter((each) => each.kind === wanted && each.name !== device.name).map((each) => [each.name, named(each.name)]);
    const rooms = all("room_sensor"), panels = all("pv");
    const optional = (key, hint) => amount(t(`field.${key}`), key, own[key], { optional: true, hint });
    const pick = (key, options) => choice(t(`field.${key}`), key, own[key], options.map((each) => [each, t(`setup.${each}`)]));
    fields.replaceChildren(h("div",
      h("div.fields", Object.entries(plain).map(([key, usual]) => amount(t(`field.${key}`), key, own[key] ?? usual)),
        kind === "grid_meter" && [optional("max_current_a"), amount(t("field.voltage_v"), "voltage_v", own.voltage_v ?? 230)]),
      kind === "grid_meter" && optional("max_import_w", t("setup.max_import_hint")),
      kind === "battery" && panels.length > 0 && h("div.fields", choice(t("field.pv"), "pv", own.pv ?? "", [["", t("setup.no_pv")], ...panels]), optional("inverter_w")),
      comfort && h("div.fields", Object.entries(own.comfort ?? comfort).map(([key, celsius]) => amount(t(`field.${key}`), `comfort.${key}`, celsius, { signed: true }))),
      kind === "hvac" && [choice(t("field.room"), "room", own.room, rooms), h("div.fields", pick("mode", ["heat", "cool"]), pick("control", ["setpoint", "switch", "power", "sg_ready"]))],
      steered(kind) && choice(t("field.phases"), "phases", [...own.phases ?? []].sort().join(),
        [["", t("setup.learn_phases")], ...PHASES.map((each) => [each.join(), each.map((phase) => `L${phase}`).join(" + ")])]),
      !known && WITH_PROBE.includes(kind) && choice(t("setup.probe"), "probe", "", [["", t("setup.own_probe")], ...probes.map((each) => [each.name, each.remark])])));
  }

  async function send({ name = device.name, probe, ...table }) {
    if (!known && setup.devices.some((each) => each.name.toLowerCase() === name.toLowerCase())) throw { code: "taken", field: "name" };
    if (!/^[\p{L}\p{N}_\- ]{1,64}$/u.test(name)) throw { code: "name", field: "name" };
    if (table.room === "") throw { code: "no_room", field: "room" };
    if (table.pv && table.inverter_w === null) throw { code: "missing", field: "inverter_w" };
    if (table.pv === "") table.pv = table.inverter_w = null;
    if ("phases" in table) table.phases = table.phases ? table.phases.split(",").map(Number) : null;
    const dropped = table.kind === device.kind ? {} : Object.fromEntries(Object.keys(device.settings ?? {}).map((key) => [key, null]));
    if (!known) {
      const sensing = probes.find((each) => each.name === probe)?.drivers.map((driver) => ({ ...driver, readings: ["temperature_c"] }));
      table.driver = [...device.drivers, ...(sensing ?? [])];
    }
    return change({ devices: { [name]: { ...dropped, ...table } } });
  }

  draw(device.kind);
  const kinds = Object.keys(setup.roles).map((kind) => [kind, t(`kind.${kind}`)]);
  return form(send,
    h("div.fields", !known && input(t("field.name"), "name", device.name), choice(t("field.kind"), "kind", device.kind, kinds, { onchange: ({ target }) => draw(target.value) })),
    fields, h("p", submit(t(known ? "save" : "setup.add"))));
}
