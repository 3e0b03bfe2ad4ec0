"""Choosing whole bids where it is hard: near misses, and rows that barely fit."""

import itertools
import time

import numpy as np

from aggregator.market.local_search import flip_until_kept
from aggregator.market.selection import DOUBTFUL, Choice


def test_near_misses_neither_pass_nor_hide_the_best_choice():
    for seed in [*range(30), 3114, 5194, 7339]:  # With the last three, one search misses the best.
        random = np.random.default_rng(seed)
        bids, slots, size = random.integers(4, 11), random.integers(1, 5), 10.0 ** random.integers(4, 11)
        rows = random.choice([-1, 0, 0, 1, 1, 2], (slots, bids)) * size / 2
        rows += random.choice([-1, 0, 0, 1], (slots, bids))
        rows[:, 0] = -size * random.choice([0.5, 1], slots)
        costs = np.append(-4, random.choice([0.25, 0.5, 1, 2], bids)[1:])
        subsets = np.array(list(itertools.product([0, 1], repeat=bids)))
        found = Choice(costs, rows, np.zeros(slots)).solve(np.zeros(bids, bool), time.monotonic() + 60)
        assert (rows @ found.chosen >= 0).all()
        assert costs @ found.chosen == (subsets @ costs)[(subsets @ rows.T >= 0).all(axis=1)].min(), seed


def test_flipping_finds_a_cheap_choice_where_rebounds_barely_fit():
    random = np.random.default_rng(0)
    relief, rebounds = random.uniform(0, 5, (4, 80)), random.uniform(0, 1, (20, 80))
    rows, least = np.vstack([relief, -rebounds]), np.repeat([50, -9], [4, 20])
    costs, nothing = random.uniform(1, 2, 80), np.zeros(80, bool)
    assert not any((rows @ (random.random(80) < 0.25) >= least).all() for _ in range(2000))
    chosen = flip_until_kept(costs, rows, least, nothing, np.arange(80), costs.sum(), np.inf)
    assert (rows @ chosen >= least).all()
    assert costs[chosen].mean() < costs.mean()


def test_a_request_that_all_offers_miss_by_a_watt_is_out_before_any_search():
    rows = np.array([[-2e6 - 1, -2e6, 1e6, 1e6]])
    assert Choice(np.array([-9.0, -9, 1, 1]), rows, np.zeros(1)).possible.tolist() == [
        False,
        True,
        True,
        True,
    ]


def test_the_first_answer_takes_a_dear_offer_if_no_cheap_ones_fit():
    # Three cheap offers are needed. Their rebounds would fit if they could be split over both slots.
    cheap = np.tile([[0.5, 0.5], [-2, 0], [0, -2]], DOUBTFUL)
    rows = np.column_stack([[-1.5, 0, 0], cheap, [1.5, 0, 0]])
    costs = np.array([-9, *np.ones(2 * DOUBTFUL), 5])
    first = Choice(costs, rows, np.array([0.0, -3, -3]))._improved(costs == 0, np.inf)
    assert costs[first].tolist() == [-9, 5]
