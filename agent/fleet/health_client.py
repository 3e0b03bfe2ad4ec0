"""Asks a running agent how it is."""

import json
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from typing import Any

from agent.config import Config

PATIENCE_S = 10
OWN_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def ask_health(config: Config) -> dict[str, Any] | None:
    """None if no agent answers."""
    host, port = config.web.address
    try:
        with closing(HTTPConnection(OWN_ADDRESS.get(host, host), port, PATIENCE_S)) as connection:
            connection.request("GET", "/api/health")
            health = json.loads(connection.getresponse().read(65_536))
    except (OSError, HTTPException, ValueError):
        return None
    return health if isinstance(health, dict) and "healthy" in health else None
