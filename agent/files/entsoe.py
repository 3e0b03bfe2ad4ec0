"""The price document of ENTSO-E's Transparency Platform."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from common.errors import BadInputError
from local_control.messages import read_time

MAX_INTERVALS = 500_000
_UNITS_S = {"PT%M": 60, "PT%H": 3600, "P%D": 86_400}
_SEQUENCE = "{*}classificationSequence_AttributeInstanceComponent.position"
OTHER_AUCTION = (
    "has prices only of sequence 2 or later, which is another auction; the day-ahead price is sequence 1"
)
# Germany, Austria, and their common zone. Until the day-ahead market had quarters, theirs were EXAA's.
_WITH_EXAA = {"10Y1001A1001A82H", "10YAT-APG------L", "10Y1001A1001A63L"}
_QUARTERS_FROM = read_time("2025-09-30T22:00Z").timestamp()


def read_document(source: str, text: str) -> list[tuple[float, float, float]]:
    """Start, end and EUR/MWh. Of several auctions only the first in sequence counts, which may come last."""
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text), forbid_dtd=True)
    except DefusedXmlException:
        raise BadInputError(
            f"{source}: declares a document type or entities, which are never expanded"
        ) from None
    except ParseError as error:
        raise BadInputError(f"{source}: is not well-formed XML: {error}") from None
    if reason := root.findtext("{*}Reason/{*}text"):
        raise BadInputError(f"{source}: holds no prices; ENTSO-E says: {reason:.200}")
    # A07 is an intraday auction.
    every = [
        s for s in root.findall("{*}TimeSeries") if s.findtext("{*}contract_MarketAgreement.type") != "A07"
    ]
    if len(areas := {series.findtext("{*}in_Domain.mRID") or "" for series in every}) > 1:
        raise BadInputError(f"{source}: mixes the areas {' and '.join(sorted(areas)[:2])}")
    if every and not any(map(_is_first, every)):
        raise BadInputError(f"{source}: {OTHER_AUCTION}")
    rows: list[tuple[float, float, float]] = []
    for number, series in enumerate(every, 1):
        try:
            unit = "/".join(
                _text(series, name).upper() for name in ("currency_Unit.name", "price_Measure_Unit.name")
            )
            if unit != "EUR/MWH":
                raise ValueError(f"is in {unit}, and only EUR/MWH is known")
            repeats = (series.findtext("{*}curveType") or "").strip().upper() == "A03"
            for period in series.findall("{*}Period") if _is_first(series) else ():
                rows += _period(period, repeats, MAX_INTERVALS - len(rows))
        except ValueError as error:
            raise BadInputError(f"{source}, TimeSeries {number}: {error}") from None
    return _without_exaa(rows) if areas & _WITH_EXAA else rows


def _without_exaa(rows: list[tuple[float, float, float]]) -> list[tuple[float, float, float]]:
    hours = {start // 3600 for start, end, _ in rows if end - start == 3600 and start < _QUARTERS_FROM}
    return [row for row in rows if row[1] - row[0] >= 3600 or row[0] // 3600 not in hours]


def _is_first(series: Element) -> bool:
    return (series.findtext(_SEQUENCE) or "").strip().lstrip("0") in ("", "1")


def _text(element: Element, path: str) -> str:
    if not (text := (element.findtext("/".join("{*}" + part for part in path.split("/"))) or "").strip()):
        raise ValueError(f"{path} is missing")
    return text


def _period(period: Element, repeats: bool, most: int) -> Iterator[tuple[float, float, float]]:
    """Under curve type A03, a position that is left out repeats the price before it."""
    start, end = (read_time(_text(period, f"timeInterval/{edge}")).timestamp() for edge in ("start", "end"))
    resolution = _text(period, "resolution").upper()
    step_s = _UNITS_S.get(re.sub(r"\d{1,4}", "%", resolution), 0) * int(re.sub(r"\D", "", resolution) or 0)
    if not step_s:
        raise ValueError(f"the resolution {resolution!r:.20} is not known")
    if (count := round((end - start) / step_s)) > most:
        raise ValueError(f"has more than the limit of {MAX_INTERVALS} prices")
    points = {int(_text(p, "position")): float(_text(p, "price.amount")) for p in period.findall("{*}Point")}
    if outside := [position for position in points if not 1 <= position <= count]:
        raise ValueError(f"position {outside[0]} lies outside its period of {count}")
    price = None
    for index in range(count):
        if (price := points.get(index + 1, price if repeats else None)) is not None:
            yield start + index * step_s, start + (index + 1) * step_s, price
