"""A reading, or a value to write, as it follows from registers and settings."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Self, TypeAlias

from pydantic import Field, PlainValidator, StrictBool, field_validator, model_validator

from local_control.vocabulary import Number, Settings

MOST_DEPTH = 4

# By name. None is a register that has no value.
Values: TypeAlias = Mapping[str, float | str | None]


def _name_or_number(given: object) -> float | str:
    if isinstance(given, str):
        return given.strip()
    if isinstance(given, bool) or not isinstance(given, int | float) or not abs(given) < 1e30:
        raise ValueError("must be a name or a number")
    return float(given)


def _as_number(text: str) -> float | None:
    for parse in float, lambda text: int(text, 0):
        try:
            return float(parse(text))
        except (ValueError, OverflowError):
            continue
    return None


class Amount(Settings):
    """The keys apply in the order in which they stand here."""

    of: Annotated[float | str, PlainValidator(_name_or_number)] | None = None
    sum: Annotated[tuple["Amount", ...], Field(max_length=16)] = ()
    product: Annotated[tuple["Amount", ...], Field(max_length=16)] = ()
    bit: Annotated[int, Field(strict=True, ge=0, le=31)] | None = None
    map: Annotated[dict[str, Number], Field(max_length=64)] = {}  # noqa: RUF012
    if_absent: Number | None = None
    magnitude: StrictBool = False
    sign_from: "Amount | None" = None
    negative_if: "Amount | None" = None
    percent_of: "Amount | None" = None
    scale: Number = 1
    min: "Amount | None" = None
    max: "Amount | None" = None

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, given: object) -> object:
        if isinstance(given, list):
            raise ValueError("must be a number, a name or a table; to add, write { sum = [...] }")
        return given if isinstance(given, Mapping | Amount) else {"of": _name_or_number(given)}

    @field_validator("map")
    @classmethod
    def _one_spelling(cls, given: dict[str, float]) -> dict[str, float]:
        entries = {_entry(key): number for key, number in given.items()}
        if len(entries) < len(given):
            raise ValueError("has one value twice")
        return entries

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if (self.of is not None) + bool(self.sum) + bool(self.product) != 1:
            raise ValueError("must have exactly one of the keys of, sum and product")
        if self.sign_from and self.negative_if:
            raise ValueError("takes its sign from sign_from or from negative_if, not both")
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        if self.depth > MOST_DEPTH:
            raise ValueError(f"is nested deeper than {MOST_DEPTH} amounts")
        return self

    @property
    def name(self) -> str | None:
        return self.of.lower() if isinstance(self.of, str) else None

    @property
    def depth(self) -> int:
        return 1 + max((each.depth for each in self._inner()), default=0)

    def parts(self) -> Iterator["Amount"]:
        """Itself, and every amount in it."""
        yield self
        for each in self._inner():
            yield from each.parts()

    def names(self) -> set[str]:
        return {part.name for part in self.parts() if part.name is not None}

    def value(self, values: Values) -> float | None:
        """None if any part of it is absent."""
        number = self._start(values)
        if (number := self.if_absent if number is None else number) is None:
            return None
        others = self.sign_from, self.negative_if, self.percent_of, self.min, self.max
        sign, negative, whole, least, most = known = [e.value(values) if e else None for e in others]
        if whole == 0 or any(each and value is None for each, value in zip(others, known, strict=True)):
            return None
        if self.magnitude or self.sign_from or self.negative_if:
            number = -abs(number) if negative or (sign or 0) < 0 else abs(number)
        number = (100 * number / whole if whole else number) * self.scale
        number = number if least is None else max(number, least)
        number = number if most is None else min(number, most)
        return number + 0.0 if math.isfinite(number) else None  # no -0.0

    def _inner(self) -> list["Amount"]:
        others = self.sign_from, self.negative_if, self.percent_of, self.min, self.max
        return [*self.sum, *self.product, *filter(None, others)]

    def _start(self, values: Values) -> float | None:
        start = self.of if self.name is None else values.get(self.name)
        if terms := [each.value(values) for each in self.sum or self.product]:
            known = [term for term in terms if term is not None]
            start = None if len(known) < len(terms) else sum(known) if self.sum else math.prod(known)
        if self.bit is not None and isinstance(start, int | float):
            start = round(start) >> self.bit & 1 if math.isfinite(start) else None
        if self.map and start is not None:
            return self.map.get(_entry(str(start)))
        return None if isinstance(start, str) else start


def _entry(key: str) -> str:
    """A key of a map: 10, 10.0 and 0x0A are the same, and so are texts in any letter case."""
    number = _as_number(key)
    return key.strip().lower() if number is None else repr(round(number, 6) + 0.0)
