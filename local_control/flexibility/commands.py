"""Carries out or rejects each of the aggregator's commands, and answers all but a receipt with one ack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from local_control.flexibility.services import Services, ack
from local_control.flexibility.statements import Statements
from local_control.inbox import ParsedCommand, RejectedError, parse_command
from local_control.kinds.state import HomeState
from local_control.messages import (
    Ack,
    Activate,
    Cancel,
    Cap,
    Command,
    Droop,
    Prices,
    Receipt,
    Refresh,
    Resend,
    Statement,
    Weather,
)
from local_control.vocabulary import SLOT_S, slot_of


@dataclass
class Errands:
    """What one step's commands ask of whoever keeps the store. Times are in seconds since 1970."""

    confirmed: set[float] = field(default_factory=set)  # the starts of reports that have their receipt
    resend_from: int | None = None  # the start of the first report to publish again
    if_stored: list[Ack] = field(default_factory=list)  # acks to hold back while the store cannot be written


class CommandHandler:
    """The stage that reads the inbox. It calls `replan` when a command asks for a new plan and offer."""

    def __init__(
        self, state: HomeState, services: Services, statements: Statements, replan: Callable[[], None]
    ) -> None:
        self._state, self._services, self._statements, self._replan = state, services, statements, replan

    def handle(self, inbox: Sequence[object], time: float) -> tuple[list[Ack], Errands]:
        acks, errands = list[Ack](), Errands()
        for parsed in map(parse_command, inbox):
            if isinstance(parsed.command, Receipt):  # It is harmless twice, so its id is not remembered.
                errands.confirmed.update(start.timestamp() for start in parsed.command.reports)
                continue
            acks.append(self._answer(parsed, time, errands))
            if isinstance(parsed.command, Statement):
                errands.if_stored.append(acks[-1])
        return acks, errands

    def _answer(self, parsed: ParsedCommand, time: float, errands: Errands) -> Ack:
        if parsed.id is None:
            return ack(None, parsed.refusal)
        if earlier := self._services.earlier_ack(parsed.id):
            return earlier
        refusal = parsed.refusal
        try:
            if parsed.command:
                self._carry_out(parsed.command, time, errands)
        except RejectedError as error:
            refusal = str(error)
        self._services.answered(parsed.id, refusal)
        return ack(parsed.id, refusal)

    def _carry_out(self, command: Command, time: float, errands: Errands) -> None:
        if isinstance(command, Prices | Weather):
            self._state.tell(command, time)
            self._replan()
        elif isinstance(command, Refresh):
            self._replan()
        elif isinstance(command, Cancel):
            self._services.cancel(command.target)
        elif isinstance(command, Resend):
            since = slot_of(command.since.timestamp()) * SLOT_S
            errands.resend_from = since if errands.resend_from is None else min(since, errands.resend_from)
        elif isinstance(command, Statement):
            self._statements.add(command)
        elif isinstance(command, Activate | Droop | Cap):
            self._serve(command, time)

    def _serve(self, command: Activate | Droop | Cap, time: float) -> None:
        state = self._state
        if not state.home.participating:
            raise RejectedError("the household has opted out")
        if state.overrides.paused:
            raise RejectedError("the household has paused the box")
        if state.on_trial:
            raise RejectedError("the installer is testing a device")
        if state.clock.doubt and not isinstance(command, Cap):
            raise RejectedError("the gateway's clock is not set")
        self._services.accept(command, time)
