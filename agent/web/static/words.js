// The visitor's language, with numbers and dates as it writes them, on the home's clock.

const DAY = 86400;
let words = {}, english = {};
export const home = { timezone: "UTC", time: 0 };

const load = async (language) => (await fetch(`/static/locales/${language}.json`)).json();

export async function speak(languages) {
  const wanted = [localStorage.getItem("language"), ...navigator.languages.map((tag) => tag.split("-")[0])];
  const language = wanted.find((each) => languages.includes(each)) ?? "en";
  [words, english] = await Promise.all([load(language), load("en")]);
  return (document.documentElement.lang = language);
}

export const has = (key) => key in english;
export const t = (key, values = {}) => (words[key] ?? english[key]).replace(/\{(\w+)\}/g, (_, name) => values[name]);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const named = (name) => capital(has(`name.${name}`) ? t(`name.${name}`) : name.replaceAll("_", " "));

const format = (value, options) => new Intl.NumberFormat(words.locale, { signDisplay: "negative", ...options }).format(value);
export const number = (value, digits = 0) => format(value, { minimumFractionDigits: digits, maximumFractionDigits: digits });
export const typed = (value) => (value == null ? "" : format(value, { useGrouping: false, maximumFractionDigits: 6 }));
export const euros = (value) => format(value, { style: "currency", currency: "EUR" });
export const cents = (eur) => format(100 * eur, { maximumFractionDigits: 4 });
export const percent = (share) => format(share, { style: "percent" });
export const degrees = (celsius, digits = 1) => `${number(celsius, digits)}\u00a0°C`;
export const power = (watts) => (Math.abs(watts) < 995 ? `${number(Math.round(Math.abs(watts) / 10) * 10)}\u00a0W` : `${number(Math.abs(watts) / 1000, 1)}\u00a0kW`);
export const energy = (kwh) => `${number(kwh, kwh < 100 ? 1 : 0)}\u00a0kWh`;
export const list = (items) => new Intl.ListFormat(words.locale).format(items);

const dated = (time, options, timeZone = home.timezone) => new Intl.DateTimeFormat(words.locale, { ...options, timeZone }).format(time * 1000);
export const clock = (time) => dated(time, { timeStyle: "short" });
export const dayAndTime = (time) => dated(time, { dateStyle: "medium", timeStyle: "short" });
export const days = (first, last) => new Intl.DateTimeFormat(words.locale, { dateStyle: "medium", timeZone: home.timezone }).formatRange(first * 1000, last * 1000);
export const localHour = (time) => Number(dated(time, { hour: "numeric", hourCycle: "h23" }).match(/\d+/));
export const timeOfDay = (minutes) => dated(60 * minutes, { timeStyle: "short" }, "UTC");
export const weekday = (day) => dated((day + 4) * DAY, { weekday: "long" }, "UTC");
export const date = (text, options) => dated(Date.parse(text) / 1000, options, "UTC");
export const when = (time) => clock(time) + (time - home.time < DAY / 1.5 ? "" : ` (${dated(time, { weekday: "short" })})`);

// "20,5" and "20.5" are the same. "1.500" could be either, so where thousands are usual it is refused.
export function readNumber(text, large = false) {
  const plain = text.replace(/\s/g, "").replace("\u2212", "-");
  if (!/^-?(\d+[.,]?\d*|[.,]\d+)$/.test(plain) || (large && /^[1-9]\d{0,2}[.,]\d{3}$/.test(plain))) return NaN;
  return Number(plain.replace(",", "."));
}
