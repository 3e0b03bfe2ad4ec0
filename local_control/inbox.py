"""Turns whatever arrived on the command topic into a command, or into the reason why not."""

import json
from dataclasses import dataclass

from pydantic import ValidationError
from pydantic_core import from_json

from local_control.messages import COMMANDS, MAX_COMMAND_BYTES, MAX_ID_LENGTH, Command


class RejectedError(Exception):
    """The peer's fault. Its text is the reason in the ack."""


@dataclass(frozen=True)
class Delivery:
    """A command as the broker handed it over. An inbox may also hold plain decoded JSON."""

    payload: bytes
    retained: bool = False


@dataclass(frozen=True)
class ParsedCommand:
    """A valid command, or the reason why it is none. `id` is None if not even that can be read."""

    id: str | None
    command: Command | None
    refusal: str | None = None


def parse_command(item: object) -> ParsedCommand:
    command_id = None
    try:
        body, size = _decode(item)
        if not isinstance(body, dict):
            raise RejectedError("a command must be a JSON object")
        if isinstance(named := body.get("id"), str) and 0 < len(named) <= MAX_ID_LENGTH:
            command_id = named
        if size > MAX_COMMAND_BYTES:
            raise RejectedError(_too_large(size))
        if isinstance(item, Delivery) and item.retained:
            raise RejectedError("a command must not be retained")
        return ParsedCommand(command_id, _validate(body))
    except RejectedError as refusal:
        return ParsedCommand(command_id, None, str(refusal))


def _too_large(size: int) -> str:
    return f"the payload has {size} bytes; the limit is {MAX_COMMAND_BYTES}"


def _decode(item: object) -> tuple[object, int]:
    if not isinstance(item, Delivery):
        return item, len(json.dumps(item, separators=(",", ":")))
    size = len(item.payload)
    if size > MAX_COMMAND_BYTES:
        raise RejectedError(_too_large(size))
    try:
        return from_json(item.payload.removeprefix(b"\xef\xbb\xbf")), size
    except ValueError as error:
        raise RejectedError(f"the payload is not JSON: {error}") from None


def _validate(body: dict[str, object]) -> Command:
    kind = body.get("type")
    if not isinstance(kind, str) or kind not in COMMANDS:
        raise RejectedError(f"type: must be one of {', '.join(COMMANDS)}")
    try:
        return COMMANDS[kind].model_validate(body)
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"[{part}]" if isinstance(part, int) else part for part in first["loc"])
        cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise RejectedError(f"{place}: {cause}" if place else cause) from None
