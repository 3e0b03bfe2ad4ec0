"""Messages as XML."""

from datetime import date, timedelta
from decimal import Decimal
from functools import cache
from typing import Any, get_args, get_origin
from xml.etree.ElementTree import Element, ParseError, tostring

from defusedxml import DefusedXmlException, ElementTree
from pydantic import ValidationError

from aggregator.uftp import messages
from aggregator.uftp.messages import Isp, Message, Part

MAX_TAGS = 50_000


class BadMessageError(Exception):
    """It is refused with an HTTP status, and gets no response."""

    def __init__(self, cause: str, status: int = 400) -> None:
        super().__init__(cause)
        self.status = status


def tag_of(kind: type[Part]) -> str:
    if issubclass(kind, Isp):
        return "ISP"
    return "Period" if kind is messages.ContractPeriod else kind.__name__.replace("DPrognosis", "D-Prognosis")


def _attribute(field: str) -> str:
    special = {"id": "ID", "isp": "ISP-", "d": "D-"}
    return "".join(special.get(word, word.capitalize()) for word in field.split("_"))


_MESSAGES: list[type[Message]] = [messages.TestMessage, messages.TestMessageResponse, *messages.RESPONSES]
_MESSAGES += [response for response, _ in messages.RESPONSES.values()]
_KINDS = {tag_of(kind): kind for kind in _MESSAGES}


def to_xml(message: Message) -> bytes:
    return document(_element(message))


def document(root: Element) -> bytes:
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode").encode()


def _element(part: Part) -> Element:
    element = Element(tag_of(type(part)))
    for field, value in part:
        if isinstance(value, tuple):
            element.extend(map(_element, value))
        elif value is not None:
            element.set(_attribute(field), _text(value))
    return element


def _text(value: object) -> str:
    match value:
        case bool():
            return str(value).lower()
        case date():
            return value.isoformat()
        case timedelta():
            return f"PT{value // timedelta(minutes=1)}M"
        case Decimal():
            return f"{value:f}"
    return str(value)


def parse(xml: bytes, max_tags: int) -> Element:
    """No entity is ever expanded or fetched. The counts bound the time that parsing takes."""
    if xml.count(b"<") > max_tags or xml.count(b"=") > 10 * max_tags:
        raise BadMessageError(f"has more than the limit of {max_tags} tags, or ten times as many attributes")
    try:
        root: Element = ElementTree.fromstring(xml.decode("utf-8-sig"), forbid_dtd=True)
    except DefusedXmlException:
        raise BadMessageError("declares a document type or entities") from None
    except UnicodeDecodeError:
        raise BadMessageError("is not UTF-8") from None
    except (ParseError, ValueError) as error:
        raise BadMessageError(f"is not well-formed XML: {error}") from None
    return root


def from_xml(xml: bytes) -> Message:
    root = parse(xml, MAX_TAGS)
    if root.tag not in _KINDS:
        raise BadMessageError(f"{root.tag!a:.60}: is no message between an AGR and a DSO")
    try:
        return _KINDS[root.tag].model_validate(_fields(root, _KINDS[root.tag]))
    except ValidationError as error:
        first = error.errors()[0]
        place = (_attribute(part) if isinstance(part, str) else str(part + 1) for part in first["loc"])
        cause = first["msg"].removeprefix("Value error, ")
        raise BadMessageError(f"{'/'.join([root.tag, *place])}: {cause}") from None


@cache
def _layout(kind: type[Part]) -> tuple[dict[str, str], dict[str, tuple[str, type[Part]]]]:
    """Its fields: by the names of its attributes, and with their kinds by the tags of its children."""
    attributes, children = {}, {}
    for name, field in kind.model_fields.items():
        if get_origin(field.annotation) is tuple:
            inner = get_args(field.annotation)[0]
            children[tag_of(inner)] = name, inner
        else:
            attributes[_attribute(name)] = name
    return attributes, children


def _fields(element: Element, kind: type[Part]) -> dict[str, Any]:
    """What is unknown is refused: a misspelt Duration would otherwise be read as 1."""
    attributes, children = _layout(kind)
    fields: dict[str, Any] = {}
    for name, value in element.items():
        if name in attributes:
            fields[attributes[name]] = value
        elif not name.startswith("{"):  # such as xsi:schemaLocation
            raise BadMessageError(f"{element.tag}: has no attribute {name!a:.60}")
    for child in element:
        if child.tag not in children:
            raise BadMessageError(f"{element.tag}: has no element {child.tag!a:.60}")
        field, inner = children[child.tag]
        fields.setdefault(field, []).append(_fields(child, inner))
    return fields
