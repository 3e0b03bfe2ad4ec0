"""Between a device's own MQTT payloads and our readings and commands."""

import json
import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, StrictBool, StrictInt, model_validator

from drivers.json_paths import as_number, at
from drivers.phases import directed
from local_control.vocabulary import Number, Settings, Value

FLAGS = ("on", "motion", "connected", "contact")
_WORDS = {"on": True, "true": True, "online": True, "1": True}
_WORDS |= {"off": False, "false": False, "offline": False, "0": False}


def _one_topic(topic: str) -> str:
    if not 0 < len(topic) <= 256 or set(topic) & set("+#") or not topic.isprintable():
        raise ValueError("must be one topic of at most 256 characters, with no + or #")
    return topic


Topic = Annotated[str, AfterValidator(_one_topic)]


def flag(word: object) -> bool | None:
    return _WORDS.get(str(word).strip().lower())


class _Placed(Settings):
    topic: Topic | None = None
    path: str = ""  # keys and list positions joined by dots; empty for the whole payload
    scale: Number = 1

    @model_validator(mode="before")
    @classmethod
    def _just_a_path(cls, given: object) -> object:
        return {"path": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self


class Source(_Placed):
    """Where a reading is. Ours is the device's times `scale`."""

    sign_from: str | None = None  # for a current with no sign: the path of its power, in the same message

    def read(self, name: str, payload: Any) -> Value | None:
        if name in FLAGS:
            return flag(at(self.path, payload))
        value = as_number(at(self.path, payload))
        if value is not None and self.sign_from is not None:
            power = as_number(at(self.sign_from, payload))
            value = None if power is None or math.isnan(power) else directed(value, power)
        return None if value is None else value * self.scale


class Destination(_Placed):
    """Where a command goes. The device's value is ours over `scale`."""

    on: StrictBool | StrictInt | str = True
    off: StrictBool | StrictInt | str = False

    def payload(self, value: Value) -> str:
        written: Any
        if isinstance(value, bool):
            written = self.on if value else self.off
        else:
            written = round(value / self.scale, 4)
            written = int(written) if written == int(written) else written
        for key in reversed(self.path.split(".") if self.path else []):
            written = {key: written}
        return written if isinstance(written, str) else json.dumps(written)


class Release(Settings):
    """The message that gives a device its own control back."""

    topic: Topic | None = None
    payload: str
