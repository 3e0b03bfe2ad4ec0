"""Who may connect, under which client id, and to which subjects. The topics are Mosquitto's."""

import re
from collections.abc import Container, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.x509.oid import NameOID

from aggregator.authority.register import BOX_RULES, OPERATOR, OPERATOR_RULES, RefusedError
from common.enrolment import GATEWAY_ID


class Admitted(NamedTuple):
    name: str
    serial: int
    until: datetime
    publish: list[str]
    subscribe: list[str]

    @property
    def user(self) -> str:
        """What a node calls the connection. By it, any callout can tell which certificate it came with."""
        return f"{self.name}/{self.serial}"


def serial_of(user: str) -> int | None:
    serial = user.partition("/")[2]
    return int(serial) if serial.isdecimal() else None


def admit(
    request: dict[str, Any], authority: x509.Certificate, revoked: Container[int], now: datetime
) -> Admitted:
    certificate = _certificate(request, authority)
    name = "".join(
        str(each.value) for each in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    )
    if not re.fullmatch(f"({OPERATOR})?{GATEWAY_ID}", name):
        raise RefusedError(f"{name!r}: is neither a box nor an operator")
    if certificate.serial_number in revoked:
        raise RefusedError(f"{name}: its certificate is revoked")
    if not certificate.not_valid_before_utc <= now < certificate.not_valid_after_utc:
        raise RefusedError(f"{name}: its certificate has expired, or is not valid yet")
    # Whoever has a client id has its session, and pushes off the one who had it before.
    client_id = request["client_info"].get("mqtt_id", "")
    if name.startswith(OPERATOR):
        rules, own = OPERATOR_RULES, client_id.startswith("pool:")
    else:
        # NATS refuses a dot in a client id, so a box tries again with a tilde, which no gateway id has.
        rules, own = BOX_RULES, client_id.removeprefix("doctor:") == name.replace(".", "~")
    if not own:
        raise RefusedError(f"{name}: may not have the client id {client_id[:100]!r}")
    subjects = _subjects(rules, "write", name), _subjects(rules, "read", name)
    return Admitted(name, certificate.serial_number, certificate.not_valid_after_utc, *subjects)


def _certificate(request: dict[str, Any], authority: x509.Certificate) -> x509.Certificate:
    """The node has seen the proof that the client holds its key."""
    chains = request.get("client_tls", {}).get("verified_chains")
    if request["client_info"].get("type") != "mqtt" or not chains:
        raise RefusedError("only MQTT with a client certificate is let in")
    try:
        certificate = x509.load_pem_x509_certificate(chains[0][0].encode())
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        raise RefusedError("its certificate is not from this authority") from None
    return certificate


def _subjects(rules: Sequence[str], access: str, name: str) -> list[str]:
    """As NATS maps a topic: a dot within a level becomes //, and a/# is both a.> and a."""
    subjects: list[str] = []
    for _, granted, topic in map(str.split, rules):
        if access in granted:
            levels = [level.replace(".", "//") for level in topic.replace("%u", name).split("/")]
            subject = ".".join({"+": "*", "#": ">"}.get(level, level) for level in levels)
            subjects += dict.fromkeys([subject, subject.removesuffix(".>")])
    return subjects
