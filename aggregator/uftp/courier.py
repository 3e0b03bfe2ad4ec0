"""Posts a sealed message to one grid operator, and says what became of it."""

import json
import re
import time

from aiohttp import ClientError, ClientSession

from aggregator.settings.uftp import OAuth, Operator
from aggregator.uftp.mail import DELIVERED, FAILED, WAITING

# Any other status of 400 to 499 is final. A proxy gives 404 while its server is away.
PASSING = 404, 408, 419, 425, 429
TOKEN_BYTES, TOKEN_SPARE_S = 65_536, 30


class NoTokenError(Exception):
    pass


class Courier:
    """It follows no redirect: messages go only to the address in the configuration."""

    def __init__(self, session: ClientSession, operator: Operator) -> None:
        self._session, self._operator = session, operator
        self._token, self._token_until = "", 0.0

    async def post(self, sealed: bytes) -> tuple[str, str]:
        """The message's new state, and the cause if it is not delivered."""
        headers, oauth = {"Content-Type": "text/xml; charset=utf-8"}, self._operator.oauth
        had_token = time.monotonic() < self._token_until
        try:
            if oauth:
                headers["Authorization"] = f"Bearer {self._token if had_token else await self._log_in(oauth)}"
            async with self._session.post(
                self._operator.url, data=sealed, headers=headers, allow_redirects=False
            ) as reply:
                status = reply.status
        except (ClientError, OSError, NoTokenError) as error:
            return WAITING, " ".join(str(error).split())[:200] or "no answer in time"
        if 200 <= status < 300:
            return DELIVERED, ""
        if status == 401 and had_token:
            self._token_until = 0
            return WAITING, "its token has been withdrawn"
        return FAILED if 400 <= status < 500 and status not in PASSING else WAITING, f"HTTP {status}"

    async def _log_in(self, oauth: OAuth) -> str:
        form = {"grant_type": "client_credentials", "client_id": oauth.client_id}
        form["client_secret"] = oauth.client_secret.get_secret_value()
        async with self._session.post(oauth.url, data=form, allow_redirects=False) as reply:
            if reply.status != 200:
                raise NoTokenError(f"its OAuth server answers HTTP {reply.status}")
            body = b""
            while len(body) < TOKEN_BYTES and (more := await reply.content.read(TOKEN_BYTES)):
                body += more
        try:
            answer = json.loads(body)
            token, lasts_s = answer["access_token"], float(answer.get("expires_in", 300))
            if not re.fullmatch(r"[!-~]+", token):
                raise ValueError
        except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
            raise NoTokenError("its OAuth server gives no token") from None
        self._token, self._token_until = str(token), time.monotonic() + lasts_s - TOKEN_SPARE_S
        return self._token
