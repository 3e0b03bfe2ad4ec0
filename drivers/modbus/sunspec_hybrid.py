"""Tells the panels' power from the battery's, where a SunSpec inverter's AC power is the sum of both."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from drivers.modbus.bus import UnitError
from drivers.modbus.registers import Register, Words, batched
from drivers.modbus.sunspec_chain import Chain, Point, scaled
from drivers.part import STALE_AFTER_S, Role

CHARGE_PCT = {124: Point(8, "uint16", 22), 713: Point(4, "uint16", 8), 802: Point(11, "uint16", 56)}
STATE_AT = {124: 11, 802: 16}
OFF, DISCHARGING, CHARGING = 1, 3, 4
MOST_INPUTS = 32
LONGEST_REQUEST = 125
LOSS_W, LOSS_SHARE = 100, 0.06  # the most that an inverter is taken to lose
DOUBT_S = STALE_AFTER_S  # A device's registers do not all change at the same moment.

# "string" is an input whose label does not say what is on it. "battery" flows either way.
Use: TypeAlias = Literal["pv", "string", "charge", "discharge", "battery", "other"]
_LABELS: dict[Use, str] = {
    "pv": r"(?<![a-z])(pv|solar)",
    "discharge": r"dis.?ch|dchg",
    "charge": r"stcha|charg|chg",
    "battery": r"bat|stor|(?<![a-z])b?ess(?![a-z])",
}
_NO_LABELS = "", "not supported"
_PORT_TYPES: dict[float | None, Use] = {0: "pv", 1: "battery"}
_OF_BATTERY: tuple[Use, ...] = ("charge", "discharge", "battery")


class Input(NamedTuple):
    use: Use
    power: list[Register]
    measures: Sequence[Register] = ()  # With no label, it is in use only while it gives one of these.

    def in_use(self, words: Words) -> bool:
        return not self.measures or any(each.read(words) is not None for each in self.measures)


class Split(NamedTuple):
    """In OSB's signs. None is what cannot be known."""

    pv_w: float | None = None
    battery_w: float | None = None


@dataclass(frozen=True)
class DcSide:
    """What an inverter says of its inputs and its battery. A battery may start later, so all is read anew."""

    inputs: Sequence[Input]
    charges: Sequence[list[Register]]
    states: Sequence[Register]
    most_charge: Register | None
    spans: Sequence[range]

    @classmethod
    async def of(cls, chain: Chain) -> "DcSide | None":
        """None if it knows of no battery."""
        strings, ports = await _mppt_inputs(chain), await _dc_ports(chain)
        banks = [Input("battery", each.registers(802, Point(47, "int16", 63))) for each in chain.each(802)]
        # Several models may describe the same thing.
        battery = _used(strings, "charge", "discharge") and _used(strings, *_OF_BATTERY)
        battery = battery or _used(ports, "battery") or banks or _used(strings, "battery")
        inputs = [*(_used(ports, "pv") or _used(strings, "pv", "string")), *_used(ports, "other"), *battery]
        if _used(strings, *_OF_BATTERY):  # It labels its battery, so the rest are panels.
            inputs = [each._replace(use="pv") if each.use == "string" else each for each in inputs]
        charges = [chain.registers(model, CHARGE_PCT[model]) for model in chain.starts if model in CHARGE_PCT]
        if not (battery or charges):
            return None
        states = [chain.at(model, at) for model, at in STATE_AT.items() if model in chain.starts]
        most_charge = chain.at(124, 2) if 124 in chain.starts else None
        wanted = [*states, *filter(None, [most_charge])]
        wanted += [register for each in charges for register in each]
        wanted += [register for each in inputs for register in (*each.power, *each.measures)]
        return cls(inputs, charges, states, most_charge, _by_model(chain, wanted))

    def soc(self, words: Words) -> float | None:
        # An inverter that could have a battery, and has none, can charge at 0 W, or is off at 0 %.
        if self.most_charge and self.most_charge.read(words) == 0:
            return None
        soc = next((pct / 100 for each in self.charges if (pct := scaled(each, words)) is not None), None)
        return None if soc == 0 and self._state(words) == OFF else soc

    def has_battery(self, words: Words) -> bool:
        return self.soc(words) is not None or any(self._powers(words, *_OF_BATTERY))

    def kinds(self, words: Words, ac_w: float | None) -> list[str]:
        if not self.has_battery(words):
            return ["pv"]
        alone = not self._powers(words, "pv", "string") and self.split(words, ac_w).battery_w == ac_w
        return ["battery"] if alone else ["pv", "battery"]

    def split(self, words: Words, ac_w: float | None, shared: bool = False) -> Split:
        """`shared` is the installer's word that there are panels."""
        panels = self._powers(words, "pv", "string")
        if not self.has_battery(words):
            return Split(ac_w, 0 if panels or shared else ac_w)
        pv_w = -sum(abs(w or 0) for w in panels) if any(w is not None for w in panels) else None
        certain = None not in panels and not self._powers(words, "string")
        if ac_w is None or _used(self.inputs, "other"):
            return Split(pv_w if certain else None, self._battery_w(words, None))
        rest_w = None if pv_w is None else ac_w - pv_w
        battery_w = self._battery_w(words, rest_w)
        if battery_w is None:
            if panels:
                return Split(pv_w, rest_w) if certain else Split()
            # It cannot charge and give power at once without panels.
            hidden = shared or (self._state(words) == CHARGING and ac_w < -LOSS_W)
            return Split() if hidden else Split(None, ac_w)
        if not (panels or shared):
            # Only a battery can take power from the grid, and only panels can make up a difference.
            if ac_w > LOSS_W:
                battery_w = abs(battery_w)
            if ac_w - battery_w > -_loss_w(battery_w):
                return Split(0, ac_w)
        if pv_w is not None and (certain or abs(ac_w - pv_w - battery_w) <= _loss_w(pv_w, battery_w)):
            return Split(pv_w, battery_w)
        # Some of its inputs are not read, or one of them is the battery.
        return Split(min(ac_w - battery_w, 0), battery_w)

    def _battery_w(self, words: Words, rest_w: float | None) -> float | None:
        """`rest_w` is what the panels' inputs leave of the AC power."""
        charge, discharge = self._powers(words, "charge"), self._powers(words, "discharge")
        if charge and discharge:
            known = None not in charge + discharge or any(charge + discharge)
            return sum(filter(None, charge)) - sum(filter(None, discharge)) if known else None
        flows = self._powers(words, "battery")
        if not flows or None in flows:
            return None
        # Makers disagree on the sign, and model 160 has none. Most count a discharge as positive.
        given_w = sum(filter(None, flows))
        size_w = abs(given_w)
        if rest_w is not None:
            loss_w = _loss_w(size_w, sum(abs(w or 0) for w in self._powers(words, "pv", "string")))
            fitting = [w for w in (size_w, -size_w) if abs(rest_w - w) <= loss_w]
            if len(fitting) == 1:
                return fitting[0]
        if (state := self._state(words)) in (CHARGING, DISCHARGING):
            return size_w if state == CHARGING else -size_w
        signed = all(each.power[0].type == "int16" for each in _used(self.inputs, "battery"))
        return -given_w if signed or not size_w else None

    def _state(self, words: Words) -> float | None:
        return next(filter(None, (state.read(words) for state in self.states)), None)

    def _powers(self, words: Words, *uses: Use) -> list[float | None]:
        return [scaled(each.power, words) for each in _used(self.inputs, *uses) if each.in_use(words)]


