"""The installer's side of the page. It edits the configuration file, and the box starts afresh on it."""

import asyncio
import os
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from aiohttp import web
from pydantic import Field
from typing_extensions import TypedDict

from agent.installer.suggestion import TO_CHECK, Suggestion
from agent.running_box import RunningBox
from agent.web.comfort import refusal
from agent.web.routes import route
from common.errors import BadInputError
from common.toml_file import KeyedError, TomlFile
from common.web import Body, RefusedError
from drivers.driver import DriverError
from local_control.vocabulary import Value, fold_keys

USUAL_ZWAVE = "ws://127.0.0.1:3000"
BUTTON_S = 90


class DeviceSetup(TypedDict):
    name: str
    kind: str
    settings: dict[str, Any]  # those in the file
    implied: dict[str, Any]  # those that its driver knows, and the file leaves out
    reached_by: list[str]


class Setup(TypedDict):
    revision: str
    writable: bool
    gateway: dict[str, Any]
    tariff: dict[str, Any]
    prices: dict[str, str] | None
    weather: bool
    zwave: str
    devices: list[DeviceSetup]
    roles: dict[str, dict[str, Any]]


class Found(TypedDict):
    remark: str
    name: str
    kind: str | None
    drivers: list[dict[str, Any]]
    settings: dict[str, Any]
    implied: dict[str, Any]
    readings: dict[str, Value]
    configured_as: str | None  # its name, if the home has it already


class Progress(TypedDict):
    state: Literal["idle", "button", "pin", "done", "failed"]
    detail: str
    found: list[Found]


class Edit(Body):
    """Each table is laid over that of the configuration. Null removes a key, a device or a table."""

    revision: str
    gateway: dict[Literal["timezone", "latitude", "longitude"], Any] = {}  # noqa: RUF012
    tariff: dict[str, Any] = {}  # noqa: RUF012
    prices: dict[Literal["source", "zone", "token"], Any] | None = None
    weather: dict[Literal["source"], Any] | None = None
    devices: dict[str, dict[str, Any] | None] = {}  # noqa: RUF012


class Search(Body):
    line: Literal["zwave", "modbus", "p1", "i2c"]
    url: str = ""
    key: Annotated[str, Field(description="Of a P1 meter that encrypts.")] = ""


class Pair(Body):
    action: Literal["pair", "unpair"]
    url: str = USUAL_ZWAVE


class Pin(Body):
    pin: Annotated[str, Field(description="The first five digits of the key on the device's label.")]


class Pairing:
    def __init__(self) -> None:
        self.progress = Progress(state="idle", detail="", found=[])
        self.task: asyncio.Task[None] | None = None
        self.pins = asyncio.Queue[str]()


PAIRING = web.AppKey("pairing", Pairing)


@route("GET", "setup")
async def setup(box: RunningBox) -> Setup:
    """The configuration, without its secrets, and the settings that each role needs."""
    from agent.config_editor import revision

    config, place = box.config, box.config.home.place
    servers = (
        wire.settings.line()
        for wires in config.wiring.values()
        for wire in wires
        if wire.settings.type == "zwave"
    )
    return Setup(
        revision=revision(box.path),
        writable=os.access(box.path, os.W_OK) and os.access(box.path.parent, os.W_OK),
        gateway={"timezone": place.zone.key, "latitude": place.latitude, "longitude": place.longitude},
        tariff=config.home.tariff.model_dump(mode="json"),
        prices={"source": config.prices.source, "zone": config.prices.zone} if config.prices else None,
        weather=config.weather is not None,
        zwave=str(next(servers, USUAL_ZWAVE)),
        devices=list(_devices(box)),
        roles={kind: dict(settings) for kind, settings in TO_CHECK.items()},
    )


def _devices(box: RunningBox) -> Iterator[DeviceSetup]:
    tables = fold_keys(TomlFile(box.path, box.config.text).content).get("devices", {})
    tables = {name.strip(): fold_keys(table) for name, table in tables.items()}
    for name, device in box.config.home.devices.items():
        settings = device.model_dump(mode="json", exclude_unset=True, exclude={"kind"})
        yield DeviceSetup(
            name=name,
            kind=device.kind,
            settings={key: value for key, value in settings.items() if key in tables[name]},
            implied={key: value for key, value in settings.items() if key not in tables[name]},
            reached_by=[wire.settings.describe() for wire in box.config.wiring[name]],
        )


