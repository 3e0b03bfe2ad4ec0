"""The auth callout: the program that a node asks about each new connection."""

import asyncio
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from nats import connect
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error

from aggregator.authority.cluster.admission import admit
from aggregator.authority.cluster.claims import Issuer, body_of
from aggregator.authority.cluster.kicking import keep_out
from aggregator.authority.cluster.nodes import Secrets
from aggregator.authority.cluster.revocations import Revocations
from aggregator.authority.register import RefusedError
from common.stopping import stop_signal

ACCOUNT = "OSB"
RETRY_S, PING_S = 0.5, 5

log = logging.getLogger(__name__)


class Callout:
    def __init__(self, folder: Path, host: str, port: int) -> None:
        self._secrets, self._revocations = Secrets.read(folder), Revocations(folder)
        self._issuer, self._node = Issuer(self._secrets.seed), f"{host}:{port}"
        self._problem = ""

    async def run(self) -> None:
        stop = stop_signal()
        async with asyncio.TaskGroup() as group:
            jobs = self._revocations.follow(self._secrets.authority), self._stay_connected()
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            for task in tasks:
                task.cancel()

    async def _stay_connected(self) -> None:
        """With new connections each time: after some errors, the library never connects again."""
        while True:
            try:
                await self._serve()
            except (OSError, Error) as error:
                await self._failed(error)
            await asyncio.sleep(RETRY_S)

    async def _serve(self) -> None:
        lost = asyncio.Event()
        async with (
            await self._connect("callout", self._secrets.callout_password, lost) as asked,
            await self._connect("system", self._secrets.system_password, lost) as system,
        ):
            # In a queue, so that each question goes to one of the callouts.
            await asked.subscribe("$SYS.REQ.USER.AUTH", "callouts", self._reply)
            log.info("node %s: connected", self._node)
            self._problem = ""
            jobs = asyncio.create_task(keep_out(system, self._revocations)), asyncio.create_task(lost.wait())
            try:
                for job in (await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED))[0]:
                    job.result()
            finally:
                for job in jobs:
                    job.cancel()

    async def _connect(self, user: str, password: str, lost: asyncio.Event) -> Client:
        async def closed() -> None:
            lost.set()

        return await connect(
            f"nats://{self._node}",
            user=user,
            password=password,
            allow_reconnect=False,
            reconnect_time_wait=RETRY_S,
            ping_interval=PING_S,
            error_cb=self._failed,
            closed_cb=closed,
        )

    async def _failed(self, error: Exception) -> None:
        if self._problem != (problem := str(error) or "does not answer"):
            log.warning("node %s: %s; trying again", self._node, problem)
        self._problem = problem

    async def _reply(self, message: Msg) -> None:
        request = body_of(message.data)
        try:
            verdict = {"jwt": self._grant(request)}
        except RefusedError as refusal:
            log.warning("refused: %s", refusal)
            verdict = {"error": str(refusal)}
        to = {"sub": request["user_nkey"], "aud": request["server_id"]["id"]}
        await message.respond(self._issuer.sign("authorization_response", verdict, **to).encode())

    def _grant(self, request: dict[str, Any]) -> str:
        who = admit(request, self._revocations.authority, self._revocations.serials, datetime.now(UTC))
        rights = {"pub": {"allow": who.publish}, "sub": {"allow": who.subscribe}}
        # The connection ends with its certificate, since an expired one drops off the revocation list.
        until = int(who.until.timestamp())
        return self._issuer.sign(
            "user", rights, sub=request["user_nkey"], aud=ACCOUNT, name=who.user, exp=until
        )
