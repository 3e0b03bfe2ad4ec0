"""A grid operator for the aggregator to be tested on."""

from base64 import b64encode
from contextlib import suppress
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.days import day_of, slots_of
from aggregator.uftp import messages as m
from aggregator.uftp.agr import Agr
from aggregator.uftp.formula import settle
from aggregator.uftp.sealing import envelope_of, public_key, seal
from aggregator.uftp.standing import standing
from local_control.vocabulary import SLOT_S, iso, slot_of, utc
from tests.support.drivers import public_data
from tests.support.pool import NOON, PaperHome, PaperPool, offer

AGR, DSO, POINT = "pool.example", "grid.example", "ean.871685900012636543"
AGR_KEY, DSO_KEY = (Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32) for seed in (1, 2))
STEP_S = 150  # the longest in which the homes still count as metered


def secret_of(key):
    """As libsodium has it."""
    return b64encode(key.private_bytes_raw() + key.public_key().public_bytes_raw()).decode()


@cache
def schema():
    import xmlschema

    return xmlschema.XMLSchema(public_data("files/uftp/UFTP-agr.xsd"))


def check_schema(sealed):
    """Where the schemas are absent, the rest of the test still counts."""
    with suppress(pytest.skip.Exception):
        schema().validate(sealed.decode())
        schema().validate(envelope_of(sealed).xml.decode())


def tables(url="https://grid.example/uftp", **point):
    operator = {"domain": DSO, "url": url, "keys": [public_key(DSO_KEY)]}
    point = {"group": "street", "operator": DSO, "address": POINT, "penalty_eur_kwh": 0.5} | point
    uftp = {"domain": AGR, "listen": "127.0.0.1:0", "operators": [operator], "points": [point]}
    return {"groups": {"street": ["street-*"]}, "uftp": uftp}


def powers(message):
    """By ISP."""
    isps = message.options[0].isps if isinstance(message, m.FlexOffer) else message.isps
    return {isp.start + more: isp.power for isp in isps for more in range(isp.duration)}


def as_isps(by_isp):
    return [m.PowerIsp(start=start, power=power) for start, power in by_isp.items()]


class CappedHome(PaperHome):
    """It plans 3 kW, of which it can put off 2, and keeps to its caps as far as it is `able`."""

    def __init__(self, **offered):
        super().__init__(**{"baseline_w": 3000} | offered)

    def change_w(self, time):
        caps = (
            each for each in self.heard if each["type"] == "cap" and each["start"] <= iso(time) < each["end"]
        )
        cap_w = min((each.get("max_import_w", np.inf) for each in caps), default=np.inf)
        return min(super().change_w(time), cap_w - self.offered["baseline_w"])

    def live(self, since, until):
        renewed = [("offer", offer(until, **self.offered))] * (until % SLOT_S == 0)
        return super().live(since, until) + renewed


