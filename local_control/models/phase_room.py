"""What the fuse of each phase leaves for the steered devices, at the load as it is now."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from local_control.arrays import Array


@dataclass(frozen=True)
class PhaseRoom:
    rest_w: float  # at the meter, beside the steered devices
    rooms_w: Array  # by phase
    shares: Mapping[str, Array]  # the most of a device's power that flows on each phase

    def most_import_w(self, powers_w: Mapping[str, Array]) -> Array:
        """What the meter shows if the devices get the room in this order. Infinite where they all fit.

        The order matters: a watt of a full phase is one watt to a heater, and three to a three-phase car.
        """
        taken_w = {name: np.minimum(power_w, 0) for name, power_w in powers_w.items()}
        rooms_w = self.rooms_w[:, None] - sum(np.outer(self.shares[n], w) for n, w in taken_w.items())
        fits = np.array(True)
        for name, power_w in powers_w.items():
            shares, wanted_w = self.shares[name], np.maximum(power_w, 0)
            room_w = (np.maximum(rooms_w[shares > 0], 0) / shares[shares > 0, None]).min(0, initial=np.inf)
            given_w = np.minimum(wanted_w, room_w)
            rooms_w, fits = rooms_w - np.outer(shares, given_w), fits & (given_w == wanted_w)
            taken_w[name] = taken_w[name] + given_w
        return np.where(fits, np.inf, self.rest_w + sum(taken_w.values()))

    def sure_import_w(self, highs_w: Mapping[str, Array], peaks_w: Mapping[str, Array]) -> Array:
        """The same for `highs_w`, or less if the devices on any one phase are at their peaks meanwhile."""
        sure_w = self.most_import_w(highs_w)
        for phase in range(len(self.rooms_w)):
            powers_w = {name: (peaks_w if self.shares[name][phase] else highs_w)[name] for name in highs_w}
            sure_w = np.minimum(sure_w, self.most_import_w(powers_w))
        return sure_w
