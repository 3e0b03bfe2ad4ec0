"""The installer's test, on a home that is wired right and then wrong in each way."""

import math
import random
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from local_control.commissioning.findings import WORDS
from local_control.commissioning.judgement import Setup
from local_control.commissioning.trial import Trial
from local_control.kinds import KINDS
from local_control.kinds.home import Home
from local_control.preferences.place import Place
from local_control.preferences.tariff import Tariff

BAND = {"min_c": 19, "preferred_c": 21, "max_c": 23}
BATTERY = {"kind": "battery", "capacity_wh": 10_000, "max_charge_w": 4000, "max_discharge_w": 4000}
MODES = BATTERY | {"control": "mode"}
CAR = {"kind": "ev", "capacity_wh": 60_000, "min_charge_w": 4140, "max_charge_w": 11_000}
PUMP = {"kind": "hvac", "room": "room", "rated_w": 1500, "comfort": BAND}
TANK = {"kind": "water_heater", "rated_w": 2000, "volume_l": 150}
TANK["comfort"] = {"min_c": 45, "preferred_c": 60, "max_c": 70}
PANELS = {"kind": "pv", "peak_w": 5000, "curtailable": True}


@dataclass
class Site:
    """One device behind a grid meter. Each field is a way in which a real one differs."""

    settings: dict
    meter: dict | None = field(default_factory=dict)
    shows: dict = field(default_factory=lambda: {"soc": 0.5})
    phases: tuple = (2,)
    command_factor: float = 1
    reading_factor: float | None = 1
    meter_factor: float = 1
    clamps: tuple = (1, 1, 1)
    device_late_s: int = 1
    meter_late_s: int = 0
    meter_every_s: int = 1
    span_w: tuple = (-math.inf, math.inf)
    ignores: tuple = ()
    rest_w: float | None = None  # None keeps the meter at nothing
    room_c: float = 21
    other_battery: bool = False
    load: object = lambda time, rng: 400 + rng.uniform(-40, 40)
    seed: int = 0
    since_s: float = 0

    def wanted_w(self, command, load_w):
        own_w = -load_w if self.rest_w is None else self.rest_w
        rated_w = self.settings.get("rated_w", 0)
        if "power_w" in command:
            return command["power_w"] * self.command_factor
        if "mode" in command:
            return {1: own_w, 2: 0, 3: 4000}[command["mode"]]
        if "limit_w" in command:
            return max(own_w, -command["limit_w"] * self.command_factor)
        if "setpoint_c" in command:
            return rated_w * (command["setpoint_c"] > self.room_c)
        if "sg_ready" in command:
            return rated_w * (command["sg_ready"] > 2)
        return rated_w * (command["on"] == (self.command_factor > 0)) if "on" in command else own_w

    def home(self):
        tables = {"it": self.settings, "room": {"kind": "room_sensor"}}
        tables |= {"other": BATTERY} if self.other_battery else {}
        tables |= {} if self.meter is None else {"grid": {"kind": "grid_meter", **self.meter}}
        devices = {name: KINDS[each["kind"]].SETTINGS.model_validate(each) for name, each in tables.items()}
        return Home("home", Place(ZoneInfo("UTC"), 52, 5), Tariff(), devices)

    def commission(self):
        home, rng = self.home(), random.Random(self.seed)
        setup = Setup(home.devices["it"].phases or ())
        trial = Trial(home, "it", setup, since_s=self.since_s)
        self.commands, self.powers_w, self.grids_w, told = [], [], [], {}
        in_force, lines = deque([{}] * self.device_late_s), deque(maxlen=self.meter_late_s + 1)
        values = {name: {} for name in home.devices} | {"room": {"temperature_c": self.room_c}}
        for self.took_s in range(4000):
            in_force.append(told)
            load_w = self.load(self.took_s, rng)
            power_w = min(max(self.wanted_w(in_force.popleft(), load_w), self.span_w[0]), self.span_w[1])
            other_w = -(load_w + power_w) * self.other_battery
            self.powers_w.append(power_w)
            self.grids_w.append(load_w + power_w + other_w)
            lines.append(
                [
                    self.meter_factor
                    * clamp
                    * (load_w * (p == 1) + other_w / 3 + power_w * (p in self.phases) / len(self.phases))
                    for p, clamp in enumerate(self.clamps, 1)
                ]
            )
            own = {} if self.reading_factor is None else {"power_w": power_w * self.reading_factor}
            values |= {"it": self.shows | own or {"on": True}, "other": {"power_w": other_w}}
            if fresh := self.took_s % self.meter_every_s == 0:
                amperes = {f"current_l{p}_a": w / 230 for p, w in enumerate(lines[0], 1)}
                values["grid"] = {"power_w": sum(lines[0]), **amperes}
            if command := trial.step(1e9 + self.took_s, values, fresh):
                self.commands.append((self.took_s, command))
                told = told if any(each.items() <= command.items() for each in self.ignores) else command
            if trial.verdict:
                return trial.verdict
        raise AssertionError("the test never ended")


