import pytest

from aggregator.market.feeder import Feeder


@pytest.fixture(scope="session")
def village():
    return Feeder.open()


@pytest.fixture(scope="session")
def european():
    return Feeder.open("ieee-european")
