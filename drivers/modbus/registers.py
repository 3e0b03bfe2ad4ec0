"""Numbers in 16-bit registers."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

from local_control.vocabulary import DeviceCommand, Value

Type: TypeAlias = Literal["int16", "uint16", "int32", "uint32", "float32"]
Table: TypeAlias = Literal["holding", "input"]
Words: TypeAlias = Mapping[int, int]  # by address

MOST_WORDS = 80  # in one request: the Eastron meters' limit, under the protocol's 125
_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
# What devices put in a register that they do not implement.
_ABSENT = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}


@dataclass(frozen=True)
class Register:
    address: int
    type: Type = "uint16"
    low_word_first: bool = False

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + struct.calcsize(_FORMATS[self.type]) // 2)

    def read(self, words: Words) -> float | None:
        ordered = [words[address] for address in self.addresses][:: -1 if self.low_word_first else 1]
        (value,) = struct.unpack(_FORMATS[self.type], struct.pack(f">{len(ordered)}H", *ordered))
        return None if value == _ABSENT.get(self.type) or not math.isfinite(value) else float(value)

    def words(self, value: float) -> list[int]:
        """Raises `ValueError` if the value does not fit."""
        try:
            packed = struct.pack(_FORMATS[self.type], value if self.type == "float32" else round(value))
        except (struct.error, OverflowError):
            raise ValueError(
                f"the value does not fit register {self.address}, which is {self.type}"
            ) from None
        return list(struct.unpack(f">{len(packed) // 2}H", packed))[:: -1 if self.low_word_first else 1]


class Write(NamedTuple):
    register: Register
    value: float
    neutral: float | None = None  # what a release writes if the value from before cannot be read
    optional: bool = False  # the device may refuse it
    again: bool = False  # it makes the writes before it take effect, so it follows any change of theirs


class Layout(Protocol):
    """Where one device keeps its readings and takes its commands."""

    @property
    def table(self) -> Table: ...

    @property
    def spans(self) -> Sequence[range]: ...

    @property
    def repeat_s(self) -> float | None:
        """How often a command must be written again to stay in force."""

    def readings(self, words: Words) -> dict[str, Value]: ...

    def writes(self, command: DeviceCommand) -> list[Write]: ...


def batched(registers: Iterable[Register], widest_gap: int) -> list[range]:
    """The fewest requests that cover the registers."""
    spans: list[range] = []
    for wanted in sorted((register.addresses for register in registers), key=lambda span: span.start):
        if (
            spans
            and wanted.start - spans[-1].stop <= widest_gap
            and wanted.stop - spans[-1].start <= MOST_WORDS
        ):
            spans[-1] = range(spans[-1].start, max(wanted.stop, spans[-1].stop))
        else:
            spans.append(wanted)
    return spans
