"""A SunSpec meter, inverter or battery: its readings and its commands."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from drivers.modbus.bus import UnitError
from drivers.modbus.registers import Register, Table, Words, Write, batched
from drivers.modbus.sunspec_chain import BASES, MARK, MOST_MODELS, Chain, Point, scaled
from drivers.modbus.sunspec_control import CONTROLS, MOST_W, REVERT_S, Control, RevertTimer, rated_w
from drivers.modbus.sunspec_hybrid import CHARGE_PCT, DcSide, Share
from drivers.part import Role
from drivers.phases import Phase, currents
from local_control.vocabulary import DeviceCommand, Value

__all__ = [
    "BASES",
    "CHARGE_PCT",
    "MARK",
    "MOST_MODELS",
    "MOST_W",
    "REVERT_S",
    "Chain",
    "Control",
    "Point",
    "SunSpec",
    "devices_of",
]


def _for_each(models: range, **points: Point) -> dict[int, Mapping[str, Point]]:
    return dict.fromkeys(models, points)


METERS = _for_each(range(201, 205), power_w=Point(18, "int16", 22), frequency_hz=Point(16, "int16", 17))
METERS |= _for_each(range(211, 215), power_w=Point(28, "float32"), frequency_hz=Point(26, "float32"))
INVERTERS = _for_each(range(101, 104), power_w=Point(14, "int16", 15), frequency_hz=Point(16, "uint16", 17))
INVERTERS |= _for_each(range(111, 114), power_w=Point(22, "float32"), frequency_hz=Point(24, "float32"))
INVERTERS[701] = {"power_w": Point(10, "int16", 116), "frequency_hz": Point(17, "uint32", 115)}

# The current, power and voltage of each phase. Makers disagree on the current's sign, so the power gives it.
_INT_PHASES = [
    (Point(3 + n, "int16", 6), Point(19 + n, "int16", 22), Point(8 + n, "int16", 15)) for n in range(3)
]
_FLOAT_PHASES = [tuple(Point(first + 2 * n, "float32") for first in (4, 30, 12)) for n in range(3)]
METER_PHASES: Mapping[int, Sequence[Sequence[Point]]] = {
    first + n: phases[:count]
    for first, phases in ((201, _INT_PHASES), (211, _FLOAT_PHASES))
    for n, count in enumerate((1, 2, 3, 3))  # single phase, split phase, wye, delta
}


class SunSpec:
    table: Table = "holding"
    repeat_s = REVERT_S / 3

    def __init__(
        self,
        points: Mapping[str, tuple[list[Register], float]],
        controls: Mapping[str, Control],
        phases: Sequence[Sequence[list[Register]]] = (),
        share: Share | None = None,
        timers: Sequence[RevertTimer] = (),
    ) -> None:
        self._timers = timers
        self._points, self._controls, self._phases, self._share = points, controls, phases, share
        wanted = [registers for registers, _ in points.values()] + [each for p in phases for each in p]
        self.spans = batched((register for registers in wanted for register in registers), 50)
        self.spans += share.side.spans if share else []

    @classmethod
    async def of(
        cls, chain: Chain, kind: str, commands: Mapping[str, object], role: Role | None = None
    ) -> "SunSpec":
        meter, inverter = chain.first(METERS), chain.first(INVERTERS)
        model = meter if kind == "grid_meter" else inverter or meter
        if model is None:
            wanted, found = "meter" if kind == "grid_meter" else "inverter", ", ".join(map(str, chain.starts))
            raise UnitError(
                f"unit {chain.unit} has no SunSpec {wanted}, only models {found}; try another unit"
            )
        # An inverter counts what it gives as positive.
        factors = {"power_w": -1 if model in INVERTERS else 1, "frequency_hz": 1}
        points: dict[str, tuple[list[Register], float]] = {
            name: (chain.registers(model, point), factors[name])
            for name, point in (METERS | INVERTERS)[model].items()
        }
        side = await DcSide.of(chain) if model in INVERTERS else None
        if not side and (storage := chain.first(CHARGE_PCT)):
            points["soc"] = chain.registers(storage, CHARGE_PCT[storage]), 0.01
        phases = [
            [chain.registers(model, point) for point in phase]
            for phase in (METER_PHASES[model] if kind == "grid_meter" else ())
        ]
        made = {name: await CONTROLS[name](chain) for name in commands if name in CONTROLS}
        controls = {name: control for name, (control, _) in made.items()}
        share = Share(side, kind, role) if side else None
        return cls(points, controls, phases, share, [timer for _, timer in made.values()])

    async def warning(self, written: DeviceCommand | None) -> str | None:
        """Whether a command would outlive the box. Ask before the first, and after each one."""
        for timer in self._timers:
            await (timer.look_for() if written is None else timer.check(self.repeat_s / 2))
        return next(filter(None, (timer.warning for timer in self._timers)), None)

    def readings(self, words: Words) -> dict[str, Value]:
        raw = {name: (scaled(registers, words), factor) for name, (registers, factor) in self._points.items()}
        readings = {name: value * factor for name, (value, factor) in raw.items() if value is not None}
        phases = [Phase(*(scaled(registers, words) for registers in phase)) for phase in self._phases]
        readings |= currents(phases, readings.get("power_w"))
        if self._share:
            readings |= self._share.readings(words, readings.pop("power_w", None))
        # A frequency of 0 is a device that is not measuring.
        return {name: value for name, value in readings.items() if value or name != "frequency_hz"}

    def ac_w(self, words: Words) -> float | None:
        registers, factor = self._points["power_w"]
        return None if (power := scaled(registers, words)) is None else power * factor

    def writes(self, command: DeviceCommand) -> list[Write]:
        return [write for name, value in command.items() for write in self._controls[name](value)]


class Found(NamedTuple):
    readings: Mapping[str, Value] = {}
    fault: str | None = None  # why this profile cannot serve it
    inverter_w: float | None = None  # for a battery that shares its inverter with the panels


async def devices_of(chain: Chain) -> dict[str, Found]:
    """What the unit is, by kind of device."""
    kinds, found = ["grid_meter"] if chain.first(METERS) else [], {}
    if chain.first(INVERTERS):
        side = await DcSide.of(chain)
        layout = await SunSpec.of(chain, "battery", {})
        words = await chain.words(layout.spans)
        kinds += side.kinds(words, layout.ac_w(words)) if side else ["pv"]
    for kind in kinds:
        layout = await SunSpec.of(chain, kind, {})
        words = await chain.words(layout.spans)
        inverter_w = await rated_w(chain) if kind == "battery" and "pv" in kinds else None
        try:
            readings = {
                name: v for name, v in layout.readings(words).items() if name != "soc" or kind == "battery"
            }
            found[kind] = Found(readings, inverter_w=inverter_w)
        except UnitError as error:
            found[kind] = Found(fault=str(error))
    return found
