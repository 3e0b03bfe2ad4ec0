"""What the agent asks of a driver."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Collection, Coroutine, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from pydantic import BaseModel

from drivers.part import Part, PartSettings, Role

M = TypeVar("M", bound=BaseModel)


class DriverError(Exception):
    """A device or line is out of order. The text says what to do; it reaches the aggregator too."""


class Files(Protocol):
    """The files beside a configuration."""

    @property
    def folder(self) -> Path: ...

    def read(self, path: Path, shape: type[M]) -> M: ...


class DriverSettings(PartSettings, ABC):
    """A type of driver: its keys in the configuration, and the code that serves its devices."""

    @abstractmethod
    def describe(self) -> str:
        """What was understood, in the words of `osb check`."""

    @abstractmethod
    def line(self) -> Hashable:
        """What it is connected by. Devices on the same line are served together."""

    @classmethod
    @abstractmethod
    async def serve(cls, parts: Sequence[Part[Any]]) -> None:
        """Serves the devices of one line until that fails. It is called again after a pause."""

    def takes(self, commands: Collection[str]) -> bool:
        """Whether it can write these."""
        return False

    def lacks_for_commands(self) -> str | None:
        """A key that would let it write."""
        return None

    def advice_for_commands(self) -> str | None:
        """What to change, if it could write other commands than those that the device is set to take."""
        return None

    def for_kind(self, kind: str) -> Self:
        """As it serves a device of that kind, once it is `prepared`. May raise `SettingError`."""
        return self

    def prepared(self, files: Files, to_run: bool) -> Self:
        """With the files that it names found and read. May raise `SettingError`."""
        return self

    def implies(self, role: Role) -> Mapping[str, object]:
        """What it knows of the device's own settings. They stand unless the configuration gives others."""
        return {}

    def needs_proof(self) -> str | None:
        """If it may steer only after `osb commission`: a digest of all that the proof is about."""
        return None

    def device_files(self) -> Sequence[Path]:
        """What it opens under /dev."""
        return ()

    def pins_used(self) -> Sequence[int]:
        return ()


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Runs the jobs. The first failure ends them all, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