def codes(verdict):
    return [each.code for each in verdict.findings]


def test_a_sound_battery_passes_in_a_minute_or_so_with_small_steps():
    verdict = (site := Site(BATTERY)).commission()
    assert codes(verdict) == ["follows", "follows", "delay", "phases", "charge"]
    assert (verdict.gain, verdict.phases) == (1, (2,))
    assert verdict.delay_s == 2
    assert {command.get("power_w") for _, command in site.commands} == {0, 800, -800, None}
    assert site.commands[-1][1] == {"release": True}
    assert site.took_s < 70


def test_a_slow_meter_gives_its_delay_in_a_few_minutes():
    site = Site(BATTERY, device_late_s=4, meter_late_s=10, meter_every_s=10, phases=(1, 2, 3))
    verdict = site.commission()
    assert verdict.sound
    assert 15 <= verdict.delay_s <= 25
    assert verdict.phases == (1, 2, 3)
    assert site.took_s < 300


@pytest.mark.parametrize("slow", [{}, {"meter_every_s": 10, "meter_late_s": 8}], ids=["quick", "slow"])
@pytest.mark.parametrize(
    ("wrong", "code"),
    [
        ({"reading_factor": -1}, "reading_reversed"),
        ({"reading_factor": 10}, "reading_scale"),
        ({"reading_factor": 0.1}, "reading_scale"),
        ({"reading_factor": 0.001}, "reading_scale"),
        ({"command_factor": -1}, "command_reversed"),
        ({"command_factor": -1, "reading_factor": -1}, "command_reversed"),
        ({"command_factor": 0.1}, "command_scale"),
        ({"command_factor": 0.4}, "command_scale"),
        ({"command_factor": 3}, "command_scale"),
        ({"command_factor": 0}, "deaf"),
        ({"ignores": ({},)}, "deaf"),
        ({"span_w": (0, 4000)}, "deaf"),
        ({"meter_factor": -1}, "meter_reversed"),
        ({"meter_factor": 2}, "meter_scale"),
        ({"meter_factor": 0.001}, "unseen"),
        ({"clamps": (1, 0, 1)}, "unseen"),
        ({"clamps": (1, 1, 0), "phases": (1, 2, 3)}, "meter_scale"),
        ({"clamps": (1, 1, -1), "phases": (1, 2, 3)}, "clamp_reversed"),
        ({"ignores": ({"release": True},)}, "stuck"),
        ({"shows": {"soc": 52}}, "reading_range"),
        ({"settings": BATTERY | {"phases": [1]}}, "wrong_phases"),
    ],
    ids=str,
)
def test_each_fault_is_named(wrong, code, slow):
    verdict = Site(**{"settings": BATTERY} | wrong | slow).commission()
    assert [each.code for each in verdict.findings if not each.sound] == [code]


def test_a_wrong_command_is_not_repeated():
    site = Site(BATTERY, command_factor=-1)
    site.commission()
    assert [command["power_w"] for _, command in site.commands] == [0, 800, 0]


def test_a_battery_that_does_less_passes_with_its_gain():
    verdict = Site(BATTERY, command_factor=0.8).commission()
    assert (verdict.sound, verdict.gain) == (True, 0.8)


@pytest.mark.parametrize(("soc", "span_w", "sign"), [(0.1, (0, 4000), 1), (1, (-4000, 0), -1)])
def test_at_an_end_of_its_charge_one_way_will_do_and_it_ends_no_nearer(soc, span_w, sign):
    verdict = (site := Site(BATTERY, shows={"soc": soc}, span_w=span_w, rest_w=0)).commission()
    assert verdict.sound
    assert "one_way" in codes(verdict)
    powers_w = [sign * command.get("power_w", 0) for _, command in site.commands]
    assert all(sum(powers_w[:count]) >= 0 for count in range(len(powers_w)))


def test_another_battery_that_hides_the_step_is_taken_out():
    verdict = Site(BATTERY, rest_w=0, other_battery=True).commission()
    assert verdict.sound
    assert verdict.phases == ()


def kettles(every_s):
    def load(time, rng):
        burst = random.Random(f"{load.seed} {time // every_s}")
        start = burst.uniform(0, every_s)
        return 400 + rng.uniform(-60, 60) + 2000 * (start < time % every_s < start + burst.uniform(10, 60))

    return load


@pytest.mark.parametrize("every_s", [1, 10])
def test_kettles_seldom_spoil_it_and_never_pass_a_wrong_sign(every_s):
    outcomes = []
    for seed in range(30):
        (load := kettles(240)).seed = seed
        noisy = {"load": load, "seed": seed, "meter_every_s": every_s}
        assert not Site(BATTERY, command_factor=-1, reading_factor=-1, **noisy).commission().sound
        assert not Site(BATTERY, command_factor=0, **noisy).commission().sound
        outcomes.append({each.weight for each in Site(BATTERY, **noisy).commission().findings})
    assert not any("fault" in each for each in outcomes)
    assert outcomes.count({"sound"}) >= 27


