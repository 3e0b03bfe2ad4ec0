"""The aggregator's side of UFTP, with no socket and no clock: sealed messages in, sealed messages out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, timedelta

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.alarms import Trouble
from aggregator.controller import PoolController
from aggregator.days import day_of, moment
from aggregator.settings.uftp import CongestionPoint
from aggregator.uftp import mail, meters, offers, orders, prognoses, settlement
from aggregator.uftp import messages as m
from aggregator.uftp.checks import DAYS_AHEAD, RejectedError, by_slot, check_day
from aggregator.uftp.codec import BadMessageError, tag_of
from aggregator.uftp.deals import Deals, deals_between, deals_on
from aggregator.uftp.desk import Desk
from aggregator.uftp.sealing import envelope_of

REVIEW_S = 60
LATE_HOUR = 11  # an hour before the day-ahead gate, and an hour after the homes offer tomorrow
VERSIONS = "3.0.", "3.1."
ALREADY = "Already Submitted"
ALARMS = "uftp:"


class Agr:
    """All that it knows is in the books. Commit them before answering a POST, and before sending.

    Each `time` is this machine's, as for the controller.
    """

    def __init__(self, controller: PoolController, key: Ed25519PrivateKey) -> None:
        assert controller.settings.uftp
        self.controller, self._key, self._settings = controller, key, controller.settings.uftp
        self._books, self._zone = controller.books, controller.settings.pool.zone
        self._operators = {operator.domain: operator for operator in self._settings.operators}
        self._points = {point.address: point for point in self._settings.points}
        self.mail = mail.Mail(self._books)
        self._reviewed_at: dict[str, float] = {}
        self._compared_at: dict[tuple[str, date], float] = {}
        self._troubles: dict[str, dict[str, Trouble]] = {}
        self._reckoned_on: dict[str, date] = {}

    def receive(self, sealed: bytes, time: float) -> None:
        """Raises `BadMessageError` for what HTTP refuses. Anything else gets its response by the outbox."""
        envelope = envelope_of(sealed)
        if envelope.role != "DSO" or (peer := envelope.domain) not in self._operators:
            raise BadMessageError("no key is configured for that SenderDomain and SenderRole", 401)
        message, now = envelope.opened(self._operators[peer].keys), self.controller.now(time)
        if earlier := self.mail.find(peer, mail.IN, message.message_id):
            repeated = earlier.message == message
            self._respond(
                peer, message, now, (earlier.remark or ALREADY) if repeated else "Duplicate Identifier"
            )
            return
        try:
            rejection, statuses = None, self._take(peer, message, time)
        except RejectedError as error:
            rejection, statuses = str(error), []
        self.mail.received(peer, message, sealed, rejection, now)
        self._respond(peer, message, now, rejection, statuses)
        if isinstance(message, m.FlexRequest | m.FlexOrder) and (point := self._point_of(peer, message)):
            if isinstance(message, m.FlexOrder) and not rejection:
                with self._desk(point, message.period, time) as desk:
                    orders.follow_up(desk)
            self._review(point, time, recheck=isinstance(message, m.FlexOrder) and not rejection)
        self._watch(time)

    def _point_of(self, peer: str, message: m.FlexMessage) -> CongestionPoint | None:
        point = self._points.get(message.congestion_point)
        return point if point and point.operator == peer else None

    def _take(self, peer: str, message: m.Message, time: float) -> list[m.FlexOrderSettlementStatus]:
        if message.sender_domain != peer:
            raise RejectedError("Mismatch SenderDomain")
        if message.recipient_domain != self._settings.domain:
            raise RejectedError("Unknown RecipientDomain")
        if not message.version.startswith(VERSIONS):
            raise RejectedError("Invalid Message; the versions 3.0 and 3.1 are spoken")
        match message:
            case m.FlexSettlement():
                now = self.controller.now(time)
                return settlement.take_settlement(self._books, self.controller.settings, message, now)
            case m.FlexRequest() | m.FlexOrder() | m.FlexReservationUpdate():
                self._take_flex(peer, message, time)
            case m.DPrognosisResponse(d_prognosis_message_id=answered):
                self._take_response(message, m.DPrognosis, answered, time)
            case m.FlexOfferResponse(flex_offer_message_id=answered):
                self._take_response(message, m.FlexOffer, answered, time)
            case m.FlexOfferRevocationResponse(flex_offer_revocation_message_id=answered):
                self._take_response(message, m.FlexOfferRevocation, answered, time)
            case _ if not isinstance(message, m.TestMessage | m.TestMessageResponse):
                raise RejectedError("Invalid Message; it is for a DSO")
        return []

    def _take_flex(
        self, peer: str, message: m.FlexRequest | m.FlexOrder | m.FlexReservationUpdate, time: float
    ) -> None:
        if not (point := self._point_of(peer, message)):
            raise RejectedError("Invalid CongestionPoint")
        check_day(message, self._zone, self.controller.now(time))
        with self._desk(point, message.period, time) as desk:
            if isinstance(message, m.FlexRequest):
                offers.take_request(desk, message)
            elif isinstance(message, m.FlexOrder):
                orders.take_order(desk, message)
            else:  # It only releases power that was reserved, and the pool holds none back for a contract.
                by_slot(message.isps, len(desk.slots))

    def _take_response(self, response: m.Response, kind: type[m.Message], answered: str, time: float) -> None:
        letter = self.mail.find(response.sender_domain, mail.OUT, answered)
        if not (letter and isinstance(message := letter.message, kind)):
            raise RejectedError(f"Unknown {tag_of(kind)}MessageID reference")
        if letter.state in (mail.ACCEPTED, mail.REJECTED):
            return
        reason = " ".join((response.rejection_reason or "no reason given").split())[:200]
        # That is how a message is answered that was sent again, after its first copy had arrived.
        rejection = None if response.result == "Accepted" or ALREADY.lower() in reason.lower() else reason
        self.mail.mark(letter, mail.REJECTED if rejection else mail.ACCEPTED, rejection or "")
        if isinstance(message, m.FlexMessage) and (point := self._point_of(letter.peer, message)):
            with self._desk(point, message.period, time) as desk:
                (prognoses if kind is m.DPrognosis else offers).answered(desk.deals, letter.id, rejection)
            if rejection or any(offer.state == "withdrawn" for offer in desk.deals.offers):
                self._review(point, time, recheck=False)

    def _respond(
        self,
        peer: str,
        message: m.Message,
        now: float,
        rejection: str | None,
        statuses: Sequence[m.FlexOrderSettlementStatus] = (),
    ) -> None:
        version = message.version if message.version.startswith(VERSIONS) else m.VERSION
        head = m.header(self._settings.domain, peer, now, message.conversation_id, version)
        response: m.Message
        if isinstance(message, m.TestMessage) and not rejection:
            response = m.TestMessageResponse(**head)
        elif isinstance(message, m.FlexSettlement):
            statuses = statuses or self._statuses_of_rejected(message, rejection)
            response = m.response_to(message, head, rejection, statuses=statuses)
        elif type(message) in m.RESPONSES:
            response = m.response_to(message, head, rejection)
        else:
            return
        self.mail.send(response, self._key, now)

    def _statuses_of_rejected(
        self, message: m.FlexSettlement, rejection: str | None
    ) -> list[m.FlexOrderSettlementStatus]:
        """The schema demands them even then. A repeat must not seem to dispute what has been accepted."""
        statuses = []
        for item in message.orders:
            reason = rejection and rejection.partition(";")[0]
            if rejection == ALREADY:
                verdict = deals_on(self._books, item.congestion_point, item.period).verdicts[
                    item.order_reference or ""
                ]
                reason = verdict.reason if verdict.is_open else None
            statuses.append(settlement.status(item, reason))
        return statuses

    @contextmanager
    def _desk(self, point: CongestionPoint, day: date, time: float) -> Iterator[Desk]:
        deals = deals_on(self._books, point.address, day)
        before = deals.model_dump_json()
        try:
            yield Desk(self.controller, self._key, point, deals, time)
        finally:  # What was sent or entered stays on record, and so does an order that cannot be delivered.
            if deals.model_dump_json() != before:
                deals.save(self._books)

    def step(self, time: float, most: int | None = None) -> None:
        """Sends what is due, revokes what cannot be kept, and looks for trouble, at the `most` points."""
        due = [
            point
            for point in self._settings.points
            if abs(time - self._reviewed_at.get(point.address, -float("inf"))) >= REVIEW_S
        ]
        for point in sorted(due, key=lambda point: self._reviewed_at.get(point.address, 0))[:most]:
            self._reviewed_at[point.address] = time
            try:
                self._review(point, time)
            except Exception as error:
                text = f"trading at {point.group} has met a fault, which the log shows: {error!r:.200}"
                self._troubles[point.address] = {f"fault:{point.group}": Trouble(text)}
                self._watch(time)
                raise
        if due:
            self._watch(time)

    def revise_prognoses(self, time: float) -> None:
        """Today's and tomorrow's, now, if they differ at all from those that the operators hold."""
        for point in self._settings.points:
            self._review(point, time, at_once=True)

    def _review(
        self, point: CongestionPoint, time: float, recheck: bool = True, at_once: bool = False
    ) -> None:
        """Without `recheck`, nothing is weighed that has been before, which takes the most time."""
        today = day_of(now := self.controller.now(time), self._zone)
        near = [today, today + timedelta(1)]
        later = deals_between(self._books, point.address, today + timedelta(2), today + timedelta(DAYS_AHEAD))
        self._troubles[point.address] = {}
        self._compared_at = {
            key: at for key, at in self._compared_at.items() if abs(now - at) < prognoses.REVISE_S
        }
        for day in near + [deals.day for deals in later]:
            with self._desk(point, day, time) as desk:
                orders.enter_waiting(desk)
                due = at_once or not desk.deals.prognosis or (point.address, day) not in self._compared_at
                if due and day in near and not desk.sells_limits:
                    self._compared_at[point.address, day] = now
                    prognoses.revise(desk, at_once)
                if recheck:
                    offers.recheck(desk)
                offers.send_due(desk, again=recheck)
                self._troubles[point.address] |= dict(self._troubles_of(point, desk.deals, now))
        if self._reckoned_on.get(point.address) != today:
            self._reckoned_on[point.address] = today
            meters.keep_readings(self._books, self.controller.settings, point, now)
            settlement.note_overdue(self._books, self.controller.settings, point, now)

    def _troubles_of(self, point: CongestionPoint, deals: Deals, now: float) -> Iterator[tuple[str, Trouble]]:
        place = f"{point.group} on {deals.day}"
        for order in deals.orders:
            if cause := order.failure or order.obstacle:
                text = f"the grid operator's order for {place} cannot be delivered: {cause}"
                yield f"order:{point.group}", Trouble(text)
        late = now >= moment(deals.day - timedelta(1), self._zone, LATE_HOUR)
        if deals.prognoses and (rejection := deals.prognoses[-1].rejection):
            yield f"prognosis:{point.group}", Trouble(f"the prognosis for {place} was rejected: {rejection}")
        elif late and not deals.prognoses and point.orders == "deviations":
            yield (
                f"prognosis:{point.group}",
                Trouble(f"{place} has no prognosis: the homes' offers do not reach"),
            )

    def _watch(self, time: float) -> None:
        now = self.controller.now(time)
        self.mail.tidy(now)
        if len(self._troubles) < len(self._points):
            return  # After a restart, the alarms of a point that has not been looked at would end.
        found = [*self.mail.troubles(now), *settlement.troubles(self._books)]
        found += [each for troubles in self._troubles.values() for each in troubles.items()]
        self.controller.alarms.set_all(ALARMS, {ALARMS + kind: trouble for kind, trouble in found}, now)

    def take_outbox(self) -> list[bytes]:
        """All that waits, in order, for a caller that cannot fail to deliver it."""
        letters = [letter for peer in self._operators for letter in self.mail.waiting(peer)]
        for letter in letters:
            self.mail.mark(letter, mail.DELIVERED)
        return [letter.sealed for letter in letters]