@route("PATCH", "setup")
async def change_setup(box: RunningBox, body: Edit) -> Setup:
    """Change the location, the tariff, the feeds or devices. Every device is handed back for a moment."""
    from agent.config_editor import edit, revision

    changes = body.model_dump(exclude_unset=True, exclude={"revision"})
    if key := next(_files_named(changes), None):
        raise RefusedError("invalid", f"{key}: files can be named only in the configuration file itself")
    async with box.changing:
        if body.revision != revision(box.path):
            raise RefusedError("conflict", "the configuration has changed since it was read", status=409)
        try:
            config = await asyncio.to_thread(edit, box.path, changes)
        except KeyedError as error:
            raise refusal(".".join(error.key), error.cause) from None

        def adopt() -> None:
            box.config = config

        await box.restart(adopt)
    return await setup(box)


def _files_named(value: object) -> Iterator[str]:
    for key, inner in (
        value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list) else ()
    ):
        if str(key).lower().endswith("_file") or (
            str(key).lower().strip() == "profile" and not str(inner).replace("-", "").isalnum()
        ):
            yield str(key)
        yield from _files_named(inner)


def as_found(each: Suggestion, configured_as: str | None = None) -> Found:
    return Found(
        remark=each.remark,
        name=each.name,
        kind=each.kind,
        drivers=list(map(dict, each.drivers)),
        settings=dict(each.settings),
        implied=dict(each.implied),
        readings=dict(each.readings),
        configured_as=configured_as,
    )


@route("POST", "setup/search")
async def search(body: Search) -> list[Found]:
    """List what is on a line. It only reads."""
    from agent.installer.discovery import discover

    if body.line != "i2c" and not body.url:
        raise RefusedError("missing", "url: is missing", "url")
    at = {body.line: body.url}
    try:
        found, failures = await discover(
            "i2c" in at, at.get("zwave"), at.get("modbus"), (), {}, at.get("p1"), p1_key=body.key
        )
    except BadInputError as error:
        option, _, cause = str(error).partition(": ")
        if option == "--key":
            raise refusal("key", cause) from None
        found, failures = [], [cause]
    if failures:
        raise RefusedError("not_found", failures[0], "url")
    return list(map(as_found, found))


@route("GET", "setup/pairing")
async def pairing(request: web.Request) -> Progress:
    """How pairing or unpairing stands."""
    return request.app[PAIRING].progress


@route("POST", "setup/pairing")
async def start_pairing(request: web.Request, body: Pair) -> Progress:
    """Begin to pair or unpair a Z-Wave device."""
    from agent.installer.zwave_nodes import suggestions_for
    from drivers.zwave.network import with_controller
    from drivers.zwave.pairing import exclude, include

    state = request.app[PAIRING]
    if state.task and not state.task.done():
        return state.progress
    if not body.url.startswith(("ws://", "wss://")):
        raise RefusedError("invalid", f"url: must look like {USUAL_ZWAVE}", "url")

    async def pin_for(key: str) -> str:
        state.progress = Progress(state="pin", detail=key, found=[])
        return await state.pins.get()

    async def job(controller: Any) -> Progress:
        if body.action == "unpair":
            return Progress(state="done", detail=str(await exclude(controller, BUTTON_S) or ""), found=[])
        node = await include(controller, pin_for, BUTTON_S)
        found = list(map(as_found, suggestions_for(node, body.url)))
        return Progress(state="done", detail=str(node.node_id), found=found)

    async def run() -> None:
        try:
            state.progress = await with_controller(body.url, job)
        except DriverError as error:
            state.progress = Progress(state="failed", detail=str(error), found=[])

    state.progress, state.pins = Progress(state="button", detail="", found=[]), asyncio.Queue()
    state.task = asyncio.create_task(run())
    return state.progress


@route("POST", "setup/pairing/pin")
async def give_pin(request: web.Request, body: Pin) -> None:
    """Give the PIN that pairing is waiting for."""
    from drivers.zwave.pairing import is_pin

    state = request.app[PAIRING]
    if state.progress["state"] != "pin" or not is_pin(body.pin):
        raise RefusedError("pin", "pin: must be the five digits that pairing is waiting for", "pin")
    state.progress = Progress(state="button", detail="", found=[])
    state.pins.put_nowait(body.pin)
