import pytest

from local_control.vocabulary import SLOT_S
from tests.support.bench import HOUR_S, Bench, home_of, home_without, plant_of


def set_clock(bench, seconds):
    bench.plant.time += seconds


def test_a_boot_with_the_clock_behind_offers_nothing_until_it_is_set_and_loses_no_command():
    bench = Bench.learned()
    start = bench.next_slot + SLOT_S
    ack = bench.activate(start, up=0.5)
    bench.restart(cleanly=True)
    set_clock(bench, -3 * HOUR_S)
    offers, began = len(bench.messages["offer"]), len(bench.commands)
    bench.run(1200)
    assert len(bench.messages["offer"]) == offers
    assert bench.faults[0].startswith("the clock is behind")
    assert bench.activate(bench.time, up=1.0).reason == "the gateway's clock is not set"
    assert len(bench.commands) > began

    set_clock(bench, 3 * HOUR_S)
    bench.step()
    assert (bench.offer.issued.timestamp(), bench.faults) == (bench.time, [])
    bench.run_until(start + SLOT_S)
    (report,) = bench.messages["report"]
    assert report.commands == [ack.id]
    assert report.delivered_wh.up > 0.9 * report.requested_wh.up


def test_a_system_that_says_its_clock_is_not_set_offers_nothing():
    bench = Bench(home := home_of("battery"), plant_of(home))
    for synchronised, offers in (False, 0), (True, 1):
        bench.gateway.clock.hear(60, synchronised)
        bench.step()
        assert len(bench.messages["offer"]) == offers


def test_a_clock_that_is_set_back_reports_no_slot_twice_and_goes_on_offering():
    bench = Bench.learned()
    bench.activate(bench.time, 4 * SLOT_S, down=0.3)
    bench.run(2 * SLOT_S + 60)
    set_clock(bench, -2 * SLOT_S)
    bench.run(5 * SLOT_S)
    starts = [report.start for report in bench.messages["report"]]
    assert len(starts) == len(set(starts)) == 4
    assert bench.time - bench.offer.issued.timestamp() < SLOT_S


@pytest.mark.parametrize("seconds", [3 * HOUR_S, -3 * HOUR_S])
def test_a_step_of_the_clock_neither_ends_nor_prolongs_a_rest_or_a_hand(seconds):
    bench = Bench.learned(home_without("battery"))
    pump, tank = bench.device("heat_pump"), bench.device("hot_water")
    while not pump.power_range(60).switch.locked or bench.time - pump.memory.switched_at > 120:
        bench.step()
    bench.plant.hot_water.plug_on ^= True
    bench.step()
    set_clock(bench, seconds)
    bench.run(180)
    assert pump.power_range(60).switch.locked
    assert tank.overridden
    bench.run(2 * HOUR_S)
    assert not tank.overridden


def test_after_a_day_with_no_word_from_the_aggregator_its_old_commands_are_rejected():
    bench = Bench(home := home_of("battery"), plant_of(home), step_s=900)
    bench.step()
    offer, start = bench.offer, bench.time
    bench.activate(start, up=0.3)
    bench.run(24 * HOUR_S)
    late = bench.send("activate", offer=offer.id, start=start + HOUR_S, end=start + 2 * HOUR_S, down=1.0)
    assert (late.reason, len(bench.messages["report"])) == ("end: has already passed", 1)
    assert bench.gateway.target.services == ()
    assert bench.commands_to("battery", start + 12 * HOUR_S)
