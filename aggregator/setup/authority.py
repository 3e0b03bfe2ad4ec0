"""The server's authority: the one that is there, or else a new one."""

import sqlite3
from contextlib import closing
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from aggregator.authority.certificates import pem
from aggregator.authority.register import FOR_THE_BROKER, OPERATOR, Register, found
from common.addresses import host_and_port
from common.errors import BadInputError
from common.keys import load_certificate, load_key
from common.private_files import write_whole

LOOPBACK = "127.0.0.1"
BOX_DAYS = 365


class Addresses(NamedTuple):
    """Where boxes look for the server."""

    host: str
    port: int
    broker_port: int


def _exists(folder: Path) -> bool:
    return (folder / "register.sqlite").exists()


def addresses(folder: Path, host: str, port: int | None, broker_port: int | None) -> Addresses:
    """An authority that is there settles them, since every box has been told."""
    if not _exists(folder):
        if (folder / "authority.key").exists():
            raise BadInputError(
                f"{folder}: holds an authority's key but no register.sqlite; restore it from a backup or, "
                "if no box has enrolled, remove the folder"
            )
        return Addresses(host, port or 8443, broker_port or 8883)
    address = Register(folder).address
    with closing(sqlite3.connect(folder / "register.sqlite")) as register:
        (broker,) = register.execute("SELECT broker FROM settings").fetchone()
    known = Addresses(*host_and_port(address), int(broker.rpartition(":")[2]))
    for option, given, kept in zip(
        ("host", "port", "broker-port"), (host, port, broker_port), known, strict=True
    ):
        if given not in (None, kept):
            raise BadInputError(
                f"--{option}: the authority in {folder} has told its boxes {kept}, not {given}; "
                f"give --{option} {kept}"
            )
    return known


def operators(folder: Path) -> list[str]:
    members = Register(folder).members() if _exists(folder) else []
    return [name for name, standing, _ in members if name.startswith(OPERATOR) and standing == "enrolled"]


def prepare(folder: Path, where: Addresses) -> Register:
    if not _exists(folder):
        found(folder, *where, BOX_DAYS)
    register = Register(folder)
    _also_for_loopback(register)
    register.tell_broker()
    for name in "authority.pem", "server.pem", "server.key":  # A copy may have lost its modes.
        (folder / name).chmod(FOR_THE_BROKER)
    return register


def _also_for_loopback(register: Register) -> None:
    """A server often cannot reach itself by its public name: behind NAT, or before the name is in DNS."""
    old, loopback = load_certificate(register.folder / "server.pem"), x509.IPAddress(ip_address(LOOPBACK))
    if loopback in old.extensions.get_extension_for_class(x509.SubjectAlternativeName).value:
        return
    key, serial = load_key(register.folder / "server.key").public_key(), x509.random_serial_number()
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, key, serial, old.not_valid_before_utc, old.not_valid_after_utc
    )
    for extension in old.extensions:
        value = extension.value
        if isinstance(value, x509.SubjectAlternativeName):
            value = x509.SubjectAlternativeName([*value, loopback])
        builder = builder.add_extension(value, extension.critical)
    signed = builder.sign(register.signer.key, hashes.SHA256())
    write_whole(register.folder / "server.pem", pem(signed), FOR_THE_BROKER)
