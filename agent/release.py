"""Hands every device back after an agent that could not, from what it left in the store."""

import asyncio
from contextlib import closing, suppress
from pathlib import Path

from agent.config import Config, load_config
from agent.devices import Devices
from agent.proofs import Proofs
from agent.storage.reader import StoreError
from agent.storage.store import Store
from common.errors import AgentError, BadInputError
from local_control.journal import Record

KEY = "configuration"


def wiring_record(config: Config) -> Record:
    """The file may be changed, or broken, while devices are held."""
    return Record("state", KEY, {"folder": str(config.folder), "text": config.text})


async def release(folder: Path, file: Path | None, patience_s: float) -> list[str]:
    """Names the devices that were handed back. May raise `InUseError`."""
    with closing(Store(folder, briefly=True)) as store:
        state = {}
        with suppress(StoreError):
            state = dict(store.rows("state"))
        config = None
        if (stored := state.get(KEY)) and (store.writable or not file):
            with suppress(BadInputError):
                config = load_config(Path(stored["folder"], "home.toml"), text=stored["text"])
        if config is None and file:
            config = load_config(file)
        if config is None:
            raise BadInputError(f"{folder}: does not say how the devices are reached; give --config FILE")
        devices = Devices(config.wiring, state)
        for part in devices.parts:
            part.forgetful = store.damaged or not store.writable or KEY not in state
        if not store.damaged:
            devices.never_took(Proofs(config.wiring, state).unproved)
        running = asyncio.create_task(devices.run())
        unreached = await devices.release(patience_s)
        faults = devices.faults()
        running.cancel()
        await asyncio.wait([running])
        with suppress(StoreError):
            store.write(devices.take_records())
    if unreached:
        raise AgentError("; ".join([f"could not release {', '.join(unreached)}", *faults]))
    return [part.role.device for part in devices.parts if part.role.commands]
