"""The gateway with time, devices and messages as JSON lines. It opens no socket and reads no clock."""

import json
import logging
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import IO

from pydantic_core import from_json

from agent.storage.store import Store
from common.errors import BadInputError
from local_control.gateway import Answer, Gateway
from local_control.kinds.home import Home
from local_control.messages import Report, read_time
from local_control.vocabulary import Readings

MAX_LINE_BYTES = 4 * 1024 * 1024
RESENT_PER_STEP = 100

log = logging.getLogger(__name__)


def cosimulate(home: Home, store: Store, lines: IO[bytes], answers: IO[str]) -> None:
    gateway = store.resume(partial(Gateway, home))
    left = {report.start.timestamp() for report in store.waiting_reports()}
    resend_from: int | None = None

    def resent(asked: int | None) -> list[Report]:
        nonlocal resend_from
        if asked is not None:
            resend_from = asked if resend_from is None else min(asked, resend_from)
        starts = [] if resend_from is None else store.report_starts_from(resend_from, RESENT_PER_STEP)
        resend_from = starts[-1] + 1 if len(starts) == RESENT_PER_STEP else None
        return list(store.reports(starts).values())

    def send(answer: Answer) -> None:
        if answer.failure:
            log.error("no plan could be made", exc_info=answer.failure)
        reports = [message for message in answer.outbox if isinstance(message, Report)]
        if answer.records:
            store.write(answer.records, reports)
        messages = [*answer.outbox, *(r for r in resent(answer.errands.resend_from) if r not in reports)]
        outbox = [
            {"topic": message.topic, "payload": message.model_dump(mode="json")} for message in messages
        ]
        print(json.dumps({"commands": answer.commands, "outbox": outbox}), file=answers, flush=True)
        # A pipe loses nothing, so a report needs no receipt here. One that `osb run` has left does.
        if (confirmed := answer.errands.confirmed & left) or reports:
            store.write((), sent=reports, dropped=confirmed)

    try:
        for number in count(1):
            if not (line := lines.readline(MAX_LINE_BYTES + 1)):
                break
            if line.strip():
                send(gateway.step(*_read_step(number, line)))
    finally:
        send(gateway.stop())


def _read_step(number: int, line: bytes) -> tuple[float, Readings, Sequence[object]]:
    def bad(cause: str) -> BadInputError:
        return BadInputError(f"standard input, line {number}: {cause}")

    if len(line) > MAX_LINE_BYTES:
        raise bad(f"is longer than the limit of {MAX_LINE_BYTES} bytes")
    try:
        step = from_json(line.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise bad(f"is not JSON: {str(error).replace('line 1 ', '')}") from None
    if not isinstance(step, dict):
        raise bad("must be a JSON object with time, readings and inbox")
    try:
        time = read_time(step.get("time"))
    except ValueError as error:
        raise bad(f"time: {error}") from None
    readings, inbox = step.get("readings") or {}, step.get("inbox") or []
    if not isinstance(readings, dict):
        raise bad("readings: must be an object, by device name")
    if not isinstance(inbox, list):
        raise bad("inbox: must be a list of commands")
    return time.timestamp(), {name: sent for name, sent in readings.items() if isinstance(sent, dict)}, inbox
