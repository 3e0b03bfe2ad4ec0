"""Whatever is commanded, repeated, lost, crashed or restored: every honest Wh is paid once, and no other."""

import csv
import itertools
from collections import Counter
from contextlib import suppress
from datetime import datetime
from decimal import Decimal

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from aggregator.orders import RefusedOrderError
from aggregator.settlement import doubts, payments
from local_control.vocabulary import SLOT_S
from tests.support.pool import NOON, PaperPool, ReportingHome, report

pytestmark = pytest.mark.cooperative
STEP_S, RATE = 30, Decimal("0.2")
STEPS = st.integers(1, 32)
EVENTS = st.one_of(
    st.tuples(st.just("order"), st.integers(0, 18), STEPS, st.sampled_from([-6000, -2500, 1000, 4000])),
    st.tuples(st.just("follow"), STEPS, st.sampled_from([-3000, 0, 2000])),
    st.tuples(st.just("cancel")),
    st.tuples(st.just("repeat"), st.integers(0, 99)),
    st.tuples(st.just("forge"), st.integers(0, 99), st.sampled_from(["command", "request", "slot"])),
    st.tuples(st.just("lose_reports"), STEPS),
    st.tuples(st.just("crash"), st.integers(0, 40)),
    st.tuples(st.just("settle"), st.integers(1, 12)),
    st.tuples(st.just("back_up")),
    st.tuples(st.just("restore")),
)


class CutShortError(Exception):
    pass


class World:
    def __init__(self, folder):
        homes = {"a": ReportingHome(), "b": ReportingHome(up_w=3000), "c": ReportingHome(price=0.1)}
        homes["c"].able = 0.8
        pay = {"delivered_eur_kwh": {"up": float(RATE), "down": float(RATE)}}
        self.pool = PaperPool(homes, folder / "state", pay=pay, afrr={"gate_s": 0, "step_w": 100})
        self.backups, self.orders, self.restored, self.filed = [], [], False, {}
        self.back_up()
        self.order(0, 30, -2500)
        self.follow(30, 0)

    def order(self, after, steps, watts):
        aim = {"up_w" if watts < 0 else "down_w": abs(watts) / 4}
        with suppress(RefusedOrderError):
            name = f"o{len(self.orders)}"
            self.orders.append(
                self.pool.order("activate", after * STEP_S, steps * STEP_S, id=name, **aim)["id"]
            )

    def follow(self, steps, watts):
        self.pool.run(steps * STEP_S, STEP_S, **{"up_w" if watts < 0 else "down_w": abs(watts)})

    def cancel(self):
        with suppress(RefusedOrderError):
            self.orders.append(
                self.pool.order("cancel", id=f"o{len(self.orders)}", target=self.orders[-1])["id"]
            )

    def _one_of(self, which):
        made = [(name, told) for name, home in self.pool.homes.items() for told in home.reports.values()]
        return made[which % len(made)]

    def repeat(self, which):
        name, told = self._one_of(which)
        self.pool.say(name, "report", told)

    def forge(self, which, what):
        name, told = self._one_of(which)
        start = self.pool.time // SLOT_S * SLOT_S - SLOT_S if what == "command" else NOON - 4 * SLOT_S
        more_wh = told["requested_wh"]["up"] + (900 if what == "request" else 7)
        forged = report(
            start, more_wh, more_wh, commands=["made-up"] if what == "command" else told["commands"], eta=0.5
        )
        forged |= {"start": told["start"]} if what == "request" else {}
        self.pool.say(name, "report", forged)
        # A receipt names only the slot, so the true report must not count on being asked for after this one.
        if true := self.pool.homes[name].reports.get(forged["start"]):
            self.pool.say(name, "report", true)

    def lose_reports(self, steps):
        """As a broker does that is killed with them in its queue."""
        say, self.pool.say = (
            self.pool.say,
            lambda name, topic, *rest: topic == "report" or say(name, topic, *rest),
        )
        self.follow(steps, 0)
        self.pool.say = say

    def crash(self, steps):
        """The homes go on with the commands that they have."""
        for _ in range(steps):
            for home in self.pool.homes.values():
                home.live(self.pool.time, self.pool.time + STEP_S)
            self.pool.time += STEP_S
        self.pool.restart()

    def settle(self, commits):
        """It dies at that commit, if it has so many."""
        books, left = self.pool.books, iter(range(commits, -1, -1))
        books.commit()
        commit = books.engine.commit

        def commit_or_die():
            if not next(left):
                raise CutShortError
            commit()

        books.engine.commit = commit_or_die
        try:
            payments.vouch_for_restore(books, "me", self.pool.time)
            self.pool.settle()
            books.engine.commit = commit
        except CutShortError:
            self.pool.restart()
        self.read_statements()

    def back_up(self):
        self.backups.append(self.pool.folder.with_name(f"{len(self.backups)}.zip"))
        assert self.pool.osb("backup", self.backups[-1]).returncode == 0

    def restore(self):
        self.pool.books.close()
        done = self.pool.osb("restore", self.backups[-1])
        assert done.returncode == 0, done.stderr
        self.restored = True
        self.pool.restart()

    def read_statements(self):
        now = {path: path.read_text() for path in self.pool.folder.glob("statements/run-*/members/*.csv")}
        assert self.filed.items() <= now.items(), "a statement has changed or gone"
        self.filed = now

    def finish(self):
        """The boxes send what has no receipt, and a person accepts what a restore has left unprovable."""
        pool = self.pool
        for live in list(pool.controller.live):
            with suppress(RefusedOrderError):
                pool.order("cancel", id=f"end-{live}", target=live)
        pool.run(-pool.time % SLOT_S + 3 * SLOT_S, STEP_S)
        self.crash(0)
        pool.run(6 * STEP_S, STEP_S)
        self.settle(99)
        held = doubts.described(pool.books, doubts.waiting(pool.books), pool.time)
        honest = [each for each in held if each["report"]["eta"] != 0.5 and each["kind"] != "missing"]
        assert self.restored or honest == []
        doubts.decide(pool.books, [each["id"] for each in honest], True, "me", pool.time)
        self.settle(99)


# Shrinking a failure would take minutes, and twenty events are few enough to read.
@settings(
    max_examples=12, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(events=st.lists(EVENTS, min_size=8, max_size=20))
def test_every_honest_wh_is_paid_exactly_once_and_no_other(tmp_path_factory, database, events):
    world = World(tmp_path_factory.mktemp("world"))
    for event, *details in events:
        getattr(world, event)(*details)
    world.finish()

    # From the statements alone, which are what a treasurer pays by.
    paid_kwh, paid_eur = Counter(), Counter()
    for path, text in world.filed.items():
        *lines, total = csv.DictReader(text.splitlines())
        paid_eur[path.stem] += Decimal(total["pay_eur"])
        for line, side in itertools.product(lines, ("up", "down")):
            paid_kwh[path.stem, line["start"], side] += Decimal(line[f"delivered_{side}_kwh"])
    zone, honest_kwh = world.pool.settings.pool.zone, Counter()
    for name, home in world.pool.homes.items():
        for start, side in itertools.product(home.reports, ("up", "down")):
            local = datetime.fromisoformat(start).astimezone(zone).isoformat()
            honest_kwh[name, local, side] = Decimal(str(home.reports[start]["delivered_wh"][side])) / 1000
        own_kwh = sum(kwh for key, kwh in honest_kwh.items() if key[0] == name)
        assert abs(paid_eur[name] - RATE * own_kwh) <= Decimal("0.00501")
    assert paid_kwh == honest_kwh
    assert honest_kwh.total() > 0
    world.pool.books.close()
