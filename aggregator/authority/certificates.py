"""Keys, certificates and revocation lists."""

import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from common.keys import new_key

AUTHORITY_DAYS = 25 * 365
SKEW = timedelta(hours=1)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def pem(signed: x509.Certificate | x509.CertificateRevocationList) -> bytes:
    return signed.public_bytes(serialization.Encoding.PEM)


def proven_key(request: str) -> ec.EllipticCurvePublicKey:
    """Only the key is taken from a request, and only if its sender holds the private half."""
    try:
        parsed = x509.load_pem_x509_csr(request.encode())
        key = parsed.public_key()
        if (
            isinstance(key, ec.EllipticCurvePublicKey)
            and key.curve.name == "secp256r1"
            and parsed.is_signature_valid
        ):
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise ValueError("request: must be a certificate request in PEM, signed with its own P-256 key")


def _builder(
    name: str, key: ec.EllipticCurvePublicKey, days: float, is_authority: bool
) -> x509.CertificateBuilder:
    now, signs = datetime.now(UTC), is_authority
    return (
        x509.CertificateBuilder(None, _name(name), key, x509.random_serial_number())
        .not_valid_before(now - SKEW)
        .not_valid_after(now + timedelta(days))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(x509.KeyUsage(not signs, False, False, False, False, signs, signs, False, False), True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _host_builder(name: str, host: str, key: ec.EllipticCurvePublicKey) -> x509.CertificateBuilder:
    try:
        known_as: x509.GeneralName = x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        known_as = x509.DNSName(host)
    builder = _builder(name, key, AUTHORITY_DAYS, False)
    return builder.add_extension(x509.SubjectAlternativeName([known_as]), critical=False)


@dataclass(frozen=True)
class Signer:
    """The authority's key and certificate, with which it signs those of others."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def new(cls, name: str = "Open Smart Box authority") -> Self:
        key = new_key()
        builder = _builder(name, key.public_key(), AUTHORITY_DAYS, True).issuer_name(_name(name))
        return cls(key, builder.sign(key, hashes.SHA256()))

    def for_client(
        self, name: str, key: ec.EllipticCurvePublicKey, days: float = AUTHORITY_DAYS
    ) -> x509.Certificate:
        return self._sign(_builder(name, key, days, False), ExtendedKeyUsageOID.CLIENT_AUTH)

    def for_server(self, host: str, key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        return self._sign(_host_builder("server", host, key), ExtendedKeyUsageOID.SERVER_AUTH)

    def for_node(self, host: str, key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        """A node of a cluster both calls the others and answers them."""
        uses = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
        return self._sign(_host_builder("node", host, key), *uses)

    def _sign(self, builder: x509.CertificateBuilder, *uses: x509.ObjectIdentifier) -> x509.Certificate:
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        return (
            builder.issuer_name(self.certificate.subject)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )

    def revocations(self, serials: Iterable[int]) -> x509.CertificateRevocationList:
        """It never lapses: a broker with a lapsed list would lock out the whole fleet."""
        since = datetime.now(UTC) - SKEW
        revoked = [x509.RevokedCertificateBuilder(serial, since).build() for serial in serials]
        until = self.certificate.not_valid_after_utc
        builder = x509.CertificateRevocationListBuilder(self.certificate.subject, since, until, [], revoked)
        return builder.sign(self.key, hashes.SHA256())
