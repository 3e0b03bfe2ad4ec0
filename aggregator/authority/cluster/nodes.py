"""The folder that each node needs. The secrets are made once, and kept in the authority's folder."""

import json
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from aggregator.authority.certificates import Signer, pem
from aggregator.authority.cluster.claims import Issuer
from aggregator.authority.register import FOR_THE_BROKER, Register
from common.errors import BadInputError
from common.keys import MAX_FILE_BYTES, load_certificate, load_key, new_key, save_key
from common.private_files import own_like_folder, write_whole
from common.text import read_bytes

ROUTE_PORT, MONITOR_PORT = 6222, 8222
CALLOUT_FILE = "callout.json"


class Secrets(BaseModel):
    """What a callout needs, beside the authority's certificate."""

    authority: str  # host and port
    seed: str  # of the key that signs its answers
    callout_password: str
    system_password: str

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            return cls.model_validate_json(read_bytes(folder / CALLOUT_FILE, MAX_FILE_BYTES))
        except ValidationError:
            raise BadInputError(f"{folder / CALLOUT_FILE}: was not written by osb authority nats") from None


def write_nodes(register: Register, nodes: Sequence[tuple[str, int]], out: Path) -> list[Path]:
    """Writing them again keeps the secrets, so one node can be replaced while the others run."""
    shared, routes_signer = _kept(register)
    register.tell_broker()
    folders = [out / f"n{number}" for number in range(1, len(nodes) + 1)]
    for folder, node in zip(folders, nodes, strict=True):
        _make(folder)
        for name in "authority.pem", "server.pem", "server.key", "revoked.pem":
            write_whole(folder / name, (register.folder / name).read_bytes(), FOR_THE_BROKER)
        key = new_key()
        save_key(folder / "route.key", key, FOR_THE_BROKER)
        files: dict[str, str | bytes] = {
            "route.pem": pem(routes_signer.for_node(node[0], key.public_key())),
            "routes-authority.pem": pem(routes_signer.certificate),
            "node.conf": _variables(folder.name, node, nodes, shared),
            CALLOUT_FILE: shared.model_dump_json(indent=1),
        }
        for name, content in files.items():
            write_whole(folder / name, content, FOR_THE_BROKER)
    return folders


def _kept(register: Register) -> tuple[Secrets, Signer]:
    """Routes have an authority of their own: whoever it signs for is a node, and a box must never be one."""
    folder = register.folder / "nats"
    if not (folder / CALLOUT_FILE).exists():
        # With a letter first, since NATS reads what starts with a digit as a number.
        callout, system = (f"p{secrets.token_hex(24)}" for _ in range(2))
        made = Secrets(
            authority=register.address,
            seed=Issuer.new_seed(),
            callout_password=callout,
            system_password=system,
        )
        signer = Signer.new("Open Smart Box routes")
        _make(folder)
        save_key(folder / "routes.key", signer.key)
        write_whole(folder / "routes.pem", pem(signer.certificate))
        write_whole(folder / CALLOUT_FILE, made.model_dump_json(indent=1))
    signer = Signer(load_key(folder / "routes.key"), load_certificate(folder / "routes.pem"))
    return Secrets.read(folder), signer


def _make(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        own_like_folder(folder)
    except OSError as error:
        raise BadInputError(f"{folder}: cannot be made: {error.strerror}") from None


def _variables(name: str, node: tuple[str, int], nodes: Sequence[tuple[str, int]], shared: Secrets) -> str:
    variables = {
        "NAME": name,
        "ROUTE": "{}:{}".format(*node),
        "MONITOR": f"{node[0]}:{MONITOR_PORT}",
        "ROUTES": [f"nats://{host}:{port}" for host, port in nodes],
        "ISSUER": Issuer(shared.seed).public_key,
        "CALLOUT_PASSWORD": shared.callout_password,
        "SYSTEM_PASSWORD": shared.system_password,
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in variables.items()]
    return "\n".join(["# Written by osb authority nats, for nats.conf. It holds secrets.", *lines, ""])
