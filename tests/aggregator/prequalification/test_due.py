"""When a new prequalification is due, and when it is not."""

import pytest

from aggregator.days import day_of
from aggregator.prequalification import standing
from aggregator.prequalification.result import Result
from tests.support.pool import PaperHome, PaperPool

DAY_S = 86_400


class Box(PaperHome):
    version = "1.4.0"

    def greeting(self, time):
        status = {"online": True, "version": self.version, "participating": True, "faults": []}
        return [("status", status), *super().greeting(time)]


class Tested(PaperPool):
    __test__ = False

    def __init__(self, folder=None, count=10, **offered):
        super().__init__({f"h{n}": Box(slots=96, **offered) for n in range(count)}, folder)
        self.run(8)
        self.record()

    def record(self, **changes):
        zone, result = self.settings.pool.zone, Result("afrr", 9000, 9000, 8, 1200)._replace(**changes)
        standing.record(self.books, result, day_of(self.time, zone), None, zone, "engineer", self.time)

    def after(self, days=0, times=1):
        """The alarm's reasons, once the homes have spoken after each such wait."""
        for _ in range(times):
            self.time += days * DAY_S + 3600 * (not days)
            for name, home in self.homes.items():
                self._listen(name, home.greeting(self.time))
            self.controller.attend(self.time)
        self.books.commit()
        return self.alarms().get("prequalification", {"text": ": "})["text"].partition(": ")[2]

    def change(self, names=None, **values):
        for name in names or self.homes:
            for key, value in values.items():
                setattr(self.homes[name], key, value)

    def offer(self, names=None, **values):
        for name in names or self.homes:
            self.homes[name].offered |= values

    def rings(self):
        return self.books.value("SELECT count(*) FROM alarms WHERE kind = 'prequalification'")


def test_with_none_recorded_nothing_is_due():
    pool = PaperPool({"a": Box()})
    pool.run(8)
    pool.homes |= {name: Box() for name in "bcd"}
    pool.restart()
    pool.run(100, 20)
    assert pool.alarms() == {}


def test_homes_that_come_raise_one_alarm_that_outlives_a_restart_and_ends_with_a_new_test(tmp_path, database):
    pool = Tested(tmp_path / "state", fast=False)
    pool.homes |= {name: Box(fast=False) for name in "ab"}
    assert pool.after() == ""
    pool.homes["c"] = Box(fast=False)
    assert pool.after() == "0 of its 10 homes went, and 3 came"
    pool.restart()
    assert (pool.after(), pool.rings()) == ("0 of its 10 homes went, and 3 came", 1)
    pool.record()
    assert pool.after() == ""


def test_homes_have_gone_after_two_weeks_and_the_alarm_does_not_flap_at_the_edge():
    pool = Tested(fast=False)
    pool.change(["h0", "h1", "h2"], silent=True)
    assert pool.after(1, times=14) == ""
    assert pool.after(1) == "3 of its 10 homes went, and 0 came"
    pool.change(["h0"], silent=False)
    assert pool.after() == "2 of its 10 homes went, and 0 came"
    pool.change(["h1"], silent=False)
    assert (pool.after(), pool.rings()) == ("", 1)


def test_one_large_home_counts_by_its_size():
    pool = Tested(fast=False)
    pool.homes["school"] = Box(up_w=20_000, down_w=0, fast=False)
    assert pool.after() == "0 of its 10 homes went, and 1 came, which is 50 % of its range"


def test_outages_restarts_and_batteries_that_are_empty_or_at_work_raise_nothing(tmp_path):
    pool = Tested(tmp_path / "state")
    pool.change(silent=True)
    assert pool.after(1, times=20) == ""
    pool.change(["h0"], silent=False)
    pool.restart()
    pool.run(100, 20)
    assert pool.after() == ""
    pool.change(silent=False)
    pool.offer(up_w=0)
    assert pool.after(1, times=30) == ""
    pool.offer(up_w=4000, down_w=0, fast_up_w=[4000] * 24 + [2000] * 72)
    assert pool.after(0, times=3) == ""
    pool.offer(up_w=0, fast_up_w=[0] * 96)
    assert (pool.after(1, times=10), pool.rings()) == ("", 0)


def test_batteries_that_are_taken_out_or_put_in():
    pool = Tested()
    pool.offer(["h0", "h1", "h2"], fast=False)
    assert pool.after(1, times=13) == ""
    assert pool.after(1, times=15) == "its fast power went from 20.0 to 14.0 kW"
    pool.offer(fast=True, up_w=3000)
    assert pool.after() == "its fast power went from 20.0 to 30.0 kW"


def test_the_seasons_raise_nothing_but_heat_pumps_that_are_missing_in_a_winter_do():
    pool = Tested(count=2, fast=False)

    def live(*months_w):
        for up_w in months_w:
            pool.offer(up_w=up_w, down_w=up_w)
            found = pool.after(365.25 / 12 / 28, times=28)
        return found

    year = 2000, 2000, 1000, 300, 300, 300, 300, 300, 1000, 2000, 2000, 2000
    assert (live(*year, 2000, 2000, 2000, 1000, 300, 300, 300, 1000, 2000, 2000), pool.rings()) == ("", 0)
    lost = "a home's mean range went from 2.0 to 0.6 kW, in the same season"
    assert live(300, 300, 300) == lost
    assert (live(300, 300, 300, 300, 300).endswith("in the same season"), pool.rings()) == (True, 1)


def test_boxes_on_another_version_but_not_on_a_mended_one():
    pool = Tested()
    pool.change(version="1.4.7")
    pool.change(["h0", "h1"], version="1.5.0")
    assert pool.after() == ""
    pool.change(["h2"], version="2.4.0")
    assert pool.after() == "3 of its 10 boxes run another version"


def test_an_update_just_before_the_test_is_part_of_it():
    pool = Tested()
    pool.change(version="1.5.0")
    pool.after(60 / DAY_S)
    pool.record()
    assert pool.after() == ""


@pytest.mark.parametrize(
    ("running", "reason"), [("3.1.9", ""), ("3.10.0", "the aggregator went from version 3.1.0 to 3.10.0")]
)
def test_the_aggregators_own_version(monkeypatch, running, reason):
    pool = Tested()
    pool.record(version="3.1.0")
    monkeypatch.setattr(standing, "VERSION", running)
    assert pool.after() == reason


def test_its_age():
    pool = Tested()
    assert pool.after(3 * 365) == ""
    assert pool.after(1) == "the test of 2026-02-10 held until 2029-02-09"
