"""The book of what was offered, and of the commands that the gateway has answered."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from local_control.inbox import RejectedError
from local_control.journal import Journal
from local_control.messages import Ack, Activate, Offer
from local_control.vocabulary import SLOT_S, slot_of

MAX_OFFERS = 1000
MAX_ACKS = 5000
MAX_ACTIVATIONS = 1000

Band = tuple[int, int, int]  # baseline, min and max of one slot


class Activation(BaseModel):
    """An accepted `activate`, with its part of the offer that it named."""

    model_config = ConfigDict(frozen=True)

    id: str
    start: float
    end: float
    share: float  # negative for up-regulation
    bands: tuple[Band, ...]

    @property
    def direction(self) -> int:
        return (self.share > 0) - (self.share < 0)

    def band(self, slot: int) -> Band:
        return self.bands[slot - slot_of(self.start)]

    def reference_w(self, slot: int) -> float:
        baseline_w, min_w, max_w = self.band(slot)
        return baseline_w + abs(self.share) * ((max_w if self.share > 0 else min_w) - baseline_w)


@dataclass(frozen=True)
class Booking:
    """A slot that is spoken for."""

    band: Band
    reference_w: float


class Services:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._offers: dict[str, tuple[int, NDArray[np.int32]]] = {
            name: (offer["slot"], np.array(offer["bands"], np.int32))
            for name, offer in journal.take("offers").items()
        }
        self._acks: dict[str, tuple[str | None, bool]] = {}  # why rejected; whether it was an activation
        self._activations: dict[str, Activation] = {}  # oldest first
        for name, command in journal.take("commands").items():
            self._acks[name] = command["refusal"], command["service"]
            if command["activation"]:
                self._activations[name] = Activation.model_validate(command["activation"])

    @property
    def activations(self) -> list[Activation]:
        return list(self._activations.values())

    def offer_id(self, time: float) -> str:
        stem, count = f"o{int(time)}", 1
        while f"{stem}-{count}" in self._offers:
            count += 1
        return f"{stem}-{count}"

    def published(self, offer: Offer) -> None:
        slot = slot_of(offer.start.timestamp())
        bands = np.array([offer.baseline_w, offer.min_w, offer.max_w], np.int32).T
        self._offers[offer.id] = slot, bands
        self._journal.put("offers", offer.id, {"slot": slot, "bands": bands.tolist()})
        for name, (first, held) in list(self._offers.items()):
            if first + len(held) > slot and len(self._offers) <= MAX_OFFERS:
                break
            del self._offers[name]
            self._journal.put("offers", name, None)

    def earlier_ack(self, name: str) -> Ack | None:
        return ack(name, self._acks[name][0]) if name in self._acks else None

    def answered(self, name: str, refusal: str | None) -> None:
        self._acks[name] = refusal, name in self._activations
        self._save(name)
        if len(self._acks) > MAX_ACKS:
            oldest = next(other for other in self._acks if other not in self._activations)
            del self._acks[oldest]
            self._journal.put("commands", oldest, None)

    def activate(self, command: Activate, time: float) -> None:
        start, end = max(command.start.timestamp(), time), command.end.timestamp()
        if end <= time:
            raise RejectedError("end: has already passed")
        if command.offer not in self._offers:
            raise RejectedError("offer: unknown, or all its slots have passed")
        first, bands = self._offers[command.offer]
        if slot_of(start) < first or end > (first + len(bands)) * SLOT_S:
            raise RejectedError("start and end must lie within the offer")
        if len(self._activations) >= MAX_ACTIVATIONS:
            raise RejectedError(f"the limit of {MAX_ACTIVATIONS} activations that have not ended is reached")
        covered = bands[slot_of(start) - first : -int(-end // SLOT_S) - first]
        share = (command.down or 0) - (command.up or 0)
        self._activations[command.id] = Activation(
            id=command.id, start=start, end=end, share=share, bands=covered.tolist()
        )

    def cancel(self, target: str) -> None:
        if target not in self._acks or not self._acks[target][1]:
            raise RejectedError("target: no accepted activation has that id")
        if self._activations.pop(target, None):
            self._save(target)

    def expire(self, time: float) -> bool:
        """Drops the activations that have ended, and says whether there were any."""
        ended = [name for name, activation in self._activations.items() if activation.end <= time]
        for name in ended:
            del self._activations[name]
            self._save(name)
        return bool(ended)

    def in_force(self, time: float) -> tuple[Activation | None, float]:
        """The newest activation that covers `time`, and until when that holds within the slot."""
        until: float = (slot_of(time) + 1) * SLOT_S
        for activation in reversed(self._activations.values()):
            if activation.start <= time < activation.end:
                return activation, min(until, activation.end)
            if activation.start > time:
                until = min(until, activation.start)
        return None, until

    def spans(self, start: float, end: float) -> Iterator[tuple[float, float, Activation]]:
        """The stretches between `start` and `end` that lie within one slot and one activation."""
        if not self._activations:
            return
        start = max(start, min(activation.start for activation in self._activations.values()))
        end = min(end, max(activation.end for activation in self._activations.values()))
        while start < end:
            activation, until = self.in_force(start)
            if activation:
                yield start, min(until, end), activation
            start = until

    def bookings(self, start: float, end: float) -> dict[int, Booking]:
        bookings: dict[int, Booking] = {}
        for first, last, activation in self.spans(start, end):
            slot = slot_of(first)
            before = bookings.get(slot) or Booking(activation.band(slot), activation.band(slot)[0])
            change_w = (activation.reference_w(slot) - before.band[0]) * (last - first) / SLOT_S
            bookings[slot] = Booking(before.band, before.reference_w + change_w)
        return bookings

    def _save(self, name: str) -> None:
        (refusal, service), activation = self._acks[name], self._activations.get(name)
        live = activation and activation.model_dump(mode="json")
        self._journal.put("commands", name, {"refusal": refusal, "service": service, "activation": live})


def ack(name: str | None, refusal: str | None) -> Ack:
    return Ack(id=name, status="rejected" if refusal else "accepted", reason=refusal)
