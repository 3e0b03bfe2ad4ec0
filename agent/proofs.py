"""Which devices have passed the installer's test. One whose driver asks for that is not steered before."""

from collections.abc import Mapping
from typing import Any, Literal

from agent.wiring import Wiring
from local_control.journal import Record

_KEY = "commissioned:"

Proof = Literal["needed", "passed", "optional"]


class Proofs:
    """The last result of each device, and what it has been proved with."""

    def __init__(self, wiring: Wiring, saved: Mapping[str, Any]) -> None:
        """`saved` is the store's `state` table."""
        writers = {name: wire for name, wires in wiring.items() for wire in wires if wire.role.commands}
        self._needs = {name: wire.settings.needs_proof() for name, wire in writers.items()}
        # Modes that work say nothing of a power, so the commands are part of what is proved.
        self._subjects = {
            name: [role.kind, settings.type, self._needs[name], *role.commands]
            for name, (role, settings) in writers.items()
        }
        self._stored = {name: saved.get(_KEY + name, {}) for name in writers}

    @property
    def devices(self) -> list[str]:
        """Those that take commands."""
        return list(self._subjects)

    @property
    def unproved(self) -> frozenset[str]:
        return frozenset(name for name in self._subjects if self.proof(name) == "needed")

    def proof(self, name: str) -> Proof:
        if self._stored[name].get("proved") == self._subjects[name]:
            return "passed"
        return "needed" if self._needs[name] else "optional"

    def result(self, name: str) -> dict[str, Any] | None:
        stored = self._stored[name]
        return stored.get("result") if stored.get("tried") == self._subjects[name] else None

    def add(self, name: str, result: dict[str, Any]) -> Record:
        """A test that could not tell leaves an earlier proof standing. One that found a fault ends it."""
        subject, proved = self._subjects[name], self._stored[name].get("proved")
        if result["passed"] or any(finding["weight"] == "fault" for finding in result["findings"]):
            proved = subject if result["passed"] else None
        self._stored[name] = {"proved": proved, "tried": subject, "result": result}
        return Record("state", _KEY + name, self._stored[name])
