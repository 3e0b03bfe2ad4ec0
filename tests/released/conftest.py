import shutil
from pathlib import Path

import pytest


@pytest.fixture
def released(tmp_path):
    """A copy of the samples of format 1, since opening a store may write to it."""
    return shutil.copytree(Path(__file__).with_name("1"), tmp_path / "released")
