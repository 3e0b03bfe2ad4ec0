import pytest

from tests.support.profiles import Bench


@pytest.fixture
def bench(tmp_path, run_drivers, cleanup, monkeypatch):
    return Bench(tmp_path, run_drivers, cleanup, monkeypatch)
