"""The meter at the grid connection, where every promise is measured."""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import BaseModel, Field

from local_control.arrays import clamp
from local_control.kinds.device import Device, Moment
from local_control.kinds.settings import DeviceSettings
from local_control.sensing.frequency import Cadence, Frequency
from local_control.sensing.history import GRID
from local_control.sensing.screen import FLAG, Quantity
from local_control.vocabulary import CURRENTS, PHASES, Notice, Number, Value, Watts

USUAL_CONNECTION_W = 17_250  # 3 x 25 A
SILENT_AFTER_S = 180
QUICK_GAP_S = 12
BLIND_AFTER_S = 20  # beyond twice its usual gap
PEAK_MEMORY_S = 14 * 86_400
# Each step of a device is a vote on the meter's direction: one for each kW, and two at most.
REVERSED_VOTES, MOST_VOTES = 2, 3


class GridMeterSettings(DeviceSettings):
    max_import_w: Watts = USUAL_CONNECTION_W
    max_export_w: Annotated[Number, Field(ge=0, le=1_000_000)] = USUAL_CONNECTION_W
    max_current_a: Annotated[Number, Field(ge=1, le=2000)] | None = None  # the fuse of each phase
    voltage_v: Annotated[Number, Field(ge=100, le=400)] = 230  # from a phase to neutral
    contact_max_import_w: Annotated[Number, Field(ge=0, le=1_000_000)] = 4200  # while `contact` is closed

    @property
    def phase_w(self) -> float | None:
        return self.max_current_a and self.max_current_a * self.voltage_v

    @property
    def limits_w(self) -> tuple[float, float]:
        """The least and most power in all. What is left out follows from the fuse, if that is given."""

        def most_w(name: str) -> float:
            given_w: float = getattr(self, name)
            if not self.phase_w:
                return given_w
            return min(given_w if name in self.model_fields_set else math.inf, len(PHASES) * self.phase_w)

        return -most_w("max_export_w"), most_w("max_import_w")

    def describe(self) -> str:
        fuse = f", {self.max_current_a:g} A on each phase" if self.max_current_a else ""
        return f"grid meter, at most {self.limits_w[1]:g} W in and {abs(self.limits_w[0]):g} W out{fuse}"

    def quantities(self) -> dict[str, Quantity]:
        # A fuse carries well over its rating for a while.
        most_w = 3 * max(*map(abs, self.limits_w), USUAL_CONNECTION_W)
        current = Quantity("flow", -most_w / self.voltage_v, most_w / self.voltage_v, SILENT_AFTER_S)
        return {
            "power_w": Quantity("flow", -most_w, most_w, SILENT_AFTER_S),
            "frequency_hz": Quantity("level", 45, 65, SILENT_AFTER_S),
            "contact": FLAG,
        } | dict.fromkeys(CURRENTS.values(), current)


class MeterMemory(BaseModel):
    """What the meter has shown of the connection."""

    reversed_votes: float = 0
    peaks_w: dict[int, float] = {}  # the highest recent load that is not steered: in all as 0, and by phase


class GridMeter(Device[GridMeterSettings]):
    SETTINGS = GridMeterSettings
    ESSENTIAL = "power_w"
    PROVIDES = (("power_w", GRID),)

    def __init__(self, name: str, settings: GridMeterSettings) -> None:
        super().__init__(name, settings)
        self.frequency, self._power = Frequency(), Cadence()
        self.memory = MeterMemory()
        self.phases: tuple[int, ...] = ()  # those whose current it has reported

    def observe(self, moment: Moment) -> None:
        super().observe(moment)
        self._power.after(moment.step_s, "power_w" in self.fresh)
        self.frequency.after(moment.step_s, self.fresh.get("frequency_hz"))
        if len(self.phases) < len(PHASES) and not self.fresh.keys().isdisjoint(CURRENTS.values()):
            self.phases = tuple(p for p in PHASES if p in self.phases or CURRENTS[p] in self.values)

    def fault(self) -> Notice | None:
        if self.reversed and "power_w" in self.values:
            return Notice(
                "reversed",
                "its power falls when a device takes more; turn its clamp round, or its sign in the driver",
            )
        return super().fault()

    def phases_w(self, values: Mapping[str, Value]) -> dict[int, float]:
        return {p: values[name] * self.settings.voltage_v for p, name in CURRENTS.items() if name in values}

    def stepped(self, along: bool, step_w: float) -> None:
        """A device has made a step, and the meter has made the same one or its opposite."""
        votes = self.memory.reversed_votes + min(step_w / 1000, REVERSED_VOTES) * (-1 if along else 1)
        self.memory.reversed_votes = clamp(votes, -MOST_VOTES, MOST_VOTES)

    def note_load(self, step_s: float, rest_w: Mapping[int, float]) -> None:
        peaks_w, keep = self.memory.peaks_w, math.exp(-step_s / PEAK_MEMORY_S)
        for line, load_w in rest_w.items():
            peaks_w[line] = max(keep * peaks_w.get(line, 0), load_w)

    @property
    def reversed(self) -> bool:
        return self.memory.reversed_votes >= REVERSED_VOTES

    @property
    def blind(self) -> bool:
        """Whether its last reading is too old, or too wrong, to guard a fuse by."""
        return self.fault() is not None or self._power.silent_s > 2 * self._power.gap_s + BLIND_AFTER_S

    @property
    def quick(self) -> bool:
        """Whether it reports often enough to follow a 4 s signal by."""
        return "power_w" in self.values and self._power.gap_s <= QUICK_GAP_S

    @property
    def contact_cap_w(self) -> float | None:
        return self.settings.contact_max_import_w if self.values.get("contact") else None
