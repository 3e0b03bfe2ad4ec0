"""How long `osb market` takes on 1,000 offers or bids, and how near the best it comes."""

import json
import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from tests.support.processes import osb

OFFERS, SLOTS = 1000, 96
PEAK = slice(68, 84)  # 17:00 to 21:00


def blocks(random):
    """Each offer sheds 2 to 20 kW for up to two hours near the peak, and takes most of it back after."""
    offers_w = np.zeros((OFFERS, SLOTS))
    for offer_w in offers_w:
        start, length, power_w = random.integers(62, 84), random.integers(1, 9), random.uniform(2e3, 2e4)
        offer_w[start : start + length] = -power_w
        back = start + length + random.integers(0, 8)
        offer_w[np.arange(back, back + 2 * length) % SLOTS] += 0.45 * power_w
    asked_w = np.zeros(SLOTS)
    asked_w[PEAK] = -random.uniform(1e5, 2e5, 16)
    return offers_w, asked_w, np.full(SLOTS, 2e5)


def whole_days(random):
    """Each offer has a random power in every slot, and the grid operator asks in every slot."""
    return random.uniform(-5e3, 2e3, (OFFERS, SLOTS)), -random.uniform(5e4, 2e5, SLOTS), np.zeros(SLOTS)


def tight_rebounds(random, room_w):
    """Each offer sheds at random through the peak and adds at random in all other slots, with little room."""
    offers_w, asked_w = random.uniform(0, 1e3, (OFFERS, SLOTS)), np.zeros(SLOTS)
    offers_w[:, PEAK], asked_w[PEAK] = -random.uniform(0, 5e3, (OFFERS, 16)), -1.5e5
    return offers_w, asked_w, np.full(SLOTS, room_w)


def market_of(shape, seed, balance_parties=0):
    random = np.random.default_rng(seed)
    offers_w, asked_w, spare_w = (np.round(each) for each in shape(random))
    eur = np.maximum(-offers_w, 0).sum(axis=1) / 4000 * random.uniform(0.03, 0.2, OFFERS)
    requests = [{"id": "grid", "role": "dso", "power_w": asked_w.tolist(), "eur_kwh": 0.5}]
    for party in range(balance_parties):
        power_w, start = np.zeros(SLOTS), random.integers(60, 92)
        power_w[start : start + 4] = random.choice([-1, 1]) * random.integers(10_000, 60_000)
        price = round(random.uniform(0.05, 0.3), 3)
        requests.append({"id": f"brp-{party}", "role": "brp", "power_w": power_w.tolist(), "eur_kwh": price})
    offers = [
        {"id": f"offer-{index}", "power_w": power_w.tolist(), "eur": round(eur[index], 2)}
        for index, power_w in enumerate(offers_w)
    ]
    return {"step_s": 900, "spare_w": spare_w.tolist(), "requests": requests, "offers": offers}


def auction_of(seed):
    """Bids of 1 to 10 MW, each with its own price, for a tender of 300 MW."""
    random = np.random.default_rng(seed)
    bids = [
        {
            "id": f"bid-{index}",
            "rise_s": int(random.integers(1, 90)),
            "duration_s": 60 * int(random.integers(5, 40)),
            "power_w": 1000 * int(random.integers(1000, 10_000)),
            "eur_mw": round(random.uniform(5, 30), 2),
        }
        for index in range(OFFERS)
    ]
    return {"tender": {"rise_s": 30, "duration_s": 1200, "power_w": 300_000_000}, "bids": bids}


def measure(name, command, content, figure):
    """The whole command, from the start of Python to the printed result."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "market.json")).write_text(json.dumps(content))
        began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
        result = json.loads(osb("market", command, path, "--json").stdout)
        wall_s, after = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{name:28} {wall_s:4.1f} s, {sum(after[:2]) - sum(before[:2]):4.1f} s of CPU, "
        f"{figure} {result[figure]:.2f}, gap {result['gap']:.2%}",
        flush=True,
    )


def main(seeds):
    markets = {"blocks": (blocks, 0), "blocks, intraday": (blocks, 30), "whole days": (whole_days, 0)}
    for room_kw in 27, 26, 25:
        markets[f"{room_kw} kW for rebounds"] = partial(tight_rebounds, room_w=1000 * room_kw), 0
    for name, (shape, parties) in markets.items():
        for seed in range(seeds):
            measure(f"{name}, seed {seed}", "clear", market_of(shape, seed, parties), "welfare_eur")
    for seed in range(seeds):
        measure(f"auction, seed {seed}", "auction", auction_of(seed), "cost_eur")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
