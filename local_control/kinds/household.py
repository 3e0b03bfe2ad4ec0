"""The home's devices as one: screens their readings, records them, and remembers them."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from local_control.arrays import clamp
from local_control.journal import Journal
from local_control.kinds import device_for
from local_control.kinds.device import DEAF, UNPROVED, Device, DeviceOverrides, Moment, Steered
from local_control.kinds.grid_meter import GridMeter, MeterMemory
from local_control.kinds.home import Home
from local_control.kinds.overrides import Hold, UserOverrides
from local_control.learning.inputs import ForecastInputs
from local_control.learning.obedience import LEAST_GAIN
from local_control.learning.response import Response
from local_control.preferences.price_weather import PriceWeatherSeries
from local_control.sensing.history import GRID, LOAD, PRESENT, REST, STEERING, History, Recorder
from local_control.sensing.presence import Presence
from local_control.sensing.screen import Screen
from local_control.vocabulary import IRRADIANCE, OUTDOOR, Notice, Readings, slot_of


class Household:
    """The live devices of a `Home`, with their readings, history, presence and learned models."""

    def __init__(self, home: Home, journal: Journal) -> None:
        self._home, self._journal = home, journal
        self.devices: list[Device[Any]] = [device_for(name, s) for name, s in home.devices.items()]
        self.powered = [device for device in self.devices if isinstance(device, Steered)]
        self.steerable = [device for device in self.powered if device.settings.commands()]
        self.meter = next((device for device in self.devices if isinstance(device, GridMeter)), None)
        self._quantities = {name: settings.quantities() for name, settings in home.devices.items()}
        self._screens = {name: Screen(quantities) for name, quantities in self._quantities.items()}
        self._recorder = Recorder(journal)
        self._now: dict[str, float] = {}
        self.grid_is_fresh = False
        self.presence, self._presence_at = Presence(), 0
        for each in self.devices:
            each.meet({other.name: other for other in self.devices})
        if meter := self.meter:
            meter.memory = journal.recall("state", _key(meter), MeterMemory) or meter.memory
        for device in self.steerable:
            device.memory = journal.recall("state", _key(device), type(device.memory)) or device.memory
            if device.MODEL:
                device.model = journal.recall("models", _key(device), device.MODEL) or device.model

    @property
    def grid_w(self) -> float | None:
        return self._now.get(GRID)

    @property
    def contact_cap_w(self) -> float | None:
        return self.meter.contact_cap_w if self.meter else None

    @property
    def history(self) -> History:
        return self._recorder.history

    def observe(
        self, time: float, step_s: float, readings: Readings, price_weather: PriceWeatherSeries
    ) -> None:
        fresh = {name: screen.admit(time, readings.get(name, {})) for name, screen in self._screens.items()}
        valid = {name: screen.valid(time) for name, screen in self._screens.items()}
        moment = Moment(time, step_s, self._home.place, self.presence, valid, fresh)
        for device in self.devices:
            device.observe(moment)
        for device in self.steerable:
            device.learn_response()
        self._watch_people(time, step_s)

        # A level is recorded only when it was just read, so a dead sensor's last word teaches nothing.
        flows: dict[str, float] = {}
        levels: dict[str, float] = {}
        sensed: dict[str, float] = {}
        self.grid_is_fresh = False
        for device in self.devices:
            quantities = self._quantities[device.name]
            levels |= {
                device.signal(r): v for r, v in fresh[device.name].items() if quantities[r].nature == "level"
            }
            flows |= {device.signal(name): value for name, value in device.derived().items()}
            for reading, signal in device.PROVIDES:
                if reading in device.values and not device.fault():
                    sensed[signal] = device.values[reading]
                    self.grid_is_fresh |= signal == GRID and reading in fresh[device.name]
        for signal in OUTDOOR, IRRADIANCE:
            if (told := price_weather.at(signal, slot_of(time - step_s))) is not None:
                flows[signal] = told
        flows[STEERING] = any(device.steering for device in self.steerable)
        flows |= sensed | ({} if self.presence.now is None else {PRESENT: self.presence.now})
        flows |= {device.signal("power_w"): device.power_w for device in self.powered if device.power_known}
        flows |= {
            d.signal("held_back_w"): d.steered_w for d in self.steerable if d.HOLDS_BACK and d.power_known
        }
        if GRID in flows and all(device.power_known for device in self.powered):
            flows[LOAD] = flows[GRID] - sum(device.power_w - device.own_w() for device in self.powered)
            flows[REST] = flows[GRID] - sum(device.steered_w for device in self.steerable if device.ready)
        self._recorder.add(time - step_s, time, flows, levels)
        self._now = flows

    def _watch_people(self, time: float, step_s: float) -> None:
        signs = [sign for device in self.devices if (sign := device.shows_people()) is not None]
        if signs or self.presence.now is not None:
            self.presence = self.presence.after(step_s, self._home.place.week_quarter(time), signs)
            if (hour := slot_of(time) // 4) != self._presence_at:
                self.presence, self._presence_at = (
                    self.presence.relearned(self.history, self._home.place),
                    hour,
                )

    def inputs(self, time: float, price_weather: PriceWeatherSeries) -> ForecastInputs:
        so_far = self._recorder.so_far()
        return ForecastInputs(
            time, self._home.place, self.history, price_weather, self._now, so_far, self.presence
        )

    def amend(self, home: Home, overrides: UserOverrides, forget: bool) -> None:
        """Gives each device the household's overrides. `forget` also drops the learned habits."""
        for device in self.steerable:
            hold = overrides.holds.get(device.name, Hold(celsius=0, until=0))
            asked = DeviceOverrides(overrides.paused, overrides.away_until or 0, hold.celsius, hold.until)
            device.amend(home.devices[device.name], asked)
            if forget:
                device.forget_habits()
                self._journal.put("models", _key(device), device.model)
        habits = {PRESENT, *(device.signal(name) for device in self.powered for name in device.HABITS)}
        self._recorder.history = self.history.without(habits, overrides.habits_since)
        self._presence_at = 0

    def shift(self, seconds: float) -> None:
        """Moves the devices' timers along with a clock that has been set."""
        for device in self.steerable:
            device.memory.shift(seconds)
            device.sent_at += seconds

    def faults(self) -> list[Notice]:
        unused = {
            d.name: UNPROVED if d.unproved else DEAF for d in self.steerable if d.unproved or d.response.deaf
        }
        faults = ((device.name, device.fault() or unused.get(device.name)) for device in self.devices)
        return [Notice(fault.code, f"{name}: {fault}") for name, fault in faults if fault]

    def start_response(
        self, name: str, delay_s: float | None, gain: float | None, phases: tuple[int, ...]
    ) -> None:
        device = next((device for device in self.steerable if device.name == name), None)
        if device is None:
            raise ValueError(f"{name!r} is no device that takes commands")
        known = device.response
        device.response = Response(
            delay_s=known.delay_s if delay_s is None else delay_s,
            gain=known.gain if gain is None else clamp(gain, LEAST_GAIN, 1),
            phases=phases or known.phases,
            proven=True,
        )
        self.remember()

    def adopt(self, models: Mapping[str, BaseModel]) -> None:
        for device in self.steerable:
            if device.name in models:
                device.model = models[device.name]
                self._journal.put("models", _key(device), device.model)

    def remember(self, routine: bool = False) -> None:
        """Lists each device's memory for the store."""
        for device in self.steerable:
            self._journal.put("state", _key(device), device.memory, routine)
        if self.meter:
            self._journal.put("state", _key(self.meter), self.meter.memory, routine)


def _key(device: Device[Any]) -> str:
    """With the kind, so that a name given to another kind of device starts afresh."""
    return f"{device.settings.kind}:{device.name}"
