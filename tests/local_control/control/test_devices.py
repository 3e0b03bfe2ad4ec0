from itertools import groupby

from local_control.vocabulary import RELEASE, SLOT_S
from simulator.devices import Battery
from simulator.home import VirtualHome
from tests.support.bench import HOUR_S, START, Bench, home_without


def test_a_compressor_keeps_its_rests_whatever_is_asked():
    bench, running = Bench.learned(home_without("battery"), step_s=30), []
    for turn in range(48):
        bench.activate(bench.time, 300, **{("up", "down")[turn % 2]: 1.0})
        for _ in range(10):
            bench.step()
            running.append(bench.plant.heat_pump.running)
    lengths_s = [30 * len(list(run)) for _, run in groupby(running)][1:-1]
    assert len(lengths_s) >= 3
    assert min(lengths_s) >= 600


def test_a_hand_on_the_thermostat_wins_and_is_reported():
    bench = Bench.learned()
    start = bench.next_slot
    bench.activate(start, up=1.0)
    bench.run_until(start + 300)
    bench.plant.heat_pump.setpoint_c, touched = 24, bench.time
    bench.run(1.9 * HOUR_S)
    assert bench.commands_to("heat_pump", touched) == []
    assert bench.messages["report"][0].overridden
    bench.run(SLOT_S)
    assert bench.commands_to("heat_pump", touched)


def test_a_battery_below_its_floor_is_not_discharged():
    bench = Bench(plant=VirtualHome(START, battery=Battery(soc=0.05)))
    bench.step()
    bench.activate(bench.time, 300, up=1.0)
    bench.run(300)
    assert min(command["power_w"] for _, command in bench.commands_to("battery")) >= 0
    assert bench.failures == []


def test_a_battery_that_reports_slowly_does_not_swing():
    bench = Bench.learned(home_without("heat_pump", "hot_water"))
    bench.step_s = 1
    bench.garble = lambda readings: {
        k: v for k, v in readings.items() if k != "battery" or bench.time % 20 == 0
    }
    bench.activate(bench.time, 200, down=0.5)
    began = bench.time
    bench.run(100)
    powers_w = [command["power_w"] for _, command in bench.commands_to("battery", began + 1)]
    assert max(powers_w) - min(powers_w) < 300


def test_stopping_releases_every_device():
    assert Bench.learned().gateway.stop().commands == dict.fromkeys(
        ["heat_pump", "hot_water", "battery"], RELEASE
    )
