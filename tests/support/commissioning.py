"""`osb commission` in this process, on a clock that runs fast."""

import asyncio
import time
from contextlib import closing

from agent.config import load_config
from agent.installer.commission_alone import commission
from agent.storage.store import Store
from common.clock import Clock
from tests.support.drivers import write_home


class QuickClock(Clock):
    SPEED = 4
    tick_s = 1 / SPEED

    def monotonic(self):
        return self.SPEED * time.monotonic()


def tried(folder, tables):
    config = load_config(write_home(folder, tables), to_run=True)
    with closing(Store(folder / "state")) as store:
        _, result, proofs = asyncio.run(commission(config, store, None, lambda _: None, QuickClock()))
        return config, result, proofs, dict(store.rows("state"))


def codes(findings):
    return [each["code"] if isinstance(each, dict) else each.code for each in findings]
