"""A callout's copy of the authority's revocation list. It is kept on disk, for when the authority is away."""

import asyncio
import logging
import ssl
from pathlib import Path

import aiohttp
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from aggregator.authority.register import FOR_THE_BROKER
from common.errors import AgentError, BadInputError
from common.keys import load_certificate
from common.private_files import write_whole
from common.text import read_bytes

ASK_EVERY_S, PATIENCE_S = 2, 10
MAX_LIST_BYTES = 64 * 1024 * 1024

log = logging.getLogger(__name__)


class Revocations:
    def __init__(self, folder: Path) -> None:
        self._path, self._trusted = folder / "revoked.pem", folder / "authority.pem"
        self.authority, self.changed = load_certificate(self._trusted), asyncio.Event()
        self._text = read_bytes(self._path, MAX_LIST_BYTES)
        try:
            self.serials = self._serials(self._text)
        except ValueError as error:
            raise BadInputError(f"{self._path}: {error}") from None

    def _serials(self, text: bytes) -> frozenset[int]:
        key = self.authority.public_key()
        try:
            listed = x509.load_pem_x509_crl(text)
            if isinstance(key, ec.EllipticCurvePublicKey) and listed.is_signature_valid(key):
                return frozenset(each.serial_number for each in listed)
        except ValueError:
            pass
        raise ValueError("is not a revocation list of this authority")

    async def follow(self, address: str) -> None:
        url, failing = f"https://{address}/revoked.pem", False
        tls, timeout = ssl.create_default_context(cafile=self._trusted), aiohttp.ClientTimeout(PATIENCE_S)
        async with aiohttp.ClientSession(timeout=timeout, raise_for_status=True) as session:
            while True:
                try:
                    async with session.get(url, ssl=tls, allow_redirects=False) as reply:
                        self._take(await reply.read())
                    if failing:
                        log.info("%s: answers again", url)
                    failing = False
                except (aiohttp.ClientError, TimeoutError, ValueError, AgentError) as error:
                    if not failing:
                        log.warning("%s: %s; going by the last list", url, str(error) or "does not answer")
                    failing = True
                await asyncio.sleep(ASK_EVERY_S)

    def _take(self, text: bytes) -> None:
        if text != self._text:
            serials = self._serials(text)
            if serials != self.serials:
                self.serials = serials
                self.changed.set()
            write_whole(self._path, text, FOR_THE_BROKER)
            self._text = text
