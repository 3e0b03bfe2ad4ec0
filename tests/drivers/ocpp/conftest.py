import pytest

from drivers.ocpp import link, station, steering
from tests.support.ocpp import V16, V201, Chargers
from tests.support.processes import free_port


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    for name, seconds in {"TICK_S": 0.05, "RAISE_AFTER_S": 0, "OWN_START_S": 0.2, "RETRY_S": 0.2}.items():
        monkeypatch.setattr(steering, name, seconds)
    monkeypatch.setattr(station, "FIRST_READINGS_S", 0.2)
    monkeypatch.setattr(link, "FRAMES_PER_S", 10_000)


@pytest.fixture(scope="session")
def chargers():
    chargers = Chargers()
    yield chargers
    chargers.close()


@pytest.fixture
def add_charger(chargers):
    """Whatever the test is about, the box must have sent nothing that the schemas forbid."""
    added, port = [], free_port()

    def add(name="CP1", **options):
        added.append(chargers.add(port, name, **({"meter_every_s": 0.04} | options)))
        return added[-1]

    yield add
    breaches = [breach for charger in added for breach in charger.breaches]
    for charger in added:
        charger.close()
    assert breaches == []


@pytest.fixture(params=[V16, V201])
def versions(request):
    return [request.param]
