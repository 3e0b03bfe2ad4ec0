"""Random homes, commands and faults."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from local_control.vocabulary import RELEASE, SLOT_S
from simulator.devices import Car, Fridge, Lamp, Washer
from simulator.real_devices import BlownAirHeatPump, InverterHeatPump, LayeredTank, RealBattery, RealCar
from tests.support.bench import HOUR_S, START, Bench, home_of, plant_of

TABLES = {
    "battery": st.fixed_dictionaries(
        {"min_soc": st.floats(0.1, 0.4), "max_charge_w": st.integers(500, 3000)}
    ),
    "hot_water": st.fixed_dictionaries({"solid_state": st.booleans()}),
    "heat_pump": st.fixed_dictionaries(
        {"control": st.sampled_from(["setpoint", "switch", "power", "sg_ready"])}
    ),
    "solar": st.fixed_dictionaries({"curtailable": st.booleans()}),
    "car": st.sampled_from([0, 5000]).map(
        lambda w: {"kind": "ev", "capacity_wh": 50_000, "max_charge_w": 7400, "max_discharge_w": w}
    ),
    "fridge": st.just(
        {"kind": "fridge", "rated_w": 120, "comfort": {"min_c": 2, "preferred_c": 4, "max_c": 7}}
    ),
    "washer": st.just({"kind": "appliance", "rated_w": 1200, "duration_s": 4000}),
    "lamp": st.booleans().map(lambda dims: {"kind": "curtailable", "rated_w": 400, "dimmable": dims}),
}
EVENTS = st.tuples(
    st.sampled_from(
        ["up", "down", "droop", "cap", "export", "cancel", "prices", "restart", "silence", "nonsense", "junk"]
    ),
    st.floats(0, 1),
    st.sampled_from([0, 0, 70, 900]),
    st.sampled_from([1, 60, 240, 900]),
)


def happen(bench, kind, size, delay_s):
    window, offer = {"start": bench.time + delay_s, "end": bench.time + delay_s + 1000}, bench.offer.id
    victim = sorted(bench.home.devices)[int(size * (len(bench.home.devices) - 1))]
    if kind in ("up", "down"):
        return bench.send("activate", offer=offer, **window, **{kind: size})
    if kind == "droop":
        return bench.send("droop", offer=offer, capacity_w=1 + 900 * size, **window)
    if kind in ("cap", "export"):
        return bench.send(
            "cap", **window, **{"max_import_w" if kind == "cap" else "max_export_w": 4000 * size}
        )
    if kind == "cancel":
        return bench.send("cancel", target=f"c{int(5 * size)}")
    if kind == "prices":
        return bench.prices([size - 0.3, 0.6 - size, 0.2], [size - 0.4, 0.3, -0.1])
    if kind == "junk":
        return bench.send("activate", offer=offer, up=size, down=1.0)
    if kind == "restart":
        live = bench.gateway.services.orders
        bench.restart()
        assert bench.gateway.services.orders == live
    else:
        wrong = (
            {}
            if kind == "silence"
            else {"power_w": 1e12, "soc": float("nan"), "temperature_c": -127, "on": "x"}
        )
        bench.garble = lambda readings: readings | {victim: wrong}
    return None


def check_offer(offer):
    low, baseline, high = (np.array(series) for series in (offer.min_w, offer.baseline_w, offer.max_w))
    assert (low <= baseline).all()
    assert (baseline <= high).all()
    assert (np.array(offer.fast_up_w) <= baseline - low).all()
    assert (np.array(offer.fast_down_w) <= high - baseline).all()
    assert (np.array(offer.baseline_p10_w) <= baseline).all()
    assert (baseline <= offer.baseline_p90_w).all()
    assert (np.array(offer.energy_min_wh) <= offer.energy_max_wh).all()
    assert min(offer.droop_w + offer.fast_up_w + offer.up_eur_kwh + offer.down_eur_kwh) >= 0


def check_command(settings, command):
    assert command == RELEASE or command.keys() <= settings.commands().keys()
    power_w = command.get("power_w", 0)
    if settings.kind in ("battery", "ev"):
        assert -settings.max_discharge_w <= power_w <= settings.max_charge_w
        assert power_w == 0 or abs(power_w) >= getattr(settings, "min_charge_w", 0)
    else:
        assert power_w == 0 or 450 <= power_w <= 1800
    assert 18.5 <= command.get("setpoint_c", 21) <= 23.5
    assert 0 <= command.get("limit_w", 0) <= 4000
    assert 0 <= command.get("level", 0) <= 1


@settings(max_examples=30, suppress_health_check=list(HealthCheck))
@given(
    st.fixed_dictionaries({}, optional=TABLES),
    st.integers(0, 23),
    st.lists(EVENTS, min_size=4, max_size=10),
    st.sampled_from([None, InverterHeatPump, BlownAirHeatPump]),
)
def test_whatever_happens_the_promise_is_in_order_and_no_limit_is_broken(tables, hour, events, pump):
    home = home_of("living_room", **tables)
    others = {"car": Car(), "fridge": Fridge(), "washer": Washer(left_s=4000, plug_on=False), "lamp": Lamp()}
    if pump:
        others |= {
            "car": RealCar(),
            "battery": RealBattery(),
            "hot_water": LayeredTank(),
            "heat_pump": pump(),
        }
    bench = Bench(
        home, plant_of(home, START + hour * HOUR_S, **{n: others[n] for n in others if n in tables})
    )
    if pump and "heat_pump" in tables:
        habits = bench.device("heat_pump").memory.habits
        habits.ramps, habits.quickest_k = (2, 0) if pump is InverterHeatPump else (0, 3)
    bench.step()
    acks, served = [], set()
    for kind, size, delay_s, seconds in events:
        acks += filter(None, [happen(bench, kind, size, delay_s)])
        end = bench.time + seconds
        while bench.time < end:
            began, duty = bench.time, bench.gateway.services.duty(bench.time)
            bench.step(min(60, end - began))
            served |= {began // SLOT_S * SLOT_S} if duty.ids else set()
    bench.run(SLOT_S)

    assert bench.failures == []
    assert [ack.id for ack in bench.messages["ack"]] == [f"c{number}" for number in range(len(acks))]
    for offer in bench.messages["offer"]:
        check_offer(offer)
    for _, name, command in bench.commands:
        check_command(home.devices[name], command)
    reported = [report.start.timestamp() for report in bench.messages["report"]]
    assert len(reported) == len(set(reported))
    assert served <= set(reported)
    for report in bench.messages["report"]:
        for side in "up", "down":
            requested, delivered, missed = (
                getattr(e, side) for e in (report.requested_wh, report.delivered_wh, report.not_delivered_wh)
            )
            assert delivered + missed == pytest.approx(requested, abs=0.02)
