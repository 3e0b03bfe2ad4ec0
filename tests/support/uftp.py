"""A grid operator for the aggregator to be tested on."""

from base64 import b64encode
from functools import cache

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.support.drivers import public_data

AGR, DSO, POINT = "pool.example", "grid.example", "ean.871685900012636543"
AGR_KEY, DSO_KEY = (Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32) for seed in (1, 2))


def secret_of(key):
    """As libsodium has it."""
    return b64encode(key.private_bytes_raw() + key.public_key().public_bytes_raw()).decode()


@cache
def schema():
    import xmlschema

    return xmlschema.XMLSchema(public_data("files/uftp/UFTP-agr.xsd"))
