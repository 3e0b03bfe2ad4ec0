"""What the markets' files have in common, and how one becomes a checked model."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Protocol, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from common.errors import BadInputError
from common.json_file import Place, place_of, read_keyed

MAX_BYTES = 16 * 1024 * 1024
MAX_SLOTS = 400

M = TypeVar("M", bound=BaseModel)


def _printable(text: str) -> str:
    if odd := next((letter for letter in text if not letter.isprintable()), None):
        raise ValueError(f"must hold no control character or odd space, and has U+{ord(odd):04X}")
    return text


def _digits(value: object) -> object:
    """Programs number their bids. Fractions stay faults, since 1.1 and 1.10 would be one name."""
    return str(value) if type(value) is int else value


Name = Annotated[
    str,
    Field(strict=True, min_length=1, max_length=128),
    BeforeValidator(_digits),
    AfterValidator(_printable),
]
Watts = Annotated[float, Field(strict=True, ge=-1e11, le=1e11)]
Room = Annotated[float, Field(strict=True, ge=0, le=1e11)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
Step = Annotated[float, Field(strict=True, ge=60, le=86_400)]
Profile = Annotated[list[Watts], Field(min_length=1, max_length=MAX_SLOTS)]


class Document(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")


class PlacedError(ValueError):
    """Raised by a model's validator, to point at something inside the model."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(f"{place_of(place)}: {cause}")
        self.place, self.cause = place, cause


class _Named(Protocol):
    @property
    def id(self) -> str: ...


def check_ids(**lists: Sequence[_Named]) -> None:
    first: dict[str, Place] = {}
    for key, entries in lists.items():
        for index, entry in enumerate(entries):
            if (place := first.setdefault(entry.id, (key, index))) != (key, index):
                raise PlacedError((key, index, "id"), f"{entry.id!r} is also the id of {place_of(place)}")


def check_lengths(series: Sequence[tuple[Place, Sequence[object] | None]]) -> None:
    given = [(place, len(values)) for place, values in series if values is not None]
    for place, length in given:
        if length != given[0][1]:
            raise PlacedError(place, f"has {length} slots, and {place_of(given[0][0])} has {given[0][1]}")


def read_document(path: Path, shape: type[M]) -> M:
    try:
        return shape.model_validate(read_keyed(path, MAX_BYTES))
    except ValidationError as invalid:
        # A misspelt key is also a missing one; the misspelling is the cause.
        errors = invalid.errors(include_url=False)
        place, cause = _explained(shape, min(errors, key=lambda error: error["type"] != "extra_forbidden"))
    raise BadInputError(": ".join(filter(None, [str(path), place_of(place), cause])))


def _explained(shape: type[BaseModel], error: Any) -> tuple[Place, str]:
    place, kind, context = error["loc"], error["type"], error.get("ctx", {})
    if isinstance(inner := context.get("error"), PlacedError):
        return place + inner.place, inner.cause
    if kind == "extra_forbidden":
        known = _keys_at(shape, place[:-1])
        if near := get_close_matches(place[-1][:100], known, 1):
            return place, f"unknown key; the nearest known one is {near[0]!r}"
        return place, f"unknown key; the known ones are {', '.join(known)}"
    if kind == "too_long":
        return place, f"has more than the limit of {context['max_length']} entries"
    if kind == "value_error":
        return place, str(inner)
    plain = {
        "missing": "is missing",
        "too_short": "must not be empty",
        "model_type": "must be an object in curly brackets",
        "list_type": "must be a list in square brackets, even if it has only one entry",
    }
    if kind == "list_type" and place[-1] in ("power_w", "spare_w", "baseline_w"):
        return place, "must be a list in square brackets, with a number for each slot"
    cause = error["msg"].replace("Input should", "must").replace("String should", "must")
    return place, plain.get(kind) or f"{cause}, not {error['input']!r:.60}"


def _keys_at(shape: Any, place: Place) -> list[str]:
    for key in place:
        if isinstance(key, str):
            annotation = shape.model_fields[key].annotation
            shape = next(iter(get_args(annotation)), annotation)  # the model in a list, or before `| None`
    return list(shape.model_fields)
