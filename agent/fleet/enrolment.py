"""The box's side of enrolment. Its key is made here, and never leaves it but in a backup."""

import json
import ssl
from contextlib import closing, suppress
from datetime import UTC, datetime
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from agent.config import load_config
from agent.config_editor import edit
from common.enrolment import MAX_MESSAGE_BYTES, Application, Grant, Token, fingerprint
from common.errors import AgentError, BadInputError
from common.keys import load_certificate, load_key, new_key, save_key
from common.private_files import write_whole

PATIENCE_S = 30
FILES = {"ca_file": "authority.pem", "cert_file": "box.pem", "key_file": "box.key"}


def enrol(config: Path, token: Token) -> str:
    """Gives the box's id. Until the authority has answered, nothing that the box runs on is touched."""
    load_config(config)
    folder, authority = config.parent, _authority_of(token)
    # The same key for every try with this token, in case an answer is lost.
    key_file = folder / f".{fingerprint(token.secret).hex()[:8]}.key"
    if not key_file.exists():
        save_key(key_file, new_key())
    key = load_key(key_file)
    try:
        grant = _apply(token.address, authority, "/enrol", key, token.secret.hex())
    except BadInputError:
        key_file.unlink()
        raise
    write_whole(folder / FILES["ca_file"], authority, 0o644)
    write_whole(folder / FILES["cert_file"], grant.certificate, 0o644)
    save_key(folder / FILES["key_file"], key)
    link = {"url": grant.broker, "authority": f"https://{token.address}", **FILES}
    edit(config, {"gateway": {"id": grant.id}, "aggregator": link})
    key_file.unlink()
    return grant.id


def renew(config: Path) -> str:
    """Once half of the certificate's time is over. The agent reads the new one when it next connects."""
    link = load_config(config).aggregator
    if not (link and link.authority and link.ca_file and link.cert_file and link.key_file):
        return "This box is not enrolled, so there is nothing to renew."
    with suppress(BadInputError):  # A certificate that cannot be read is due as well.
        held = load_certificate(link.cert_file)
        since, until = held.not_valid_before_utc, held.not_valid_after_utc
        if datetime.now(UTC) < since + (until - since) / 2:
            return f"The certificate is good until {until:%Y-%m-%d}."
    authority = load_certificate(link.ca_file).public_bytes(Encoding.PEM).decode()
    grant = _apply(link.authority.removeprefix("https://"), authority, "/renew", load_key(link.key_file))
    write_whole(link.cert_file, grant.certificate, 0o644)
    return (
        f"The certificate is renewed until {load_certificate(link.cert_file).not_valid_after_utc:%Y-%m-%d}."
    )


def _authority_of(token: Token) -> str:
    """Fetched from a server that is not trusted yet, and believed only if the token vouches for it."""
    untrusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    untrusting.check_hostname, untrusting.verify_mode = False, ssl.CERT_NONE
    with suppress(ValueError):
        shown = x509.load_pem_x509_certificate(_ask(token.address, untrusting, "/authority.pem"))
        if fingerprint(shown.public_bytes(Encoding.DER)) == token.fingerprint:
            return shown.public_bytes(Encoding.PEM).decode()
    raise AgentError(
        f"{token.address} is not the authority that made this token; the token was not sent to it"
    )


def _apply(
    address: str, authority: str, path: str, key: ec.EllipticCurvePrivateKey, secret: str = ""
) -> Grant:
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
    body = Application(request=request.public_bytes(Encoding.PEM).decode(), secret=secret).model_dump_json()
    with suppress(ValueError):
        grant = Grant.model_validate_json(
            _ask(address, ssl.create_default_context(cadata=authority), path, body)
        )
        if x509.load_pem_x509_certificate(grant.certificate.encode()).public_key() == key.public_key():
            return grant
    raise AgentError(f"{address}: did not answer with a certificate for this box")


def _ask(address: str, context: ssl.SSLContext, path: str, body: str | None = None) -> bytes:
    try:
        with closing(HTTPSConnection(address, timeout=PATIENCE_S, context=context)) as connection:
            connection.request("POST" if body else "GET", path, body)
            reply = connection.getresponse()
            content = reply.read(MAX_MESSAGE_BYTES)
    except ssl.SSLCertVerificationError as error:
        raise AgentError(f"{address}: {error.verify_message}; check the box's clock") from None
    except (OSError, HTTPException, OverflowError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise AgentError(f"{address}: cannot be reached: {cause}; check the network") from None
    if reply.status == 403 and body:
        with suppress(ValueError, LookupError, TypeError):
            raise BadInputError(f"{address}: refused: {json.loads(content)['detail']}")
    return content
