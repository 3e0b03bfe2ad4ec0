"""Keeps two aggregators with other books from sharing one pool's name, and with it its reports."""

import logging
import time

from pydantic import BaseModel, ValidationError

from common.errors import AgentError

RENEW_S, FRESH_S = 5, 20

log = logging.getLogger(__name__)


class _Claim(BaseModel):
    books: str
    place: str
    since: float
    time: float


class Claim:
    """A retained message that says who runs the pool. Of two that are alive, the younger stops."""

    def __init__(self, pool: str, books: str, place: str) -> None:
        self._pool, self._own = pool, _Claim(books=books, place=place, since=time.time(), time=0)

    def hear(self, payload: bytes) -> None:
        """Raises `AgentError` if this process has to stop."""
        try:
            other, own = _Claim.model_validate_json(payload), self._own
        except ValidationError:
            return
        if other.place == own.place:
            own.since = min(own.since, other.since) if other.time else own.since
            return
        # One that has replaced ours is alive, whatever its clock says.
        alive = other.time and (abs(time.time() - other.time) < FRESH_S or own.time)
        if alive and (not own.time or (other.since, other.place) < (own.since, own.place)):
            raise AgentError(
                f"the pool {self._pool} is being run from {other.place!a:.200}, and each would book "
                "only some "
                f"of its reports. Stop that one and wait {FRESH_S} s, or give both the same [cluster]"
            )
        if not alive and other.books != own.books:
            log.warning("this pool last ran with other books, from %.200a; settle those too", other.place)

    def due(self) -> bool:
        return abs(time.time() - self._own.time) >= RENEW_S

    def renewed(self) -> str:
        self._own.time = time.time()
        return self._own.model_dump_json()

    def given_up(self) -> str:
        return self._own.model_copy(update={"time": 0}).model_dump_json()
