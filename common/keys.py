"""Private keys. Importing this takes memory, so the running agent never does."""

from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from common.errors import BadInputError
from common.private_files import write_whole
from common.text import read_bytes

MAX_FILE_BYTES = 65_536


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def save_key(path: Path, key: ec.EllipticCurvePrivateKey, mode: int = 0o600) -> None:
    plain = serialization.NoEncryption()
    write_whole(
        path, key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, plain), mode
    )


def load_key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(read_bytes(path, MAX_FILE_BYTES), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise BadInputError(f"{path}: is not an elliptic-curve key in PEM with no passphrase")
    return key


def load_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(read_bytes(path, MAX_FILE_BYTES))
    except ValueError:
        raise BadInputError(f"{path}: holds no PEM certificate") from None