def test_a_step_that_does_not_fit_the_fuse_is_not_made():
    site = Site(BATTERY, meter={"max_current_a": 16}, rest_w=0, load=lambda *_: 3400)
    assert codes(site.commission()) == ["no_room"]
    assert max(site.grids_w) <= 16 * 230


def test_a_step_that_is_far_too_large_is_ended_at_the_limit():
    site = Site(BATTERY, meter={"max_import_w": 5000}, command_factor=10)
    assert codes(site.commission()) == ["limit"]
    assert sum(grid_w > 5000 for grid_w in site.grids_w) == 1


def test_a_home_that_may_not_export_does_not():
    site = Site(BATTERY, meter={"max_export_w": 0}, load=lambda *_: 600)
    assert site.commission().sound
    assert min(site.grids_w) >= 0


def test_a_meter_that_falls_silent_ends_it():
    assert codes(Site(BATTERY, meter_every_s=100).commission()) == ["no_meter"]
    assert codes(Site(BATTERY, meter=None).commission()) == ["no_meter"]


@pytest.mark.parametrize(
    ("ignores", "unsound"),
    [((), []), (({"mode": 2},), ["not_held"]), (({"mode": 3},), ["deaf"]), (({"mode": 1},), ["deaf"])],
)
def test_each_mode_is_tried(ignores, unsound):
    verdict = (site := Site(MODES, ignores=ignores)).commission()
    assert [each.code for each in verdict.findings if not each.sound] == unsound
    assert len(site.commands) <= 5


def test_a_car_is_never_stopped_and_may_use_fewer_phases():
    site = Site(CAR | {"phases": [1, 2, 3]}, shows={"connected": True}, rest_w=3680, command_factor=1 / 3)
    verdict = site.commission()
    assert (verdict.sound, verdict.phases, verdict.gain) == (True, (2,), None)
    assert min(site.powers_w) >= 1380


@pytest.mark.parametrize(
    ("site", "code"),
    [
        (Site(CAR, shows={"connected": False}, rest_w=0), "not_triable"),
        (Site(CAR, shows={"connected": True}, span_w=(0, 0)), "idle"),
        (Site(PANELS, rest_w=-100), "not_triable"),
        (Site(TANK, shows={"temperature_c": 40}, rest_w=2000), "not_triable"),
        (Site(TANK, shows={"temperature_c": 60}, rest_w=0), "not_triable"),
        (Site(PUMP, rest_w=0, room_c=22.9), "not_triable"),
        (Site({"kind": "appliance", "rated_w": 1000, "duration_s": 600}, rest_w=0), "not_triable"),
    ],
)
def test_what_cannot_show_anything_now_is_no_fault(site, code):
    (found,) = site.commission().findings
    assert (found.code, found.weight) == (code, "doubt")
    assert code == "idle" or not site.commands


@pytest.mark.parametrize("metered", [1, None])
def test_a_water_heater_and_its_relay(metered):
    tank = {"shows": {"temperature_c": 55}, "rest_w": 2000, "reading_factor": metered}
    site = Site(TANK, **tank)
    assert site.commission().sound
    times = [time for time, _ in site.commands[1:]]
    assert min(after - before for before, after in pairwise(times)) >= 60
    reversed_meter = Site(TANK, meter_factor=-1, **tank).commission()
    assert codes(reversed_meter) == ["meter_reversed" if metered else "either_reversed"]


def test_panels_are_held_back_a_little():
    site = Site(PANELS, rest_w=-3000)
    assert site.commission().sound
    assert max(site.powers_w) == -1400
    assert codes(Site(PANELS, rest_w=-3000, reading_factor=-1).commission()) == ["reading_reversed"]


@pytest.mark.parametrize("control", ["setpoint", "sg_ready", "switch"])
@pytest.mark.parametrize("rest_w", [0, 1500])
@pytest.mark.parametrize("metered", [1, None])
def test_a_compressor_is_switched_once_between_its_rests(control, rest_w, metered):
    site = Site(PUMP | {"control": control}, rest_w=rest_w, reading_factor=metered, device_late_s=40)
    verdict = site.commission()
    assert (verdict.sound, verdict.phases) == (True, (2,))
    switches = [t for t in range(1, len(site.powers_w)) if site.powers_w[t] != site.powers_w[t - 1]]
    assert len(switches) == 1
    assert min(switches[0], site.commands[-1][0] - switches[0]) >= 600
    assert all(18 <= command.get("setpoint_c", 21) <= 24 for _, command in site.commands)


def test_a_rest_that_the_box_has_seen_is_not_waited_for_again():
    (site := Site(PUMP, rest_w=0, since_s=900)).commission()
    assert site.commands[0][0] < 20


def test_with_no_grid_meter_a_heat_pumps_own_will_do():
    assert Site(PUMP, meter=None, rest_w=0).commission().sound


def test_no_code_has_two_weights():
    every = [code for words in WORDS.values() for code in words]
    assert len(every) == len(set(every))
