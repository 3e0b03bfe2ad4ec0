"""Some libraries load others just because those are installed, which costs memory and time."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def hidden(package: str) -> Iterator[None]:
    """Imports inside it find that package missing, unless it is loaded already."""
    modules: dict[str, Any] = sys.modules
    hiding = package not in modules
    modules.setdefault(package, None)
    try:
        yield
    finally:
        if hiding:
            del modules[package]
