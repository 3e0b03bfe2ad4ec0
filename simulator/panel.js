import { card, h, show } from "/static/dom.js";
import { clock, number, percent, power, t } from "/static/words.js";

const requests = h("ul.runs"), refusal = h("p.outcome.error", { role: "status" });

async function ask(side) {
  const response = await fetch(`/demo/${side}`, { method: "POST" });
  refusal.textContent = response.ok ? "" : t("demo.nothing");
}

function outcome({ side, ack, report }) {
  if (ack?.status === "rejected") return t("demo.rejected", { detail: ack.reason });
  if (!report) return t(ack ? "demo.accepted" : "working");
  const asked = report.requested_wh[side], delivered = report.delivered_wh[side];
  return t("demo.delivered", { delivered: number(delivered), asked: number(asked), share: percent(delivered / asked) });
}

export async function draw(holder) {
  if (!holder.firstChild) {
    const buttons = ["up", "down"].map((side) => h("button", { onclick: () => ask(side) }, t(`demo.${side}`)));
    holder.append(card(t("demo.title"), "grid_meter", h("small", t("demo.hint")), h("p.row.even", buttons), refusal, requests));
  }
  const asked = await fetch("/demo/requests").then((reply) => reply.json(), () => []);
  show(requests, asked.reverse().map((request) =>
    h("li", h("b", `${clock(request.start)}–${clock(request.end)}, ${request.side === "up" ? "−" : "+"}${power(request.asked_w)}`), " ", outcome(request))));
}
