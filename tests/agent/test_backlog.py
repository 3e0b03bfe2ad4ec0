"""When reports are sent again, on a clock that the test moves."""

from collections import Counter

import pytest

from agent.reports import backlog as policy
from agent.reports.backlog import REPEAT_S, WINDOW, Backlog
from agent.storage.report_progress import KEY, Progress
from local_control.vocabulary import SLOT_S

STARTS = [1_770_000_300 + n * SLOT_S for n in range(40)]


class Post:
    """A broker that takes all, and an aggregator that gives receipts for what `stores` lets through."""

    def __init__(self, stored=STARTS, progress=None):
        self.backlog, self.now = Backlog(stored, progress or Progress(), 0), 0
        self.sent, self.confirmed, self.given_up = [], [], []
        self.stores = lambda start: False

    def run(self, seconds, step_s=0.5):
        before = len(self.sent)
        for _ in range(int(seconds / step_s)):
            self.now += step_s
            starts = self.backlog.take(self.now)
            assert len(starts) <= WINDOW
            for start in starts:
                self.sent.append((self.now, start))
                self.given_up += self.backlog.published(start, self.now)
            self.confirmed += self.backlog.confirm(list(filter(self.stores, starts)), self.now)
        return [start for _, start in self.sent[before:]]

    def restarted(self):
        return Post(STARTS, Progress.recall({KEY: self.backlog.progress.row()}))


def test_a_report_with_a_receipt_is_sent_once():
    post = Post()
    post.stores = bool
    assert post.run(2 * REPEAT_S, 10) == post.confirmed == STARTS
    assert post.backlog.progress == ([], [], None)


def test_with_no_receipts_probes_back_off_and_each_report_is_repeated_once():
    post = Post()
    assert post.run(29) == STARTS
    post.run(1200)
    assert [round(time - 0.5) for time, _ in post.sent[40:]] == [30, 60, 120, 240, 480, 780, 1080]
    post.run(REPEAT_S - post.now - 10, 5)
    assert set(post.run(60)) == set(STARTS)
    assert len(post.restarted().run(86_400, 10)) == pytest.approx(288, abs=4)


@pytest.mark.parametrize("news", ["none", "connection", "restart"])
def test_the_receipt_for_a_probe_brings_all_that_were_lost(news):
    post = Post()
    post.run(3)
    if news == "connection":
        post.backlog.connected(post.now)
    elif news == "restart":
        post = post.restarted()
    post.stores = bool
    assert sorted(post.run(31 if news == "none" else 5)) == sorted(post.confirmed) == STARTS


def test_a_report_that_never_gets_a_receipt_holds_up_no_other_and_is_no_flood():
    post = Post()
    post.run(3)
    post.stores = lambda start: start != STARTS[0]
    sent = Counter(post.run(3600))
    assert sorted(post.confirmed) == STARTS[1:]
    assert sent[STARTS[0]] < 20


def test_slow_receipts_have_nothing_sent_twice_and_unknown_ones_have_no_effect():
    post = Post()
    post.run(20)
    assert post.backlog.confirm([STARTS[0] + 0.5, STARTS[-1] + SLOT_S], post.now) == []
    for start in reversed(STARTS):
        assert post.backlog.confirm([float(start)], post.now) == [start]
        assert post.backlog.take(post.now) == []


def test_the_oldest_are_given_up_but_only_once_the_broker_has_had_them(monkeypatch):
    monkeypatch.setattr(policy, "WAITING_DAYS", 1)
    post = Post(starts := [n * SLOT_S for n in range(150)])
    assert post.run(20) == starts
    assert (post.given_up, post.backlog.progress.published) == (starts[:-96], starts[-96:])


def test_what_the_broker_refuses_is_offered_again_and_no_more_is_taken_meanwhile():
    backlog = Backlog(STARTS, Progress(), 0)
    assert [backlog.take(now) for now in (0, 59, 60)] == [STARTS[:WINDOW], [], STARTS[:WINDOW]]


def test_a_new_report_goes_before_those_that_are_sent_again():
    backlog = Backlog([], Progress(), 0)
    backlog.resend(STARTS[:-1])
    backlog.add(STARTS[-1])
    assert backlog.take(0)[:2] == [STARTS[-1], STARTS[0]]


@pytest.mark.parametrize("row", [7, {}, {"published": [1e99], "unrepeated": [], "resend_from": None}])
def test_progress_that_makes_no_sense_counts_as_none(row):
    assert Progress.recall({KEY: row}) == Progress()
