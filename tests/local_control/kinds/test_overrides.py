import numpy as np

from local_control.kinds.overrides import Hold, UserOverrides
from local_control.vocabulary import SLOT_S
from tests.support.bench import DAY_S, HOUR_S, Bench, home_without


def test_warmer_now_starts_the_heat_pump_in_the_next_step_and_lapses():
    bench = Bench.learned(home_without("battery"))
    pump = bench.device("heat_pump")
    while pump.power_range(60).switch.locked or pump.memory.on:
        bench.step()
    bench.gateway.wish(UserOverrides(holds={"heat_pump": Hold(celsius=24, until=bench.time + HOUR_S)}))
    assert bench.step(0).commands["heat_pump"]["setpoint_c"] >= bench.plant.heat_pump.air_c + 0.8
    bench.run(HOUR_S - 60)
    assert bench.power_w("heat_pump")[-59:].all()
    bench.run(SLOT_S + 60)
    assert (pump.floor, pump.ceiling) == (19.5, 22.5)
    assert bench.plant.heat_pump.setpoint_c <= 23.5


def test_while_away_room_and_tank_are_let_go_and_both_are_ready_for_the_return():
    bench = Bench.learned(home_without("battery"))
    bench.prices([0.3], [0.3])
    usual_wh = sum(bench.planned_w(name)[:48].sum() for name in ("heat_pump", "hot_water"))
    bench.gateway.wish(UserOverrides(away_until=bench.time + DAY_S))
    bench.step()
    courses = bench.gateway.plan.courses
    assert sum(bench.planned_w(name)[:48].sum() for name in ("heat_pump", "hot_water")) < 0.2 * usual_wh
    assert np.min(courses["heat_pump"][:96]) < 18.5
    assert (courses["heat_pump"][96] >= 19.4, courses["hot_water"][96] >= 45) == (True, True)


def test_leaving_the_programme_ends_what_was_accepted_and_reports_it_as_overridden():
    bench = Bench.learned()
    bench.activate(start := bench.next_slot, up=1.0)
    bench.gateway.wish(UserOverrides(left_programme=True))
    bench.run_until(start + SLOT_S)
    (report,) = bench.messages["report"]
    assert report.overridden
    assert report.delivered_wh.up < 0.5 * report.requested_wh.up
    assert bench.offer.min_w == bench.offer.max_w
    assert bench.activate(bench.time, up=1.0).reason == "the household has opted out"


def test_a_setting_that_no_longer_fits_its_device_is_passed_over():
    home = home_without()
    overrides = UserOverrides(
        settings={"battery": {"comfort": {}}, "gone": {"hours": None}, "hot_water": {"hours": "22:00-07:00"}}
    )
    devices = overrides.over(home).devices
    assert (devices["battery"], devices["hot_water"].hours) == (home.devices["battery"], ("22:00-07:00",))
