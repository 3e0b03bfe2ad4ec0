"""Bundles the homes' messages between a worker and the leader: a broker's cost is by the message."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

import numpy as np

from aggregator.packing import pack, unpack
from aggregator.pool.offers import TabledOffer

BUNDLE_BYTES = 100_000  # With the largest message on top, it still fits the broker's limit.
TABLED = "tabled"
RETAINED = "!"

Item = tuple[str, str, bytes]  # a home; a topic, or for a command its QoS; and the payload


def bundled(items: Iterable[Item]) -> Iterator[bytes]:
    part, size = list[Item](), 0
    for item in items:
        part.append(item)
        if (size := size + len(item[0]) + len(item[2]) + 30) >= BUNDLE_BYTES:
            yield _packed(part)
            part, size = [], 0
    if part:
        yield _packed(part)


def _packed(items: list[Item]) -> bytes:
    homes, kinds, payloads = zip(*items, strict=True)
    content = np.frombuffer(b"".join(payloads), np.uint8)
    return pack([homes, kinds, list(map(len, payloads))], content, compress=False)


def unbundled(bundle: bytes) -> Iterator[Item]:
    (homes, kinds, sizes), (table,) = unpack(bundle)
    content = table.tobytes()
    payloads = (content[start:end] for start, end in pairwise(accumulate(sizes, initial=0)))
    return zip(homes, kinds, payloads, strict=True)


def packed_offer(offer: TabledOffer) -> bytes:
    return pack(offer[:-1], offer.rows.astype(np.float32), compress=False)


def unpacked_offer(payload: bytes) -> TabledOffer:
    (name, first, issued), (rows,) = unpack(payload)
    return TabledOffer(name, first, issued, rows)
