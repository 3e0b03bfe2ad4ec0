import pytest

from tests.support import pool


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.cluster)])
def database(request, monkeypatch):
    """Runs a test on each. It gives PostgreSQL's address, or None, and every `PaperPool` uses it."""
    url = request.getfixturevalue("postgres").url if request.param == "postgresql" else None
    monkeypatch.setattr(pool.PaperPool, "database", url)
    return url
