"""The Pi's own buses, and blocking calls to them. The hardware libraries' errors end here."""

import asyncio
import io
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import redirect_stdout, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, TypeVar

from pydantic import Field

from drivers.driver import DriverError

I2C_FILE, GPIO_FILE = Path("/dev/i2c-1"), Path("/dev/gpiochip0")
HUNG_AFTER_S = 10.0
NO_PI = "this machine is no Raspberry Pi, so it has no pins or I2C bus; use another driver here"

Pin = Annotated[int, Field(ge=2, le=27)]  # as Broadcom numbers them
T = TypeVar("T")

_calls: dict[str, Future[Any]] = {}
_importing = threading.Lock()


async def blocking(line: str, call: Callable[[], T], advice: str) -> T:
    """Runs the call on a thread of its own, one at a time on each line. One that hangs is left behind."""
    try:
        async with asyncio.timeout(HUNG_AFTER_S):
            while (before := _calls.get(line)) and not before.done():
                await asyncio.wait([asyncio.wrap_future(before)])
            _calls[line] = future = Future[T | DriverError]()
            future.set_running_or_notify_cancel()
            threading.Thread(target=lambda: future.set_result(_tried(call, advice)), daemon=True).start()
            result = await asyncio.wrap_future(future)
    except TimeoutError:
        raise DriverError(f"{line} hangs; {advice}, then cut the box's power for a moment") from None
    if isinstance(result, DriverError):
        raise result
    return result


def _tried(call: Callable[[], T], advice: str) -> T | DriverError:
    try:
        return call()
    except DriverError as error:
        return error
    except PermissionError:
        return DriverError("may not use the pins; add this user to the groups gpio and i2c")
    except ImportError as error:
        return DriverError(f"a library for the Pi is missing ({error.name}); install osb-agent[pi]")
    except Exception as error:  # These libraries raise RuntimeError, ValueError, OSError and more.
        return DriverError(f"{str(error).rstrip('. ')}; {advice}")


@cache
def library(name: str) -> ModuleType:
    """Call it from `blocking` only: on the main thread, Blinka would take over SIGTERM."""
    os.environ.setdefault("BLINKA_SKIP_DEPENDENCY_CHECK", "1")
    # Blinka prints its warnings, which would spoil JSON on standard output.
    with _importing, warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        return import_module(name)


@cache
def board() -> ModuleType:
    with suppress(NotImplementedError):
        if hasattr(pins := library("board"), "D4"):
            return pins
    raise DriverError(NO_PI)


@cache
def i2c() -> Any:
    try:
        return board().I2C()
    except (FileNotFoundError, ValueError):
        raise DriverError("the I2C bus is off; put dtparam=i2c_arm=on in config.txt, and reboot") from None


def gpio(make: Callable[[ModuleType], T]) -> T:
    with _importing, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import gpiozero

        try:
            return make(gpiozero)
        except gpiozero.BadPinFactory:
            if not Path("/proc/device-tree/model").exists():
                raise DriverError(NO_PI) from None
            raise DriverError("cannot use the pins; install osb-agent[pi], and join the group gpio") from None
