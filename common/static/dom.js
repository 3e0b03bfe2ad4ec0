// Builds elements. Text is only ever added as text, so a name that somebody typed cannot become markup.

const SVG = new Set(["svg", "path", "circle", "text", "g"]);

export function h(selector, ...parts) {
  const [tag, ...classes] = selector.split(".");
  const made = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  if (classes.length) made.classList.add(...classes);
  for (const part of parts.flat(3)) {
    if (part instanceof Node || typeof part === "string") part !== "" && made.append(part);
    else if (part && typeof part === "object") {
      for (const [name, value] of Object.entries(part)) {
        if (name === "style") Object.assign(made.style, value);
        else if (name.startsWith("on")) made.addEventListener(name.slice(2), value);
        else if (value !== false && value != null) made.setAttribute(name, value === true ? "" : value);
      }
    }
  }
  return made;
}

// Leaves what has not changed alone: a screen reader would repeat it, and an open detail would close.
const shown = new WeakMap();
export function show(parent, ...children) {
  const made = h("div", children);
  if (shown.get(parent) === made.innerHTML) return;
  shown.set(parent, made.innerHTML);
  parent.replaceChildren(...made.childNodes);
}

const ICONS = {
  now: "M3 11 12 3l9 8M5 10v10h5v-6h4v6h5V10",
  comfort: "M4 7h9m4 0h3M4 17h3m4 0h9M15 5v4M9 15v4",
  plan: "M4 6h16v14H4zM4 10h16M8 3v4m8-4v4",
  results: "M5 20v-7m7 7V5m7 15V9",
  setup: "M9 3v5m6-5v5M6 8h12v3a6 6 0 0 1-12 0zm6 9v4",
  pv: "M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8m0-6v2m0 16v2M2 12h2m16 0h2M5 5l1.5 1.5m11 11L19 19M5 19l1.5-1.5m11-11L19 5",
  grid_meter: "M7 22l5-20 5 20M5 7h14M6 12h12M8 18l7-6m1 6-7-6",
  battery: "M3 8h16v9H3zm18 3v3M7 11v3m4-3v3",
  hvac: "M4 7h16v11H4zm4 0v11m4-11v11m4-11v11M6 18v3m12-3v3",
  water_heater: "M12 3s6 7 6 11a6 6 0 0 1-12 0c0-4 6-11 6-11",
  fridge: "M6 3h12v18H6zm0 7h12M9 6v1m0 6v3",
  ev: "M3 17v-5l2-6h14l2 6v5zm0-5h18M6 17v2m12-2v2M7 14.5h1m8 0h1",
  appliance: "M4 3h16v18H4zm8 6a4 4 0 1 0 0 8 4 4 0 0 0 0-8M7 6h2",
  curtailable: "M9 18h6m-5 3h4M9 15a6 6 0 1 1 6 0z",
  room_sensor: "M10 14V5a2 2 0 0 1 4 0v9a4 4 0 1 1-4 0",
  outdoor_sensor: "M7 18a4 4 0 0 1 0-8 6 6 0 0 1 11 1 3.5 3.5 0 0 1 0 7z",
};

export const icon = (name, place = {}) => h("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true", ...place }, h("path", { d: ICONS[name] }));
export const card = (title, symbol, ...parts) => h("section.card", h("h2", symbol && icon(symbol), title), parts);
