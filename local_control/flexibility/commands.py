"""Carries out or rejects each of the aggregator's commands, and answers it with one ack."""

from collections.abc import Callable, Sequence

from local_control.flexibility.services import Services, ack
from local_control.inbox import RejectedError, parse_command
from local_control.kinds.state import HomeState
from local_control.messages import Ack, Cancel, Cap, Command, Prices, Refresh, Weather


class CommandHandler:
    """The stage that reads the inbox. It calls `replan` when a command asks for a new plan and offer."""

    def __init__(self, state: HomeState, services: Services, replan: Callable[[], None]) -> None:
        self._state, self._services, self._replan = state, services, replan

    def handle(self, inbox: Sequence[object], time: float) -> list[Ack]:
        return [self._answer(item, time) for item in inbox]

    def _answer(self, item: object, time: float) -> Ack:
        parsed = parse_command(item)
        if parsed.id is None:
            return ack(None, parsed.refusal)
        if earlier := self._services.earlier_ack(parsed.id):
            return earlier
        refusal = parsed.refusal
        try:
            if parsed.command:
                self._carry_out(parsed.command, time)
        except RejectedError as error:
            refusal = str(error)
        self._services.answered(parsed.id, refusal)
        return ack(parsed.id, refusal)

    def _carry_out(self, command: Command, time: float) -> None:
        state = self._state
        if isinstance(command, Prices | Weather):
            state.tell(command, time)
            self._replan()
        elif isinstance(command, Refresh):
            self._replan()
        elif isinstance(command, Cancel):
            self._services.cancel(command.target)
        elif not state.home.participating:
            raise RejectedError("the household has opted out")
        elif state.overrides.paused:
            raise RejectedError("the household has paused the box")
        elif state.on_trial:
            raise RejectedError("the installer is testing a device")
        elif state.clock.doubt and not isinstance(command, Cap):
            raise RejectedError("the gateway's clock is not set")
        else:
            self._services.accept(command, time)
