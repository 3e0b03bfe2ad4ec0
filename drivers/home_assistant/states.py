"""Home Assistant's entities, kept up to date from the differences that it sends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from drivers.driver import DriverError


class EntityError(DriverError):
    """One entity cannot be used; the server is fine. The text never holds a reading."""


class AbsentError(EntityError):
    """The entity is there, but has no such value now."""


def domain_of(entity_id: str) -> str:
    return entity_id.partition(".")[0]


@dataclass(frozen=True)
class Entity:
    id: str
    state: str
    attributes: Mapping[str, Any]
    # The server's temperature unit when this was sent. Thermostats use it, and name none of their own.
    degrees: str

    @property
    def domain(self) -> str:
        return domain_of(self.id)


class States:
    def __init__(self, degrees: str) -> None:
        self.degrees = degrees
        self.entities: dict[str, Entity] = {}

    def apply(self, event: Mapping[str, Any]) -> None:
        """Takes in an event of `subscribe_entities`: what was added, changed and removed."""
        for name, whole in event.get("a", {}).items():
            self.entities[name] = Entity(name, str(whole["s"]), dict(whole.get("a", {})), self.degrees)
        for name, difference in event.get("c", {}).items():
            before, new = self.entities[name], difference.get("+", {})
            gone = difference.get("-", {}).get("a", ())
            kept = {key: value for key, value in before.attributes.items() if key not in gone}
            attributes = kept | new.get("a", {})
            self.entities[name] = Entity(name, str(new.get("s", before.state)), attributes, self.degrees)
        for name in event.get("r", ()):
            self.entities.pop(name, None)

    def available(self, entity_id: str) -> Entity:
        if (entity := self.entities.get(entity_id)) is None:
            raise EntityError(f"Home Assistant has no {entity_id}; see osb discover for the names")
        if entity.state == "unavailable":
            raise EntityError(f"{entity_id} is unavailable in Home Assistant; check the device there")
        return entity
