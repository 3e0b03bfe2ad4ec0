"""What the work on one congestion point needs at hand."""

from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.congestion.request import Request
from aggregator.congestion.seller import Seller
from aggregator.controller import PoolController
from aggregator.days import slots_of
from aggregator.settings.uftp import CongestionPoint
from aggregator.uftp import messages
from aggregator.uftp.deals import Asked, Deals, Series, array
from aggregator.uftp.mail import OUT, Mail


class Desk:
    """One point, on one day, at one moment. The seller takes the machine's `time`; `now` is the pool's."""

    def __init__(
        self,
        controller: PoolController,
        key: Ed25519PrivateKey,
        point: CongestionPoint,
        deals: Deals,
        time: float,
    ) -> None:
        assert controller.settings.uftp
        self.point, self.deals, self.time, self.now = point, deals, time, controller.now(time)
        self.books, self.zone = controller.books, controller.settings.pool.zone
        self.slots, self.sells_limits = slots_of(deals.day, self.zone), point.orders == "limits"
        self.seller = Seller(controller, point.group, point.margin_eur_kwh, point.delivery == "activations")
        self._domain, self._key = controller.settings.uftp.domain, key

    def header(self, answering: Asked | None = None) -> dict[str, Any]:
        thread = (answering.conversation, answering.version) if answering else (None, messages.VERSION)
        return messages.header(self._domain, self.point.operator, self.now, *thread)

    def about(self) -> dict[str, Any]:
        return messages.about(self.point.address, self.deals.day, self.zone.key)

    def send(self, message: messages.Message, until: float) -> None:
        Mail(self.books).send(message, self._key, self.now, until)

    def sent(self, message_id: str) -> messages.Message | None:
        letter = Mail(self.books).find(self.point.operator, OUT, message_id)
        return letter.message if letter else None

    def request(self, asked: Asked, baseline_w: Series) -> Request:
        """As the seller takes it."""
        min_w, max_w = array(asked.min_w, -np.inf), array(asked.max_w, np.inf)
        wanted_w = asked.wanted_w
        bounds_w = np.where(wanted_w > 0, wanted_w, min_w), np.where(wanted_w < 0, wanted_w, max_w)
        return Request(self.slots, array(baseline_w), *bounds_w, np.array(asked.requested))


def isps(power_w: Series) -> tuple[messages.PowerIsp, ...]:
    return tuple(messages.PowerIsp(start=n, power=w) for n, w in enumerate(power_w, 1) if w is not None)