class Street(PaperPool):
    """Three homes behind a congestion point, one elsewhere, and a grid operator that is told what to say."""

    def __init__(self, folder=None, time=NOON, acknowledges=True, **point):
        self.heard, self.acknowledges, self.reachable = [], acknowledges, True
        homes = {name: CappedHome() for name in ("street-1", "street-2", "street-3", "elsewhere")}
        super().__init__(homes, folder, time, **tables(**point))
        self.zone = self.settings.pool.zone
        self.today = day_of(time, self.zone)
        self.tomorrow = self.today + timedelta(1)
        self.live(60)

    def restart(self):
        super().restart()
        self.agr = Agr(self.controller, AGR_KEY)

    def live(self, seconds):
        """Gives what the operator has heard meanwhile."""
        heard = []
        end = self.time + seconds
        while self.time < end:
            step_s = min(end - self.time, STEP_S - self.time % STEP_S)
            self.run(step_s, step_s)
            self.agr.step(self.time)
            heard += self.collect()
        return heard

    def jump(self, seconds):
        """As if the aggregator was off."""
        self.time += seconds
        self.controller.books.commit()
        self.restart()

    def collect(self):
        heard = []
        while self.reachable and (outbox := self.agr.take_outbox()):
            for sealed in outbox:
                check_schema(sealed)
                heard.append(message := envelope_of(sealed).opened([public_key(AGR_KEY)]))
                if self.acknowledges and type(message) in m.RESPONSES:
                    self.post(m.response_to(message, self.head(message.conversation_id)))
        self.books.commit()
        self.heard += heard
        return heard

    def post(self, message):
        self.agr.receive(seal(message, "DSO", DSO_KEY), self.time)
        self.books.commit()

    def tell(self, message):
        """Gives the response, and whatever follows it."""
        self.post(message)
        return self.collect()

    def last(self, kind):
        return next(each for each in reversed(self.heard) if isinstance(each, kind))

    def head(self, conversation=None):
        return m.header(DSO, AGR, self.time, conversation)

    def flex(self, day=None):
        return self.head() | m.about(POINT, day or self.today, self.zone.key)

    @property
    def isp(self):
        """The one in progress."""
        return slot_of(self.time) - slots_of(day_of(self.time, self.zone), self.zone).start + 1

    def request(self, start=51, duration=2, min_w=-9000, max_w=-3000, day=None, **changes):
        """By default for 12:30 to 13:00, with an hour of room for the rebound beside it."""
        isps = [
            m.RequestIsp(
                start=start, duration=duration, min_power=min_w, max_power=max_w, disposition="Requested"
            )
        ]
        room = start + duration if start + duration < 88 else start - 4
        isps += [m.RequestIsp(start=room, duration=4, min_power=-9000, max_power=2000)]
        fields = {"isps": isps, "revision": 1, "expiration_date_time": utc(self.time + 1200)}
        return m.FlexRequest(**self.flex(day) | fields | changes)

    def offered(self, **request):
        return self.tell(self.request(**request))[1]

    def order_of(self, offer, **changes):
        option = offer.options[0]
        fields = {"isps": option.isps, "price": option.price, "currency": "EUR", "order_reference": "order-1"}
        fields |= {"flex_offer_message_id": offer.message_id, "option_reference": option.option_reference}
        fields |= {"d_prognosis_message_id": offer.d_prognosis_message_id}
        return m.FlexOrder(**self.flex(offer.period) | fields | changes)

    def limit(self, by_isp, day=None, **changes):
        fields = {"isps": as_isps(by_isp), "price": 0, "currency": "EUR", "order_reference": "limit-1"}
        return m.FlexOrder(**self.flex(day) | fields | {"unsolicited": True} | changes)

    def item(self, order, actual_w, isps=(51, 52), baseline_w=9000, **changes):
        """As an operator works it out, whose meter showed `actual_w`."""
        ordered_w = np.array([powers(order)[isp] for isp in isps])
        ours = settle(
            np.full(len(isps), baseline_w), ordered_w, np.full(len(isps), actual_w), float(order.price), 0.5
        )
        rows = [
            m.SettlementIsp(
                start=isp,
                baseline_power=baseline_w,
                ordered_flex_power=int(ordered_w[index]),
                actual_power=actual_w,
                delivered_flex_power=int(ours.delivered_w[index]),
                power_deficiency=int(ours.deficiency_w[index]),
            )
            for index, isp in enumerate(isps)
        ]
        fields = {
            "isps": rows,
            "order_reference": order.order_reference,
            "period": order.period,
            "price": order.price,
        }
        net = m.money(ours.net_eur)
        fields |= {"congestion_point": POINT, "penalty": order.price - net, "net_settlement": net}
        return m.FlexOrderSettlement(**fields | changes)

    def settlement(self, *items, **changes):
        fields = {"orders": items, "period_start": self.today.replace(day=1), "period_end": self.today}
        return m.FlexSettlement(**self.head() | fields | {"currency": "EUR"} | changes)

    def standing(self, day=None):
        return standing(self.books, self.settings, self.time, day or self.today)["points"][0]["days"][0]

    def uftp_alarms(self):
        return {kind[5:]: alarm["text"] for kind, alarm in self.alarms().items() if kind.startswith("uftp:")}


def shapeshifter(port):
    """shapeshifter-uftp as the grid operator. It keeps what it hears, and posts to its `agr_url`."""
    from shapeshifter_uftp import ShapeshifterDsoService

    def keep(self, message, *_):
        self.heard.append(message)

    methods = dict.fromkeys(
        [*ShapeshifterDsoService.__abstractmethods__, "process_test_message_response"], keep
    )
    dso = type("Dso", (ShapeshifterDsoService,), methods)(
        DSO,
        secret_of(DSO_KEY),
        key_lookup_function=lambda *_: public_key(AGR_KEY),
        endpoint_lookup_function=lambda *_: dso.agr_url,
        host="127.0.0.1",
        port=port,
    )
    dso.heard = []
    return dso
