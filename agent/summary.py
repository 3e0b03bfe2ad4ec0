"""A configuration in plain words, for `osb check`."""

from agent.config import Config
from agent.proofs import Proofs
from common.addresses import is_loopback


def summarise(config: Config) -> str:
    home, place, prices = config.home, config.home.place, config.prices
    aggregator = "none; the box serves its household alone"
    if config.aggregator:
        aggregator = f"{config.aggregator.describe()}, topics under osb/v1/{home.id}/"
    lines = [
        f"Gateway     {home.id}, {place.zone.key}, at {place.latitude:g} N, {place.longitude:g} E",
        f"Aggregator  {aggregator}",
        f"Page        http://{config.web.listen}/",
        f"Tariff      {home.tariff.describe()}",
        "Prices      "
        f"{f'{prices.source}, zone {prices.zone}' if prices else 'from the aggregator, if it sends any'}",
        f"Weather     {config.weather.source if config.weather else 'from the aggregator, if it sends any'}",
        "Devices",
    ]
    width = max(map(len, home.devices), default=0)
    for name, device in home.devices.items():
        lines.append(f"  {name:{width}}  {device.describe()}")
        lines += [f"  {'':{width}}    {wire.settings.describe()}" for wire in config.wiring.get(name, ())]
    return "\n".join([*lines, *(f"Note: {note}" for note in _notes(config))])


def _notes(config: Config) -> list[str]:
    home, notes = config.home, []
    if unreached := [name for name in home.devices if name not in config.wiring]:
        notes.append(
            f"no driver for {', '.join(unreached)}. That will do for osb cosim, but not for osb run."
        )
    if all(device.kind != "grid_meter" for device in home.devices.values()):
        notes.append("there is no grid_meter, so no flexibility is offered.")
    if unproved := sorted(Proofs(config.wiring, {}).unproved):
        notes.append(f"until osb commission has passed for it, the box does not steer {', '.join(unproved)}.")
    if not home.participating:
        notes.append("the household has opted out, so no flexibility is offered.")
    if config.aggregator and (problem := config.aggregator.tls_problem()):
        notes.append(f"osb run will not start: aggregator.{problem[0]}: {problem[1]}")
    if not is_loopback(config.web.address[0]):
        notes.append("the page asks for a password on the network; osb code gives the code to set it with.")
    return notes
