"""The `[uftp]` table: the grid operators that the pool sells to, and their congestion points."""

import fnmatch
import re
import string
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import combinations, product
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from common.addresses import Listener, is_loopback
from local_control.vocabulary import ANY_CASE, Number, Settings

DOMAIN = r"([a-z0-9]+(-[a-z0-9]+)*\.)+[a-z]{2,}"
ADDRESS = r"(ea1\.[0-9]{4}-[0-9]{2}\..{1,244}:.{1,244}|ean\.[0-9]{12,34})"
ZONE = r"(Africa|America|Australia|Europe|Pacific)/[a-zA-Z0-9_/]{3,}"
FILES = "key_file", "tls_cert_file", "tls_key_file", "ca_file"


def _a_domain(domain: str) -> str:
    if len(domain) > 253 or not re.fullmatch(DOMAIN, domain.lower()):
        raise ValueError("must be a domain name such as grid.example")
    return domain.lower()


def _an_address(address: str) -> str:
    address = re.sub(r"(?i)^(ean\.)?(?=[0-9]+$)", "ean.", address)
    if not (re.fullmatch(ADDRESS, address) and address.isprintable()):
        raise ValueError("must be an entity address such as ean.871685900012636543")
    return address


def _a_public_key(key: str) -> str:
    """As DNS has it, after `cs1.`, a key for encryption may follow. Bare, 64 bytes would be a secret key."""
    with suppress(ValueError):
        raw = b64decode(key.removeprefix("cs1."), validate=True)
        if len(raw) == 32 or (len(raw) == 64 and key.startswith("cs1.")):
            return b64encode(raw[:32]).decode()
    raise ValueError("must be a public Ed25519 key: 32 bytes in base64, or a string that starts with cs1.")


def _an_endpoint(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        safe = parts.scheme == "https" or (parts.scheme == "http" and is_loopback(host))
        if safe and host and parts.port != 0 and parts.username is None and url.isprintable():
            return url
    raise ValueError("must look like https://host/path, with no login; http:// is only for this machine")


Domain = Annotated[str, AfterValidator(_a_domain)]
Endpoint = Annotated[str, AfterValidator(_an_endpoint)]
Rate = Annotated[Number, Field(ge=0, le=100)]


class OAuth(Settings):
    """Client credentials, for an operator that also wants a bearer token."""

    url: Endpoint
    client_id: str
    client_secret: SecretStr


class Operator(Settings):
    """An `[[uftp.operators]]` table."""

    domain: Domain
    url: Endpoint
    keys: Annotated[
        tuple[Annotated[str, AfterValidator(_a_public_key)], ...], Field(min_length=1, max_length=2)
    ]
    oauth: OAuth | None = None


class CongestionPoint(Settings):
    """An `[[uftp.points]]` table."""

    group: str
    operator: Domain
    address: Annotated[str, AfterValidator(_an_address)]
    orders: Annotated[Literal["deviations", "limits"], ANY_CASE] = "deviations"
    delivery: Annotated[Literal["caps", "activations"], ANY_CASE] = "caps"
    unsolicited_limits: bool = False  # whether an order with no offer is taken, as a limit
    margin_eur_kwh: Rate = 0.02
    penalty_eur_kwh: Rate = 0
    meter_tolerance: Annotated[Number, Field(ge=0, le=0.5)] = 0.02

    @model_validator(mode="after")
    def _limits_are_caps(self) -> Self:
        if self.orders == "limits" and self.delivery != "caps":
            raise ValueError("limits can only be delivered as caps")
        return self


class Uftp(Listener):
    """The `[uftp]` table."""

    domain: Domain
    key_file: Path = Path("uftp.key")
    listen: str = "127.0.0.1:8091"
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    allow_plaintext: bool = False
    ca_file: Path | None = None  # for the operators' certificates; without it, the system's authorities
    operators: Annotated[tuple[Operator, ...], Field(min_length=1, max_length=20)]
    points: Annotated[tuple[CongestionPoint, ...], Field(min_length=1, max_length=100)]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.tls_key_file and not self.tls_cert_file:
            raise ValueError("tls_key_file needs tls_cert_file")
        if not (self.tls_cert_file or self.allow_plaintext or is_loopback(self.address[0])):
            raise ValueError("listen needs tls_cert_file, or allow_plaintext = true behind a proxy with TLS")
        domains = [operator.domain for operator in self.operators]
        for what, names in {
            "two operators have the domain": domains,
            "two points have the address": [point.address for point in self.points],
            "two points have the group": [point.group for point in self.points],
        }.items():
            name, count = Counter(names).most_common(1)[0]
            if count > 1:
                raise ValueError(f"{what} {name}")
        for point in self.points:
            if point.operator not in domains:
                raise ValueError(f"the operator of {point.address} must be one of {', '.join(domains)}")
        return self

    def located(self, folder: Path) -> Self:
        return self.model_copy(update={key: folder / path for key in FILES if (path := getattr(self, key))})

    def check_pool(self, groups: Mapping[str, Sequence[str]], shards: int, zone: str) -> None:
        if shards > 1:
            raise ValueError("[uftp] needs all homes in one pool, and so no shards; use [cluster]")
        if not re.fullmatch(ZONE, zone):
            raise ValueError(
                f"UFTP has no time zone {zone}; name one with the same clock, as in Europe/Lisbon"
            )
        for point in self.points:
            if not groups.get(point.group):
                raise ValueError(f"the point {point.address} needs homes in [groups] under {point.group!r}")
        for one, other in combinations((point.group for point in self.points), 2):
            if shared := _overlap(groups[one], groups[other]):
                raise ValueError(
                    f"the congestion points {one} and {other} could share a home, by {shared}, "
                    "whose flexibility would be sold twice"
                )


def _overlap(one: Sequence[str], other: Sequence[str]) -> str | None:
    if same := set(one) & set(other):
        return min(same)
    for ours, theirs in (one, other), (other, one):
        for wild, pattern in product([each for each in ours if re.search(r"[*?[]", each)], theirs):
            if _meet(_places(wild), _places(pattern)):
                return f"{wild} and {pattern}"
    return None


@cache
def _letters(token: str) -> frozenset[str]:
    return frozenset(fnmatch.filter(string.ascii_letters + string.digits + "._-", token))


def _places(pattern: str) -> list[frozenset[str] | None]:
    """The letters that may stand in each place of a home's id. None is a star."""
    return [None if token == "*" else _letters(token) for token in re.findall(r"\[[^\]]+\]|.", pattern)]


def _meet(one: Sequence[frozenset[str] | None], other: Sequence[frozenset[str] | None]) -> bool:
    """Whether some name fits both patterns, found by walking through them side by side."""
    reached, waiting = set[tuple[int, int]](), [(0, 0)]
    while waiting:
        if (at := waiting.pop()) in reached or at[0] > len(one) or at[1] > len(other):
            continue
        reached.add(at)
        ahead = [*one[at[0] : at[0] + 1], *other[at[1] : at[1] + 1]]
        if None in ahead:
            waiting += [(at[0] + 1, at[1]), (at[0], at[1] + 1)]
        elif len(ahead) == 2 and ahead[0] and ahead[1] and ahead[0] & ahead[1]:
            waiting.append((at[0] + 1, at[1] + 1))
    return (len(one), len(other)) in reached
