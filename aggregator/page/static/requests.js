// Requests that api.js does not make: those with a query, and changes that take as long as they take.

import { api } from "./api.js";

const query = (asked) => new URLSearchParams(Object.entries(asked).filter(([, value]) => value));
export const get = (path, asked = {}) => api(`${path}?${query(asked)}`);

export async function send(path, body = {}, method = "POST", asked = {}) {
  const reply = await fetch(`/api/${path}?${query(asked)}`, { method, body: body instanceof Blob ? body : JSON.stringify(body) }).catch(() => null);
  // A proxy that has lost patience says so in its own way.
  const answer = await reply?.json().catch(() => null);
  if (!answer) throw { detail: "the aggregator did not answer. It may have done this all the same, so look before you try again" };
  if (answer.code === "login") dispatchEvent(new Event("loggedout"));
  if (!reply.ok) throw answer;
  return answer;
}

export const causeOf = (refusal) => refusal.detail ?? refusal.message ?? "the aggregator does not answer";
