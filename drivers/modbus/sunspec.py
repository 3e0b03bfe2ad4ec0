"""SunSpec devices, found from their chain of models. Offsets count from a model's ID register."""

import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from drivers.modbus.bus import Bus, RefusedError, UnitError
from drivers.modbus.registers import Register, Table, Type, Words, Write, batched
from drivers.phases import Phase, currents
from local_control.vocabulary import DeviceCommand, Value

BASES = (40_000, 0, 50_000)
MARK = [0x5375, 0x6E53]  # "SunS"
MOST_MODELS = 100
REVERT_S = 120  # the device drops our command by itself if the box dies


@dataclass(frozen=True)
class Point:
    offset: int
    type: Type = "uint16"
    exponent_at: int | None = None


def _for_each(models: range, **points: Point) -> dict[int, Mapping[str, Point]]:
    return dict.fromkeys(models, points)


METERS = _for_each(range(201, 205), power_w=Point(18, "int16", 22), frequency_hz=Point(16, "int16", 17))
METERS |= _for_each(range(211, 215), power_w=Point(28, "float32"), frequency_hz=Point(26, "float32"))
INVERTERS = _for_each(range(101, 104), power_w=Point(14, "int16", 15), frequency_hz=Point(16, "uint16", 17))
INVERTERS |= _for_each(range(111, 114), power_w=Point(22, "float32"), frequency_hz=Point(24, "float32"))
INVERTERS[701] = {"power_w": Point(10, "int16", 116), "frequency_hz": Point(17, "uint32", 115)}
CHARGE_PCT = {124: Point(8, "uint16", 22), 713: Point(4, "uint16", 8)}
MOST_W = {121: Point(2, "uint16", 22), 120: Point(3, "uint16", 4), 702: Point(2, "uint16", 45)}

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

Control = Callable[[float], list[Write]]


@dataclass(frozen=True)
class Chain:
    bus: Bus
    unit: int
    starts: Mapping[int, int]  # the address of each model

    @classmethod
    async def walk(cls, bus: Bus, unit: int) -> "Chain":
        address, starts = await _base(bus, unit) + 2, dict[int, int]()
        for _ in range(MOST_MODELS):
            try:
                model, length = (await bus.read(unit, "holding", range(address, address + 2))).values()
            except RefusedError:
                break  # Some leave out the end mark.
            if model in (0, 0xFFFF) or address + length > 65_000:
                break
            starts.setdefault(model, address)
            address += 2 + length
        return cls(bus, unit, starts)

    async def name(self) -> str:
        """Maker and model."""
        if 1 not in self.starts:
            return "SunSpec device"
        words = await self.bus.read(self.unit, "holding", range(self.starts[1] + 2, self.starts[1] + 34))
        text = struct.pack(">32H", *words.values()).decode("ascii", "ignore")
        return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())

    def at(self, model: int, offset: int, kind: Type = "uint16") -> Register:
        return Register(self.starts[model] + offset, kind)

    def registers(self, model: int, point: Point) -> list[Register]:
        exponent = [self.at(model, point.exponent_at, "int16")] if point.exponent_at else []
        return [self.at(model, point.offset, point.type), *exponent]

    async def value(self, model: int, point: Point) -> float | None:
        registers, words = self.registers(model, point), dict[int, int]()
        for span in batched(registers, 50):
            words |= await self.bus.read(self.unit, "holding", span)
        return _scaled(registers, words)

    async def step(self, model: int, exponent_at: int) -> float:
        """What one count of a scaled register is worth."""
        exponent = await self.value(model, Point(exponent_at, "int16"))
        if exponent is None or abs(exponent) > 10:
            raise UnitError(f"its SunSpec model {model} cannot be used; enable Modbus control on the device")
        return float(10**exponent)

    def first(self, models: Mapping[int, object]) -> int | None:
        return next((model for model in self.starts if model in models), None)


async def _base(bus: Bus, unit: int) -> int:
    for base in BASES:
        try:
            if list((await bus.read(unit, "holding", range(base, base + 2))).values()) == MARK:
                return base
        except RefusedError:
            continue
    raise RefusedError(f"unit {unit} is no SunSpec device; enable SunSpec on it, or choose another profile")


def _scaled(registers: list[Register], words: Words) -> float | None:
    value, exponent = registers[0].read(words), registers[1].read(words) if registers[1:] else 0
    return None if value is None or exponent is None or abs(exponent) > 10 else float(value * 10**exponent)


