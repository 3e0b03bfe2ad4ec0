import pytest

STATUS, STRATEGY = "/api/v1/power/status", "/api/v1/power/active_strategy"


def sessy(bench, power, state_of_charge):
    """It counts discharge as positive, and its owner lets it trade on prices."""
    battery = {"power": power, "power_setpoint": 0, "state_of_charge": state_of_charge, "frequency": 50030}
    documents = {
        STATUS: {"status": "ok", "sessy": battery, "renewable_energy_phase1": {"power": 26}},
        STRATEGY: {"status": "ok", "strategy": "POWER_STRATEGY_ROI"},
    }
    return bench.http("sessy", documents, login=("ABCD1234", "EFGH5678"))


def strategy(name):
    return (STRATEGY, {"strategy": f"POWER_STRATEGY_{name}"})


def setpoint(watts):
    return ("/api/v1/power/setpoint", {"setpoint": watts})


@pytest.mark.parametrize(
    ("power", "charge", "power_w"), [(-2150, 0.850000023841858, 2150), (640, 0.85, -640)]
)
def test_readings(bench, power, charge, power_w):
    sessy(bench, power, charge)
    bench.run("battery").until("battery", power_w=power_w, soc=0.85)


def test_modes_and_release(bench):
    battery = sessy(bench, 0, 0.5)
    bench.run("battery")
    assert bench.writes_for("battery", mode=2) == [strategy("API"), setpoint(0)]
    assert bench.writes_for("battery", mode=3) == [setpoint(-5000)]
    battery.documents[STATUS]["sessy"]["power_setpoint"] = -5000
    assert bench.writes_for("battery", mode=2) == [setpoint(0)]
    assert bench.writes_for("battery", mode=1) == [strategy("NOM")]
    assert bench.writes_for("battery", release=True) == [strategy("ROI")]
