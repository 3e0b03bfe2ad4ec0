import { element, power } from "/static/page.js";

const requests = element("ul"), refusal = element("p");

function button(text, side) {
  const made = element("button", text);
  made.addEventListener("click", async () => {
    const response = await fetch(`/demo/${side}`, { method: "POST" });
    refusal.textContent = response.ok ? "" : await response.text();
  });
  return made;
}

function outcome({ side, ack, report }) {
  if (!ack) return "sent";
  if (ack.status === "rejected") return `rejected: ${ack.reason}`;
  if (!report) return "accepted; the report comes when the quarter hour ends";
  const asked = report.requested_wh[side], delivered = report.delivered_wh[side];
  return `delivered ${Math.round(delivered)} of ${Math.round(asked)} Wh (${Math.round((100 * delivered) / asked)} %)`;
}

export async function draw(section, timeText) {
  if (section.hidden) {
    section.hidden = false;
    section.append(
      element("h2", "You are the aggregator"),
      element("small", "This home is virtual, and its time is sped up. Ask for all that it has offered, and watch the meter."),
      element("p", button("Use less power", "up"), " ", button("Use more power", "down")),
      refusal,
      requests,
    );
  }
  const asked = await (await fetch("/demo/requests")).json();
  requests.replaceChildren(
    ...asked.reverse().map((request) => {
      const when = `${timeText(request.start)} to ${timeText(request.end)}`;
      const what = `${power(request.asked_w)} ${request.side === "up" ? "less" : "more"}`;
      return element("li", `${when}, ${what}: `, element("strong", outcome(request)));
    }),
  );
}