class SunSpec:
    table: Table = "holding"
    repeat_s = REVERT_S / 3

    def __init__(
        self,
        points: Mapping[str, tuple[list[Register], float]],
        controls: Mapping[str, Control],
        phases: Sequence[Sequence[list[Register]]] = (),
    ) -> None:
        self._points, self._controls, self._phases = points, controls, phases
        wanted = [registers for registers, _ in points.values()] + [each for p in phases for each in p]
        self.spans = batched((register for registers in wanted for register in registers), 50)

    @classmethod
    async def of(cls, chain: Chain, kind: str, commands: Mapping[str, object]) -> "SunSpec":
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
        if storage := chain.first(CHARGE_PCT):
            points["soc"] = chain.registers(storage, CHARGE_PCT[storage]), 0.01
        makers = {"limit_w": _power_limit, "power_w": _storage_control}
        phases = [
            [chain.registers(model, point) for point in phase]
            for phase in (METER_PHASES[model] if kind == "grid_meter" else ())
        ]
        return cls(points, {name: await makers[name](chain) for name in commands if name in makers}, phases)

    def readings(self, words: Words) -> dict[str, Value]:
        raw = {
            name: (_scaled(registers, words), factor) for name, (registers, factor) in self._points.items()
        }
        readings = {name: value * factor for name, (value, factor) in raw.items() if value is not None}
        phases = [Phase(*(_scaled(registers, words) for registers in phase)) for phase in self._phases]
        readings |= currents(phases, readings.get("power_w"))
        # A frequency of 0 is a device that is not measuring.
        return {name: value for name, value in readings.items() if value or name != "frequency_hz"}

    def writes(self, command: DeviceCommand) -> list[Write]:
        return [write for name, value in command.items() for write in self._controls[name](value)]


async def _power_limit(chain: Chain) -> Control:
    rated = [await chain.value(model, point) for model, point in MOST_W.items() if model in chain.starts]
    most_w = next(filter(None, rated), None)
    if not most_w or not {123, 704} & chain.starts.keys():
        raise UnitError("has no SunSpec power limit (model 123 or 704); set curtailable = false")
    if 123 in chain.starts:
        step, first = await chain.step(123, 23), [Write(chain.at(123, 7), REVERT_S, optional=True)]
        percent, enable = chain.at(123, 5), chain.at(123, 9)
    else:
        step, percent, enable = await chain.step(704, 54), chain.at(704, 15), chain.at(704, 14)
        first = [Write(chain.at(704, 17), 0, optional=True)]
        first += [Write(chain.at(704, 18, "uint32"), REVERT_S, optional=True)]
    return lambda limit_w: [
        *first,
        Write(percent, 100 * min(abs(limit_w) / most_w, 1) / step, neutral=100 / step),
        Write(enable, 1, neutral=0),
    ]


async def _storage_control(chain: Chain) -> Control:
    if 124 in chain.starts and (most_w := await chain.value(124, Point(2, "uint16", 18))):
        step = await chain.step(124, 25)

        def rates(power_w: float) -> list[Write]:
            """The charge and discharge limits enclose one power: a negative limit forces the other way."""
            rate = 100 * max(min(power_w / most_w, 1), -1) / step
            limits = [(chain.at(124, 13, "int16"), rate), (chain.at(124, 12, "int16"), -rate)]
            return [
                Write(chain.at(124, 15), REVERT_S, optional=True),
                Write(chain.at(124, 17), 1, optional=True),  # it may charge from the grid
                # Never both negative, not even between the two writes.
                *(Write(*limit, neutral=100 / step) for limit in sorted(limits, key=lambda limit: -limit[1])),
                Write(chain.at(124, 5), 3, neutral=0),
            ]

        return rates
    if 704 not in chain.starts:
        raise UnitError("has no SunSpec storage control (model 124 or 704); enable Modbus control on it")
    watts = await chain.step(704, 55)
    return lambda power_w: [
        Write(chain.at(704, 30), 0, optional=True),  # when the timer runs out, drop the setpoint
        Write(chain.at(704, 31, "uint32"), REVERT_S, optional=True),
        Write(chain.at(704, 23), 1),  # in watts
        Write(chain.at(704, 24, "int32"), -power_w / watts, neutral=0),
        Write(chain.at(704, 22), 1, neutral=0),
    ]
