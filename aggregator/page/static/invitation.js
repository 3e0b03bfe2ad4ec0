// Inviting a box, and handing its osb.txt over.

import { h } from "./dom.js";
import { dialog } from "./forms.js";
import { send } from "./requests.js";

export const noAuthority = () =>
  h("p.notice", "Boxes cannot be invited or revoked here, since pool.authority is not set. Set it to the authority’s folder in the pool’s configuration, and restart.");

export function handOver({ box, invitation, days }) {
  const href = URL.createObjectURL(new Blob([invitation], { type: "text/plain" }));
  const words = `Put this on the box’s SD card as osb.txt. Its token works once, within ${days} days; its code is for the household’s own page. It is not shown again.`;
  dialog(`Invitation for ${box}`, [h("p", words), h("pre", invitation)], [h("a.button", { href, download: "osb.txt" }, "Download osb.txt"), h("button.quiet", "Done")])
    .then(() => URL.revokeObjectURL(href));
}

export const invite = async (box) => handOver(await send(`boxes/${box}/invite`));
