"""What a passed prequalification has shown, and reading that from `osb prequalify pool --json`."""

from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import ConfigDict, Field, ValidationError

from common.errors import BadInputError
from common.json_file import place_of, read_keyed
from local_control.vocabulary import ANY_CASE, Number, Settings

VERSION = version("osb-agent")
MAX_BYTES = 262_144
SOURCE = "what osb prequalify pool --json prints"

Product = Literal["afrr", "activation"]
Power = Annotated[Number, Field(ge=0, le=1e10)]
Seconds = Annotated[Number, Field(gt=0, le=86_400)]


class Result(NamedTuple):
    product: str
    up_w: float
    down_w: float
    rise_s: float  # the slowest response to a step
    duration_s: float  # for which the power was held
    version: str = VERSION  # of the aggregator that was tested
    virtual_homes: int | None = None  # None for a grid operator's test of the real ones


class _Part(Settings):
    model_config = ConfigDict(extra="ignore")


class _Held(_Part):
    up_w: Power
    down_w: Power
    duration_s: Seconds


class _Spread(_Part):
    worst: Seconds | None


class _Cell(_Part):
    passed: bool
    response_s: _Spread


class _Figures(_Part):
    product: Annotated[Product, ANY_CASE]
    passed: bool
    cells: Annotated[list[_Cell], Field(min_length=1)]
    homes: Annotated[int, Field(ge=1)]
    version: Annotated[str, Field(pattern=r"^[\w.+!-]{1,40}$")]
    held: _Held


def read_result(path: Path) -> Result:
    figures = _figures(path)
    for number, cell in enumerate(figures.cells):
        if not cell.passed or cell.response_s.worst is None:
            raise BadInputError(
                f"{path}: cells[{number}]: the pool failed in this condition; only a pass can be recorded"
            )
    if not figures.passed:
        raise BadInputError(f"{path}: passed: the pool failed; only a pass can be recorded")
    if not ((held := figures.held).up_w or held.down_w):
        raise BadInputError(f"{path}: held: the pool kept up no power in either direction")
    rise_s = max(cell.response_s.worst or 0 for cell in figures.cells)
    return Result(
        figures.product, held.up_w, held.down_w, rise_s, held.duration_s, figures.version, figures.homes
    )


def _figures(path: Path) -> _Figures:
    content = read_keyed(path, MAX_BYTES)
    if not isinstance(content, dict) or "product" not in content:
        raise BadInputError(f"{path}: names no product, so it is a file of another kind; give {SOURCE}")
    try:
        return _Figures.model_validate(content)
    except ValidationError as invalid:
        first = invalid.errors()[0]
    causes = {"missing": f"is missing; give {SOURCE} in this release", "model_type": "must be an object"}
    cause = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    raise BadInputError(f"{path}: {place_of(first['loc'])}: {causes.get(first['type'], cause)}")
