"""A virtual home with the real core in it, and pools of varied ones."""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Protocol
from zoneinfo import ZoneInfo

from pydantic import Field

from local_control.gateway import Gateway
from local_control.kinds import KINDS
from local_control.kinds.home import Home
from local_control.messages import Message
from local_control.preferences.place import Place
from local_control.preferences.tariff import Tariff
from local_control.vocabulary import Number, Settings
from simulator.devices import Battery, Car, Command, HeatPump, Solar, Tank
from simulator.forecasts import forecasts
from simulator.home import VirtualHome, usual_links
from simulator.real_devices import InverterHeatPump, LayeredTank, RealBattery, RealCar
from simulator.world import DAY_S, World

PLACE = Place(ZoneInfo("Europe/Amsterdam"), 52.1, 5.2)
ROOM = {"min_c": 19.5, "preferred_c": 21, "max_c": 22.5}
WATER = {"min_c": 45, "preferred_c": 58, "max_c": 70}
OVERSHOOT_K = 0.5  # Sun and emitters overshoot by themselves, so this much is no discomfort.
LEARNING_DAYS, LEARNING_STEP_S = 5, 300

Size = Annotated[Number, Field(ge=0, le=40_000)]


class Plant(Protocol):
    time: float

    def obey(self, device: str, command: Command) -> None: ...

    def run_until(self, end: float) -> dict[str, dict[str, float]]: ...


class Kind(Settings):
    """Homes that are alike. A size of 0 leaves the device out."""

    count: Annotated[int, Field(ge=1, le=1000)]
    heat_pump_w: Size = 0
    hot_water_l: Annotated[Number, Field(ge=0, le=1000)] = 0
    solar_w: Size = 0
    battery_wh: Size = 0
    battery_w: Annotated[Size, Field(ge=200, le=15_000)] = 3000
    car: bool = False
    spread: Annotated[Number, Field(ge=0, le=0.5)] = 0.2  # by which each size varies, either way
    ideal: bool = False  # its devices do what they are told at once, and tell all


@dataclass
class Member:
    plant: Any
    gateway: Gateway
    plans_until: float = math.inf  # A plan for the time after a test is wasted work.

    @property
    def name(self) -> str:
        return self.gateway.home.id

    @property
    def outside_band_k(self) -> float:
        room_c = self.plant.heat_pump.air_c
        return float(max(ROOM["min_c"] - room_c, room_c - ROOM["max_c"] - OVERSHOOT_K, 0)) * (
            "heat_pump" in self.gateway.home.devices
        )

    def step(self, readings: Mapping[str, Any], inbox: Sequence[object]) -> list[Message]:
        step = self.gateway.step if self.plant.time < self.plans_until else self.gateway.react
        answer = step(self.plant.time, readings, inbox)
        for device, command in answer.commands.items():
            self.plant.obey(device, command)
        return answer.outbox


def home_of(name: str, tables: Mapping[str, Mapping[str, Any]]) -> Home:
    sensors = {"grid": "grid_meter", "living_room": "room_sensor", "outside": "outdoor_sensor"}
    tables = {name: {"kind": kind} for name, kind in sensors.items()} | dict(tables)
    devices = {name: KINDS[table["kind"]].SETTINGS.model_validate(table) for name, table in tables.items()}
    return Home(name, PLACE, Tariff(), devices, True)


def member_of(kind: Kind, number: int, world: World, time: float) -> Member:
    """It has watched its home for some days, up to `time`."""
    chance = random.Random(f"{world.seed} {number}")

    def varied(size: float) -> int:
        return round(size * chance.uniform(1 - kind.spread, 1 + kind.spread))

    pump, tank = (
        (HeatPump if kind.ideal else InverterHeatPump)(rated_w=varied(kind.heat_pump_w)),
        (Tank if kind.ideal else LayeredTank)(
            2000 * bool(kind.hot_water_l), varied(max(kind.hot_water_l, 40))
        ),
    )
    pump.house_size = pump.rated_w / HeatPump.rated_w or 1
    real_battery = kind.battery_wh and not kind.ideal
    battery = (RealBattery if real_battery else Battery)(
        varied(max(kind.battery_wh, 500)), varied(kind.battery_w), chance.uniform(0.3, 0.7)
    )
    solar, others = (
        Solar(varied(max(kind.solar_w, 100)) * bool(kind.solar_w)),
        {"car": (Car if kind.ideal else RealCar)(full_soc=0.8)} if kind.car else {},
    )
    limits = {"max_charge_w": battery.limit_w, "max_discharge_w": battery.limit_w}
    tables: dict[str, tuple[object, dict[str, Any]]] = {
        "heat_pump": (
            pump.rated_w,
            {"kind": "hvac", "room": "living_room", "rated_w": pump.rated_w, "comfort": ROOM},
        ),
        "hot_water": (
            tank.rated_w,
            {"kind": "water_heater", "rated_w": 2000, "volume_l": tank.litres, "comfort": WATER},
        ),
        "solar": (solar.peak_w, {"kind": "pv", "peak_w": solar.peak_w}),
        "battery": (kind.battery_wh, {"kind": "battery", "capacity_wh": battery.capacity_wh, **limits}),
        "car": (
            kind.car,
            {"kind": "ev", "capacity_wh": Car.capacity_wh, "max_charge_w": Car.limit_w, "ready_by": "07:00"},
        ),
    }
    own_world = replace(world, family=number + 1)
    plant = VirtualHome(time - LEARNING_DAYS * DAY_S, own_world, pump, tank, battery, solar, dict(others))
    plant.links = {} if kind.ideal else usual_links()
    home = home_of(f"home-{number + 1}", {name: table for name, (has, table) in tables.items() if has})
    return having_watched(plant, home, own_world, time)


def having_watched(plant: Plant, home: Home, world: World, end: float) -> Member:
    """The gateway learns the home, which meanwhile runs by itself."""
    gateway, saved = Gateway(home), dict[Any, dict[str, Any]]()
    while plant.time < end:
        now = min(plant.time + LEARNING_STEP_S, end)
        inbox = forecasts(world, now) if now == end or now % DAY_S < LEARNING_STEP_S or not saved else []
        for table, key, value in gateway.react(now, plant.run_until(now), inbox).records:
            saved.setdefault(table, {})[key] = value
    if isinstance(plant, VirtualHome) and plant.links:
        plant.links = usual_links()  # so that every device greets the new gateway at once
    return Member(plant, Gateway(home, saved))
