"""The connection to the aggregator: its topics, and what is sent again after a break."""

import logging
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from common.broker import Broker
from drivers.mqtt.session import Session
from local_control.faults import offline_status
from local_control.inbox import Delivery
from local_control.kinds.home import Home
from local_control.messages import Ack, Message, Report, Telemetry

MAX_UNSENT_ACKS = 1000

log = logging.getLogger(__name__)


class AggregatorLink:
    """Publishes the gateway's messages, each with the delivery that the protocol asks.

    It answers for a report only until the broker has it. From there on that is the `Courier`'s job.
    """

    def __init__(
        self,
        broker: Broker,
        home: Home,
        unsent_reports: Iterable[Report],
        on_command: Callable[[Delivery], None],
        on_report_sent: Callable[[Report], None],
    ) -> None:
        self._prefix = f"osb/v1/{home.id}/"
        self._on_command, self._on_report_sent = on_command, on_report_sent
        self.connections = 0
        self._retained: dict[str, Message] = {}
        self._acks = deque[Ack](maxlen=MAX_UNSENT_ACKS)
        self._reports = {report.start: report for report in unsent_reports}
        will = self._prefix + "status", offline_status(home).model_dump_json()
        topics, self.problem = [self._prefix + "command"], ""
        self.session = Session(broker, topics, self._receive, self._resume, self._lost, home.id, will)

    def send(self, message: Message) -> None:
        publish = partial(self.session.publish, self._prefix + message.topic, message.model_dump_json())
        if isinstance(message, Telemetry):
            publish(qos=0)
        elif isinstance(message, Ack):
            self._acks.append(message)
            publish(done=partial(self._ack_sent, message))
        elif isinstance(message, Report):
            self._reports[message.start] = message
            publish(done=partial(self._report_sent, message))
        else:
            self._retained[message.topic] = message
            publish(retain=True)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._prefix + "command":
            self._on_command(Delivery(payload, retained))

    def _lost(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("aggregator: %s; trying again", problem)
        self.problem = problem

    def _resume(self) -> None:
        self.problem, self.connections = "", self.connections + 1
        waiting = [*self._retained.values(), *self._acks, *self._reports.values()]
        self._acks.clear()
        for message in waiting:
            self.send(message)

    def _ack_sent(self, ack: Ack) -> None:
        if ack in self._acks:
            self._acks.remove(ack)

    def _report_sent(self, report: Report) -> None:
        if self._reports.pop(report.start, None):
            self._on_report_sent(report)
