// A run's sums and remarks, whether it is made or only previewed.

import { h } from "./dom.js";
import { totals } from "./parts.js";
import { euros, figure } from "./words.js";

const PLACES = { reports: ["#/reports", "Decide them"], member: ["#/boxes", "See the boxes"] };

// A remark that sends its reader to a command gets a link instead.
export function remark(words) {
  const [, rest, command] = words.match(/^(.*); see osb aggregator (reports|member)\.$/) ?? [];
  return h("p.notice", command ? [`${rest}. `, h("a", { href: PLACES[command][0] }, PLACES[command][1])] : words);
}

export const sums = (run, paid) => [totals({
  [paid]: euros(run.pay_eur),
  Members: figure(run.members),
  Reports: figure(run.reports),
  "Revenue of its days": run.revenue_eur === null ? "not entered" : euros(run.revenue_eur),
}), run.remarks.map(remark)];
