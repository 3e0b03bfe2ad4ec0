"""A made-up year of meter readings and prices, to try `osb value` on."""

from datetime import datetime
from pathlib import Path

import numpy as np

from common.csv_text import to_csv
from common.errors import BadInputError
from common.private_files import write_whole
from local_control.vocabulary import SLOT_H, SLOT_S, iso, slot_of
from simulator.member import PLACE
from simulator.world import World

FIRST_YEAR, PEAK_KW = 2025, 4
NAMES = "meter.csv", "prices.csv", "imbalance.csv"


def write_example(folder: Path, years: int = 1) -> None:
    if taken := [name for name in NAMES if (folder / name).exists()]:
        raise BadInputError(f"{folder / taken[0]}: exists; name another folder")
    slots = range(
        *(slot_of(datetime(FIRST_YEAR + n, 1, 1, tzinfo=PLACE.zone).timestamp()) for n in (0, years))
    )
    world, chance, times = World(), np.random.default_rng(1), [slot * SLOT_S for slot in slots]
    clear = chance.uniform(0.15, 1, len(slots) // 96 + 1).repeat(96)[: len(slots)]
    sun = clear * PLACE.clear_sky_w_m2(slots.start, len(slots)) / 1000
    net_kwh = (np.array([world.load_w(time) for time in times]) / 1000 - PEAK_KW * sun) * SLOT_H
    eur_mwh = 1000 * np.array([world.spot_eur_kwh(time) for time in times]) - 60 * sun
    local = (f"{datetime.fromtimestamp(time, PLACE.zone):%d-%m-%Y %H:%M}" for time in times)
    rows = (
        f"{when};{max(kwh, 0):.3f};{max(-kwh, 0):.3f}".replace(".", ",")
        for when, kwh in zip(local, net_kwh, strict=True)
    )
    texts = ["\n".join(["Start;Import kWh;Export kWh", *rows, ""])]
    for series in eur_mwh, eur_mwh + chance.laplace(0, 40, len(slots)):
        texts.append(
            to_csv([["time", "price_eur_mwh"], *zip(map(iso, times), series.round(2).tolist(), strict=True)])
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInputError(f"{folder}: cannot be made: {error.strerror}") from None
    for name, text in zip(NAMES, texts, strict=True):
        write_whole(folder / name, text, 0o644)
