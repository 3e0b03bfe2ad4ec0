"""Numbers in 16-bit registers."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

from local_control.vocabulary import DeviceCommand, Value

Type: TypeAlias = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32"]
Table: TypeAlias = Literal["holding", "input"]
Words: TypeAlias = Mapping[int, int]  # by address

MOST_WORDS, PROTOCOLS_WORDS = 80, 125  # in one request; the first is the Eastron meters' limit
_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
_FORMATS |= {"int64": ">q", "uint64": ">Q"}
# What devices put in a register that they do not implement.
_ABSENT = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}
_ABSENT |= {"int64": -(2**63), "uint64": 2**64 - 1}


@dataclass(frozen=True)
class Register:
    address: int
    type: Type = "uint16"
    low_word_first: bool = False

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + struct.calcsize(_FORMATS[self.type]) // 2)

    def read(self, words: Words) -> float | None:
        return self.number(words, _ABSENT.get(self.type))

    def number(self, words: Words, absent: int | None = None) -> float | None:
        ordered = [words[address] for address in self.addresses][:: -1 if self.low_word_first else 1]
        (value,) = struct.unpack(_FORMATS[self.type], struct.pack(f">{len(ordered)}H", *ordered))
        return None if value == absent or not math.isfinite(value) else float(value)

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
    return joined((register.addresses for register in registers), widest_gap, MOST_WORDS)


def joined(ranges: Iterable[range], widest_gap: int, most_words: int) -> list[range]:
    """Each range lies whole in one request."""
    spans: list[range] = []
    for wanted in sorted(ranges, key=lambda span: span.start):
        if (
            spans
            and wanted.start - spans[-1].stop <= widest_gap
            and wanted.stop - spans[-1].start <= most_words
        ):
            spans[-1] = range(spans[-1].start, max(wanted.stop, spans[-1].stop))
        else:
            spans.append(wanted)
    return spans
