// Gives a device its role, with the settings that the role needs.

import { h } from "./dom.js";
import { amount, choice, form, input, submit, toggle } from "./forms.js";
import { inWords } from "./readings.js";
import { named, t } from "./words.js";

const WITH_PROBE = ["water_heater", "fridge"];
const PHASES = [[1], [2], [3], [1, 2], [1, 3], [2, 3], [1, 2, 3]];

const steered = (kind) => kind !== "grid_meter" && !kind.endsWith("_sensor");
const same = (a, b) => String([a].flat().sort()) === String([b].flat().sort());

// A device has `name`, `kind`, its own `settings`, and those `implied` by its driver. One just found also has `drivers`.
// The fields' names start with `at`. `beside` are the devices that are being added with it.
function roleFields(setup, device, kind, at = "", beside = []) {
  const own = kind === device.kind ? { ...device.implied, ...device.settings } : {}, { comfort, ...plain } = setup.roles[kind];
  const all = (wanted) => [...setup.devices, ...beside].filter((each) => each.kind === wanted && each !== device).map((each) => [each.name, named(each.name)]);
  const rooms = all("room_sensor"), panels = all("pv");
  // A thermostat whose own room has not been added must not slip into another.
  const awaited = own.room && !rooms.some(([name]) => name === own.room) ? [["", t("pick.choose")]] : [];
  const source = (key) => (device.drivers ? t(key in own ? "setup.told" : "setup.to_check") : "");
  const optional = (key, hint) => amount(t(`field.${key}`), at + key, own[key], { optional: true, hint });
  const pick = (key, options) => choice(t(`field.${key}`), at + key, own[key], options.map((each) => [each, t(`setup.${each}`)]));
  return h("div",
    h("div.fields", Object.entries(plain).map(([key, usual]) => amount(t(`field.${key}`), at + key, own[key] ?? usual, { hint: source(key) })),
      kind === "ev" && !device.drivers && optional("min_charge_w"),
      kind === "grid_meter" && [optional("max_current_a"), amount(t("field.voltage_v"), `${at}voltage_v`, own.voltage_v ?? 230)]),
    kind === "grid_meter" && optional("max_import_w", t("setup.max_import_hint")),
    kind === "battery" && panels.length > 0 && h("div.fields",
      choice(t("field.pv"), `${at}pv`, own.pv ?? "", [["", t("setup.no_pv")], ...panels]), optional("inverter_w", device.drivers && t(own.inverter_w ? "setup.told" : "setup.from_plate"))),
    kind === "battery" && own.control === "mode" && h("p", h("small", t("setup.by_mode"))),
    comfort && h("div.fields", Object.entries(own.comfort ?? comfort).map(([key, celsius]) => amount(t(`field.${key}`), `${at}comfort.${key}`, celsius, { signed: true }))),
    kind === "hvac" && [choice(t("field.room"), `${at}room`, own.room, [...awaited, ...rooms]), h("div.fields", pick("mode", ["heat", "cool"]), pick("control", ["setpoint", "switch", "power", "sg_ready"]))],
    steered(kind) && choice(t("field.phases"), `${at}phases`, [...own.phases ?? []].sort().join(),
      [["", t("setup.learn_phases")], ...PHASES.map((each) => [each.join(), each.map((phase) => `L${phase}`).join(" + ")])]));
}

// What was typed in those fields, as the table to lay over the configuration's.
function roleTable(device, typed, at = "") {
  const table = { ...typed }, kept = table.kind === device.kind;
  if (table.room === "") throw { code: "no_room", field: `${at}room` };
  if (table.pv && table.inverter_w === null) throw { code: "missing", field: `${at}inverter_w` };
  if (table.pv === "") table.pv = table.inverter_w = null;
  if ("phases" in table) table.phases = table.phases ? table.phases.split(",").map(Number) : null;
  // In the file, what the driver implies would outlast a correction of its profile.
  for (const [key, value] of Object.entries(kept ? device.implied : {})) if (same(table[key], value)) delete table[key];
  if (device.drivers) return { kind: table.kind, ...(kept && device.settings), ...table, driver: device.drivers };
  return { ...(!kept && Object.fromEntries(Object.keys(device.settings).map((key) => [key, null]))), ...table };
}

