// What every part of the page knows of the pool. Its time is the pool's, whatever this computer's clock says.

import { api } from "./api.js";

export const pool = { timezone: "UTC" };

export async function refreshPool() {
  const told = await api("summary");
  Object.assign(pool, told, { now: Date.parse(told.time) / 1000 });
  dispatchEvent(new Event("pool"));
}
