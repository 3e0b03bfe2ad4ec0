"""Talks an installer through pairing and unpairing."""

import asyncio
import sys

import click
from zwave_js_server.model.controller import Controller

from agent.installer.discovery import from_options
from agent.installer.suggestion import as_toml
from agent.installer.zwave_nodes import suggestions_for
from common.errors import BadInputError
from drivers.zwave.driver import ZwaveSettings
from drivers.zwave.network import with_controller
from drivers.zwave.pairing import exclude, include, is_pin

PIN_IS = "the first five digits of the key (DSK) on the device's label"


async def pair(url: str, pin: str | None, patience_s: float) -> str:
    from_options(ZwaveSettings, "zwave", url=url, node=1)
    if pin is not None and not is_pin(pin):
        raise BadInputError(f"--pin: must be {PIN_IS}")

    async def pin_for(key: str) -> str:
        answer = pin or ""
        while not is_pin(answer):
            click.echo(f"Its key is _____{key}. Type {PIN_IS}: ", nl=False, err=True)
            if not (line := await asyncio.to_thread(sys.stdin.readline)):
                raise BadInputError("this device needs its PIN; run osb unpair, then osb pair --pin NNNNN")
            answer = line.strip()
        return answer

    async def join(controller: Controller) -> str:
        click.echo("Press the device's pairing button now.", err=True)
        return as_toml(suggestions_for(await include(controller, pin_for, patience_s), url))

    return await with_controller(url, join)


async def unpair(url: str, patience_s: float) -> str:
    from_options(ZwaveSettings, "zwave", url=url, node=1)

    async def leave(controller: Controller) -> str:
        click.echo("Press the device's pairing button now.", err=True)
        if number := await exclude(controller, patience_s):
            return f"Node {number} has left. Take it out of the configuration."
        return "The controller has stopped unpairing. A device from another network can now be paired."

    return await with_controller(url, leave)
