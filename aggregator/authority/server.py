"""Where boxes enrol and renew, over HTTPS."""

import logging
import ssl
from collections.abc import Callable
from functools import partial

from aiohttp import web
from pydantic import ValidationError

from aggregator.authority.certificates import pem
from aggregator.authority.register import RefusedError, Register
from common.enrolment import MAX_MESSAGE_BYTES, Application, Grant
from common.errors import AgentError

log = logging.getLogger(__name__)


def serve(register: Register, host: str, port: int) -> None:
    async def authority(_: web.Request) -> web.Response:
        return web.Response(body=pem(register.signer.certificate), content_type="application/x-pem-file")

    async def revoked(_: web.Request) -> web.Response:
        """For the callouts of a NATS cluster, which run on other machines."""
        listed = (register.folder / "revoked.pem").read_bytes()
        return web.Response(body=listed, content_type="application/x-pem-file")

    application = web.Application(client_max_size=MAX_MESSAGE_BYTES)
    application.router.add_get("/authority.pem", authority)
    application.router.add_get("/revoked.pem", revoked)
    application.router.add_post("/enrol", partial(_answer, register.enrol))
    application.router.add_post("/renew", partial(_answer, register.renew))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(register.folder / "server.pem", register.folder / "server.key")
    try:
        web.run_app(application, host=host, port=port, ssl_context=context, access_log=None, print=None)
    except OSError as error:
        raise AgentError(f"cannot listen at {host} port {port}: {error.strerror}") from None


async def _answer(decide: Callable[[Application], Grant], request: web.Request) -> web.Response:
    try:
        grant = decide(Application.model_validate_json(await request.read()))
    except ValidationError:
        return web.json_response({"detail": "send a JSON object with request and secret"}, status=400)
    except ValueError as error:
        return web.json_response({"detail": str(error)}, status=400)
    except RefusedError as error:
        return web.json_response({"detail": str(error)}, status=403)
    log.info("%s: has a certificate", grant.id)
    return web.json_response(grant.model_dump())