class Share:
    """One device's part of an inverter that may have a battery."""

    def __init__(self, side: DcSide, kind: str, role: Role | None) -> None:
        self.side, self._is_battery = side, kind == "battery"
        self._wants_power = role is None or "power_w" in role.readings
        self._shared = not self._is_battery or bool(role and role.ratings.get("pv"))
        self._known_at = -math.inf

    def readings(self, words: Words, ac_w: float | None) -> dict[str, float]:
        readings = {} if (soc := self.side.soc(words)) is None else {"soc": soc}
        if not self._wants_power:
            return readings
        split = self.side.split(words, ac_w, self._shared)
        if (power_w := split.battery_w if self._is_battery else split.pv_w) is not None:
            self._known_at = time.monotonic()
            return readings | {"power_w": power_w + 0.0}  # never minus zero
        if ac_w is not None and time.monotonic() - self._known_at >= DOUBT_S:
            raise UnitError(
                "has a battery, and over SunSpec it does not tell the panels' power from the battery's; "
                "use its maker's own profile, or take power_w from another driver"
            )
        return readings


def _loss_w(*flows_w: float) -> float:
    return LOSS_W + LOSS_SHARE * max(map(abs, flows_w))


def _used(inputs: Sequence[Input], *uses: Use) -> list[Input]:
    return [each for each in inputs if each.use in uses]


async def _blocks(chain: Chain, model: int, count_at: int, first: int, size: int) -> range:
    """The offsets of a model's repeating blocks."""
    room = (int(await chain.value(model, Point(1)) or 0) + 2 - first) // size
    count = min(int(await chain.value(model, Point(count_at)) or room), room)
    if count > MOST_INPUTS:
        raise UnitError(f"lists {count} inputs in SunSpec model {model}; at most {MOST_INPUTS} can be read")
    return range(first, first + count * size, size)


async def _mppt_inputs(chain: Chain) -> list[Input]:
    inputs = []
    for each in chain.each(160):
        for at in await _blocks(each, 160, 8, 10, 20):
            label = (await each.text(160, at + 1, 8)).lower()
            use = next((use for use, words in _LABELS.items() if re.search(words, label)), None)
            measures = [each.at(160, at + 10), each.at(160, at + 11)] if label in _NO_LABELS else []
            inputs.append(Input(use or "string", each.registers(160, Point(at + 11, "uint16", 4)), measures))
    return inputs


async def _dc_ports(chain: Chain) -> list[Input]:
    return [
        Input(
            _PORT_TYPES.get(await each.value(714, Point(at)), "other"),
            each.registers(714, Point(at + 12, "int16", 17)),
        )
        for each in chain.each(714)
        for at in await _blocks(each, 714, 4, 20, 25)
    ]


def _by_model(chain: Chain, registers: Sequence[Register]) -> list[range]:
    """One request for each model where that fits, as a scale factor may change between two."""
    starts = sorted([*chain.starts.values(), *(start for _, start in chain.repeats)])
    spans = []
    for start, stop in zip(starts, [*starts[1:], math.inf], strict=True):
        if own := batched((each for each in registers if start <= each.address < stop), LONGEST_REQUEST):
            whole = range(own[0].start, own[-1].stop)
            spans += [whole] if len(whole) <= LONGEST_REQUEST else own
    return spans
