"""Jobs on the workers of a Dask scheduler, which may be on other machines."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar
from uuid import uuid4

import dask.config
from distributed import Client, KilledWorker, Security
from distributed.comm.addressing import get_address_host_port
from distributed.comm.core import CommClosedError
from tqdm import tqdm

import local_control
from common.errors import AgentError, BadInputError
from simulator.parallel import Each

PATIENCE_S = 5  # for the scheduler, and for a first worker
DESERTED_S = 60  # with no worker left, in which one may be started again

T = TypeVar("T")


@dataclass(frozen=True)
class _File:
    content: bytes


@contextmanager
def on_scheduler(address: str) -> Iterator[Each]:
    # Dask would tell each failure again, with a traceback; and a pool of homes is large by its measure.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    _check_address(address)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}):
        try:
            client: Any = Client(address, timeout=PATIENCE_S, set_as_default=False)  # type: ignore[no-untyped-call]
        except OSError:
            raise AgentError(f"{address}: no Dask scheduler answers there") from None
        with client:
            with _explained(address):
                _check(client, address)
            yield partial(_each, client, address)


def _check_address(address: str) -> None:
    """A client that meets these faults itself hangs, and ends with a traceback."""
    try:
        get_address_host_port(address)
        security = Security().get_connection_args("client")  # type: ignore[no-untyped-call]
        if address.startswith(("tls:", "wss:")) and not security["ssl_context"]:
            raise ValueError("Dask's configuration names no certificates under distributed.comm.tls")
        if security["require_encryption"] and not address.startswith(("tls:", "wss:")):
            raise ValueError("Dask's configuration requires tls://")
    except (ValueError, OSError) as error:
        raise BadInputError(f"--scheduler: cannot use {address!r}: {error}") from None


@contextmanager
def _explained(address: str) -> Iterator[None]:
    try:
        yield
    except KilledWorker:
        raise AgentError(f"{address}: workers keep dying on one run; see whether they lack memory") from None
    except (CancelledError, ConnectionError, CommClosedError):
        raise AgentError(f"{address}: the scheduler was lost, or has cancelled the runs") from None


def _check(client: Any, address: str) -> None:
    def version() -> str | None:
        """Nested, so that it is sent whole, and also runs where OSB is missing."""
        try:
            return str(__import__("local_control").__version__)
        except ImportError:
            return None

    try:
        client.wait_for_workers(1, PATIENCE_S)
    except TimeoutError:
        raise AgentError(f"{address}: has no workers; start some with: dask worker {address}") from None
    _same_version("the scheduler", client.run_on_scheduler(version), local_control.__version__)
    for worker, found in client.run(version).items():
        _same_version(f"the worker {worker}", found, local_control.__version__)


def _same_version(who: str, found: str | None, wanted: str) -> None:
    if found != wanted:
        raise AgentError(f"{who} has {f'osb {found}' if found else 'no osb'}; install osb {wanted} there")


def _each(
    client: Any, address: str, job: Callable[..., T], cases: Sequence[Sequence[Any]], what: str
) -> list[T]:
    shared: dict[bytes | Path, Any] = {}

    def sent(argument: object) -> object:
        """What is large goes once. As a task and not scattered, so it outlives the worker that holds it."""
        if not isinstance(argument, bytes | Path):
            return argument
        if argument not in shared:
            kind, content = (
                (_File, argument.read_bytes()) if isinstance(argument, Path) else (bytes, argument)
            )
            shared[argument] = client.submit(kind, content, pure=False)
        return shared[argument]

    with _explained(address):
        run = partial(_run, local_control.__version__, job)
        futures = [client.submit(run, *map(sent, case), key=f"{what}-{uuid4().hex}") for case in cases]
        return [_result(client, address, each) for each in tqdm(futures, what, leave=False, disable=None)]


def _result(client: Any, address: str, future: Any) -> Any:
    """Dask itself would wait for a worker for ever."""
    staffed_at = time.monotonic()
    while time.monotonic() - staffed_at < DESERTED_S:
        try:
            return future.result(PATIENCE_S)
        except TimeoutError:
            if client.status != "running":
                raise ConnectionError from None
            if client.nthreads():
                staffed_at = time.monotonic()
    raise AgentError(f"{address}: has had no workers for {DESERTED_S} s")


def _run(version: str, job: Callable[..., T], *case: object) -> T:
    """On a worker, which may have joined since the check. It gets its own copy of each file."""
    _same_version("a worker", local_control.__version__, version)
    with TemporaryDirectory(prefix="osb-") as folder:
        arguments = list(case)
        for index, argument in enumerate(case):
            if isinstance(argument, _File):
                arguments[index] = path = Path(folder, str(index))
                path.write_bytes(argument.content)
        return job(*arguments)
