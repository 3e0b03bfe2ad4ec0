"""The Z-Wave JS server's settings, with network keys that are made on the box."""

import json
import secrets
from pathlib import Path

from common.private_files import write_whole

FILE_NAME = "settings.json"
LONG_RANGE = "S2_Authenticated", "S2_AccessControl"


def make_once(folder: Path) -> Path:
    """Never again after that: every paired device would have to be paired anew."""
    if not (path := folder / FILE_NAME).exists():
        settings = {
            "securityKeys": {
                key: secrets.token_hex(16) for key in ("S0_Legacy", "S2_Unauthenticated", *LONG_RANGE)
            },
            "securityKeysLongRange": {key: secrets.token_hex(16) for key in LONG_RANGE},
            # Relative to the server's working folder. "slow" writes every few minutes, which spares the card.
            "storage": {"cacheDir": "cache", "throttle": "slow"},
            "logConfig": {"enabled": False},  # Its log would hold readings.
        }
        write_whole(path, json.dumps(settings, indent=2))
    return path
