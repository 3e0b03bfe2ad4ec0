// Times on the pool's clock, which the charts ask for too, and amounts.

import { pool } from "./state.js";

export const seconds = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);
export const iso = (time) => new Date(time * 1000).toISOString();

const formats = new Map();
export function format(parts) {
  const key = JSON.stringify([pool.timezone, parts]);
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone: pool.timezone, hourCycle: "h23", ...parts }));
  return formats.get(key);
}
const worded = (parts) => (time) => format(parts).format(seconds(time) * 1000).replace(",", "");
export const clock = worded({ hour: "2-digit", minute: "2-digit" });
export const weekday = worded({ weekday: "short", day: "numeric", month: "short" });
export const date = worded({ day: "numeric", month: "short", year: "numeric" });
export const localHour = (time) => Number(worded({ hour: "2-digit" })(time));
export const moment = (time) => `${date(time) === date(pool.now) ? "today" : Math.abs(seconds(time) - pool.now) < 90 * 86400 ? weekday(time) : date(time)} ${clock(time)}`;
export const span = (start, end) => `${moment(start)} to ${date(start) === date(end) ? clock(end) : moment(end)}`;
// A day with no time, such as 2027-01-31, is the same in every zone.
export const day = (text) => new Date(text).toLocaleDateString("en-GB", { timeZone: "UTC", day: "numeric", month: "short", year: "numeric" });

// Thousands are set apart by a space, since a comma or a point is somebody's decimal mark.
export const figure = (value, most = 0, least = 0) =>
  value.toLocaleString("en-GB", { minimumFractionDigits: least, maximumFractionDigits: most, signDisplay: "negative" }).replaceAll(",", "\u202f").replace("-", "−");
export const power = (watts) => (Math.abs(watts) >= 1e6 ? `${figure(watts / 1e6, 2, 2)} MW` : `${figure(watts / 1e3, Math.abs(watts) < 1e4 ? 2 : 1)} kW`);
export const exactPower = (watts) => `${figure(watts / 1e3, 4)} kW`;
export const euros = (amount, most = 2) => `${figure(amount, most, 2)} EUR`;
export const count = (many, one, more = `${one}s`) => `${figure(many)} ${many === 1 ? one : more}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;
