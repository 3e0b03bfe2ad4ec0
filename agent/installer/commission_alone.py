"""`osb commission`, which has the devices and the store to itself while no agent runs."""

import asyncio
import signal
from collections.abc import Callable

from agent.config import Config
from agent.devices import Devices
from agent.installer.commissioning import Commissioning, Result
from agent.proofs import Proofs
from agent.release import wiring_record
from agent.storage.store import Store
from common.clock import Clock
from common.errors import AgentError, BadInputError
from common.stopping import stop_signal
from common.toml_file import nearest
from local_control.journal import Journal, Record
from local_control.kinds.household import Household
from local_control.vocabulary import RELEASE

_STAGES = {
    "waiting": "Reading the devices. Leave kettles, ovens and other large loads alone until the end.",
    "resting": "Watching it at rest. A compressor first gets its shortest run or rest.",
    "stepping": "Making small steps.",
    "releasing": "Releasing it.",
}


def chosen(proofs: Proofs, name: str | None) -> str:
    names = proofs.devices
    if not names:
        raise BadInputError("no device of this home takes commands, so there is nothing to try")
    if name is None:
        if len(only := sorted(proofs.unproved) or names) == 1:
            return only[0]
        raise BadInputError(f"name the device to try: {', '.join(names)}")
    if same := [each for each in names if each == name] or [e for e in names if e.lower() == name.lower()]:
        return same[0]
    raise BadInputError(f"{name!r} is no device that takes commands; the nearest is {nearest(name, names)!r}")


async def commission(
    config: Config, store: Store, name: str | None, say: Callable[[str], None], clock: Clock
) -> tuple[str, Result, Proofs]:
    if not store.writable:
        raise AgentError(f"{store.path}: cannot be written, so a command could not be undone after a crash")
    household, journal, state = store.resume(
        lambda saved: (Household(config.home, journal := Journal(saved)), journal, saved["state"])
    )
    proofs = Proofs(config.wiring, state)
    name = chosen(proofs, name)
    devices, stop = Devices(config.wiring, state), stop_signal()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, stop.set)  # the terminal has gone

    async def keep(records: list[Record]) -> None:
        store.write(records)

    # With these two, osb release can finish what a kill has cut short.
    store.write([wiring_record(config)])
    devices.keep_with(keep, forgetful=store.damaged)
    devices.write(dict.fromkeys(proofs.devices, RELEASE))
    test = Commissioning(config, devices, name, clock)
    running, trying = asyncio.create_task(devices.run()), asyncio.create_task(test.run(stop.is_set))
    said = None
    while not trying.done():
        if said != (said := test.stage):
            say(_STAGES[said])
        await asyncio.wait([trying], timeout=0.2)
    running.cancel()
    await asyncio.wait([running])
    store.write(devices.take_records())
    if (result := trying.result()).passed:
        household.start_response(name, result.delay_s, result.gain, result.phases)
    store.write([proofs.add(name, result.model_dump(mode="json")), *journal.drain()])
    return name, result, proofs
