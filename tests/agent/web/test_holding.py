import asyncio
from types import SimpleNamespace

from agent.web.now import now
from agent.web.plan import plan
from local_control.gateway import Gateway
from local_control.vocabulary import SLOT_S
from tests.support.bench import HOUR_S, START, home_of, iso


def test_a_battery_that_takes_modes_is_said_to_keep_its_charge():
    gateway = Gateway(home_of(battery={"control": "mode"}))
    # After two hours it is dearer, but by less than charging from the grid would lose.
    prices = {"buy_eur_kwh": [1.0] * 2 + [1.09] * 46, "sell_eur_kwh": [0] * 48}
    inbox = [{"type": "prices", "id": "p", "start": iso(START), "step_s": HOUR_S, **prices}]
    for minute in range(18):  # the first quarter hour is left as it is
        given_w = 500 * (minute <= 15)
        readings = {"grid": {"power_w": 500 - given_w}, "battery": {"power_w": -given_w, "soc": 0.5}}
        gateway.step(START + 60 * minute, readings, inbox if minute == 0 else [])

    box = SimpleNamespace(runner=SimpleNamespace(gateway=gateway, connected=None, faults=[]), panel=None)
    assert asyncio.run(now(box))["doing"] == {"code": "keeping", "device": "battery"}
    held, used, *_ = asyncio.run(plan(box))["devices"][0]["runs"]
    assert (held["start"], held["reason"], used["reason"]) == (START + SLOT_S, "keeping", "own_use")
    assert held["end"] == used["start"] >= START + 2 * HOUR_S
