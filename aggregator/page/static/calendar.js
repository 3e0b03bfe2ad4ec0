// Between moments and what the pool's clock shows, such as 2027-01-31T18:00.

import { format, iso } from "./words.js";

const DAY_S = 86400;

export function wall(time) {
  const two = "2-digit", parts = format({ year: "numeric", month: two, day: two, hour: two, minute: two }).formatToParts(time * 1000);
  const { year, month, day, hour, minute } = Object.fromEntries(parts.map(({ type, value }) => [type, value]));
  return `${year}-${month}-${day}T${hour}:${minute}`;
}

// None in the hour that the clock skips, and two in the one that it repeats.
export function momentsOf(shown) {
  const asUtc = (text) => Date.parse(`${text}:00Z`) / 1000, guess = asUtc(shown);
  if (Number.isNaN(guess)) return [];
  const offsets = new Set([guess - DAY_S, guess + DAY_S].map((time) => asUtc(wall(time)) - time));
  return [...offsets].map((offset) => guess - offset).filter((time) => wall(time) === shown).sort((a, b) => a - b);
}

export const dayOf = (time) => wall(time).slice(0, 10);
export const daysAfter = (day, days) => iso(Date.parse(day) / 1000 + days * DAY_S).slice(0, 10);
