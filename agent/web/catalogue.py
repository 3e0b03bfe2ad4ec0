"""Adding a device by brand and model. These routes only read and propose; `PATCH setup` does the adding."""

import asyncio
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Annotated, Any

from aiohttp import web
from pydantic import Field
from typing_extensions import TypedDict

from agent.config import Config
from agent.installer.suggestion import Suggestion
from agent.running_box import RunningBox
from agent.web.comfort import refusal
from agent.web.routes import route
from agent.web.setup import Found, as_found
from common.addresses import host_and_port, is_loopback
from common.errors import BadInputError, SettingError
from common.web import Body, RefusedError
from drivers.driver import DriverError

SUNSPEC = "sunspec"
OCPP_PORT = 9000
# OCPP asks for 16 to 20 bytes. Somebody has to type them, so no two of these look alike.
PASSWORD_LETTERS, PASSWORD_LENGTH = "abcdefghjkmnpqrstuvwxyz23456789", 20


class Parameter(TypedDict):
    name: str
    label: str


class Entry(TypedDict):
    profile: str
    type: str
    brand: str
    models: list[str]
    enable: str
    notes: str
    login: bool
    parameters: list[Parameter]  # those that must be given


class Look(Body):
    profile: Annotated[str, Field(description="One from the catalogue, or sunspec.")]
    address: Annotated[str, Field(description="A host, a full address, or a serial port.")]
    unit: Annotated[int, Field(ge=0, le=255)] | None = None
    username: str | None = None
    password: str | None = None
    parameters: dict[str, float] = {}  # noqa: RUF012


class Assistant(Body):
    address: str
    token: Annotated[str, Field(max_length=4096)]


class Charger(TypedDict):
    """What is to be typed into the charger, and the device to add."""

    host: str | None  # None if the box cannot tell its own address on the network
    port: int
    id: str
    password: str
    found: Found


@route("GET", "setup/catalogue")
async def catalogue() -> list[Entry]:
    """The shipped profiles, by brand."""
    from drivers.catalogue import shipped

    return [
        Entry(
            profile=each.profile,
            type=each.type,
            brand=each.brand,
            models=list(each.models),
            enable=each.enable,
            notes=each.notes,
            login=each.login,
            parameters=[
                Parameter(name=name, label=about["label"])
                for name, about in each.parameters.items()
                if "default" not in about
            ],
        )
        for each in await asyncio.to_thread(shipped)
    ]


@route("POST", "setup/catalogue/look")
async def look(box: RunningBox, body: Look) -> list[Found]:
    """Read a device once by its profile, and list all that it serves."""
    from agent.installer.catalogue import listing, served_by
    from agent.installer.discovery import as_url, discover

    _required(body, "address", *(key for key in ("username", "password") if getattr(body, key) is not None))
    with _as_refusal():
        if body.profile == SUNSPEC:
            units = () if body.unit is None else [body.unit]
            found, failures = await discover(False, None, as_url(body.address, "tcp"), units, {}, None)
            if failures:
                raise DriverError(failures[0])
        else:
            keys = body.model_dump(exclude_defaults=True, exclude={"profile", "address"})
            found = await served_by(await asyncio.to_thread(listing, body.profile), body.address, keys)
    return await asyncio.to_thread(_beside, box.config, found)


@route("POST", "setup/home-assistant")
async def assistant_candidates(box: RunningBox, body: Assistant) -> list[Found]:
    """List what a Home Assistant has that the box can read or steer."""
    from agent.installer.discovery import in_home_assistant
    from drivers.home_assistant.connection import TokenError

    _required(body, "address", "token")
    with _as_refusal():
        try:
            found = await in_home_assistant(body.address, body.token)
        except TokenError as error:
            raise SettingError("token", str(error)) from None
    return await asyncio.to_thread(_beside, box.config, found)


@route("POST", "setup/charger")
async def new_charger(box: RunningBox, request: web.Request) -> Charger:
    """Make up an id and a password for an OCPP charger. Nothing is stored."""
    others: list[Any] = [
        wire.settings
        for wires in box.config.wiring.values()
        for wire in wires
        if wire.settings.type == "ocpp"
    ]
    name = next(name for n in count(1) if (name := f"CP{n}") not in {each.id.upper() for each in others})
    password = "".join(secrets.choice(PASSWORD_LETTERS) for _ in range(PASSWORD_LENGTH))
    # Chargers share a port, but not one with TLS, whose files can be named only in the configuration itself.
    free = next(port for port in count(OCPP_PORT) if port not in {each.line()[1] for each in others})
    listen = next((each.listen for each in others if not each.cert_file), f"0.0.0.0:{free}")
    driver = {"type": "ocpp", "listen": listen, "id": name, "password": password}
    host: str | None
    host, port = host_and_port(listen)
    if host in ("0.0.0.0", "::"):
        # An IP address, as few chargers can look up a name that ends in .local.
        reached_at = request.get_extra_info("sockname")[0]
        host = None if is_loopback(reached_at) else reached_at
    (found,) = _beside(box.config, [Suggestion(f"OCPP charger {name}", "car", "ev", [driver])])
    host = f"[{host}]" if host and ":" in host else host
    return Charger(host=host, port=port, id=name, password=password, found=found)


def _required(body: Body, *keys: str) -> None:
    for key in keys:
        if not getattr(body, key).strip():
            raise refusal(key, "is missing")


@contextmanager
def _as_refusal() -> Iterator[None]:
    try:
        yield
    except SettingError as error:
        raise refusal("address" if error.key == "url" else error.key, str(error)) from None
    except BadInputError as error:  # it starts with the option of osb discover
        raise refusal("address", str(error).partition(": ")[2]) from None
    except DriverError as error:
        raise RefusedError("not_found", str(error), "address") from None


def _beside(config: Config, found: Sequence[Suggestion]) -> list[Found]:
    from agent.installer.newcomers import in_home

    return [as_found(*each) for each in in_home(config, found)]
