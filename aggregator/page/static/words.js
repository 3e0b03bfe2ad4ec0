// Times on the pool's clock, which the charts ask for too.

export const pool = { timezone: "UTC" };

const format = (time, parts) => new Intl.DateTimeFormat("en-GB", { timeZone: pool.timezone, hourCycle: "h23", ...parts }).format(time * 1000);
export const clock = (time) => format(time, { hour: "2-digit", minute: "2-digit" });
export const localHour = (time) => Number(format(time, { hour: "2-digit" }));
export const power = (watts) => (Math.abs(watts) >= 1e6 ? `${(watts / 1e6).toFixed(2)} MW` : `${Number((watts / 1e3).toFixed(1))} kW`);