function checkName(name, others, field) {
  if (others.some((other) => other.toLowerCase() === name.toLowerCase())) throw { code: "taken", field };
  if (!/^[\p{L}\p{N}_\- ]{1,64}$/u.test(name)) throw { code: "name", field };
}

// The form goes, as sending it again under another name would count the same power twice.
function added(made) {
  const note = h("p.outcome", { tabindex: -1 }, t("setup.added"));
  made.replaceWith(note);
  note.focus({ preventScroll: true });
}

// For a configured device, or one just found. Among the `others` that were found may be its thermometer.
export function roleForm(setup, device, change, others = []) {
  const fields = h("div"), known = !device.drivers;
  const probes = others.filter((other) => other.kind?.endsWith("_sensor") && other.name !== device.name);
  const draw = (kind) => fields.replaceChildren(h("div", roleFields(setup, device, kind),
    !known && WITH_PROBE.includes(kind) && choice(t("setup.probe"), "probe", "", [["", t("setup.own_probe")], ...probes.map((each) => [each.name, each.remark])])));

  async function send({ name = device.name, probe, ...typed }) {
    if (!known) checkName(name, setup.devices.map((each) => each.name), "name");
    const table = roleTable(device, typed), sensing = probes.find((each) => each.name === probe);
    if (sensing) table.driver = [...table.driver, ...sensing.drivers.map((driver) => ({ ...driver, readings: ["temperature_c"] }))];
    const saved = await change({ devices: { [name]: table } });
    if (known) return saved;
    device.configured_as = name;
    added(made);
  }

  draw(device.kind);
  const kinds = Object.keys(setup.roles).map((kind) => [kind, t(`kind.${kind}`)]);
  const made = form(send,
    h("div.fields", !known && input(t("field.name"), "name", device.name), choice(t("field.kind"), "kind", device.kind, kinds, { onchange: ({ target }) => draw(target.value) })),
    fields, h("p", submit(t(known ? "save" : "setup.add"))));
  return made;
}

// Adds in one go all that one box serves, such as the panels, battery and meter of a hybrid inverter.
export function togetherForm(setup, found, change) {
  const metered = setup.devices.some((each) => each.kind === "grid_meter");
  const hindrance = (device) => device.configured_as ? t("setup.is_there", { device: named(device.configured_as) })
    : metered && device.kind === "grid_meter" && t("setup.has_meter");
  const fresh = found.filter((device) => !hindrance(device));

  function part(device) {
    const title = t(`kind.${device.kind}`), readings = inWords(device.readings), heard = Boolean(readings), at = `${fresh.indexOf(device)}.`;
    if (hindrance(device)) return h("fieldset", { "aria-label": title }, h("p", h("b", title), h("small", readings), h("small", hindrance(device))));
    const fields = h("div", input(t("field.name"), `${at}name`, device.name), roleFields(setup, device, device.kind, at, fresh));
    const onchange = ({ target }) => (target.checked ? group.append(fields) : fields.remove());
    const heading = fresh.length > 1 ? toggle(title, `${at}wanted`, heard, readings || t("state.silent"), { onchange }) : h("p", h("b", title), h("small", readings));
    const group = h("fieldset", { "aria-label": title }, heading, (heard || fresh.length === 1) && fields);
    return group;
  }

  async function send(all) {
    const tables = new Map();
    for (const [index, { wanted = true, name, ...typed }] of Object.entries(all)) {
      if (!wanted) continue;
      checkName(name, [...setup.devices.map((each) => each.name), ...tables.keys()], `${index}.name`);
      const panels = all[fresh.findIndex((each) => each.name === typed.pv)];
      if (panels) typed.pv = panels.name ?? "";
      tables.set(name, roleTable(fresh[index], { ...typed, kind: fresh[index].kind }, `${index}.`));
    }
    if (!tables.size) throw { code: "none_wanted" };
    await change({ devices: Object.fromEntries(tables) }).catch((refusal) => {
      const [, name, ...key] = refusal.field?.split(".") ?? [];
      throw refusal.field ? { ...refusal, field: [Object.keys(all).find((index) => all[index].name === name), ...key].join(".") } : refusal;
    });
    added(made);
  }
  const made = form(send, found.map(part), fresh.length > 0 && h("p", submit(t("setup.add"))));
  return made;
}
