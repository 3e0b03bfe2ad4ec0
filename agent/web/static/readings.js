// A device's readings on one line, for the installer.

import { degrees, number, percent, t } from "./words.js";

const yesNo = (value) => t(value ? "yes" : "no");
const amperes = (current) => `${number(current, 1)} A`;
const READINGS = {
  power_w: (watts) => `${number(watts)} W`, temperature_c: degrees, setpoint_c: degrees, soc: percent, level: percent,
  humidity_pct: (share) => percent(share / 100), frequency_hz: (hz) => `${number(hz, 3)} Hz`, illuminance_lx: (lux) => `${number(lux)} lx`,
  co2_ppm: (ppm) => `${number(ppm)} ppm`, tvoc_ppb: (ppb) => `${number(ppb)} ppb`, irradiance_w_m2: (watts) => `${number(watts)} W/m²`,
  current_l1_a: amperes, current_l2_a: amperes, current_l3_a: amperes,
  on: yesNo, motion: yesNo, connected: yesNo, contact: yesNo,
};

export const inWords = (readings) =>
  Object.entries(readings).map(([key, value]) => (key in READINGS ? `${t(`reading.${key}`)}: ${READINGS[key](value)}` : `${key}: ${value}`)).join(" · ");
