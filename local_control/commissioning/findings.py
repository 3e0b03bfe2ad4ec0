"""What the installer's test can find, in plain words. A page words each by its code too."""

from typing import Literal

from pydantic import BaseModel

# A fault is in the device or its set-up. A doubt is a test that could not tell, and is to be repeated.
Weight = Literal["sound", "doubt", "fault"]

_SOUND = {
    "follows": "It follows: told to {told}, it moved {witness} by {seen_w:+.0f} W.",
    "delay": "A command shows at {witness} after about {delay_s:.0f} s.",
    "phases": "It is on {phases}.",
    "charge": "It reads a charge of {soc:.0%}. Check that its own display says the same.",
    "does_less": "It moved by only {share:.0%} of the {asked_w:.0f} W asked. The box allows for that.",
    "one_way": "It could not be seen to {told}, as it is {why}.",
    "released": "It was handed back to its own control.",
}
_DOUBTS = {
    "not_triable": "It cannot be tried now: {why}.",
    "no_meter": "There is no reading from a grid meter, where the step must be seen. Run osb doctor.",
    "no_room": "A step of {step_w:.0f} W does not fit the grid connection now. Try again at a quieter time.",
    "limit": (
        "The grid connection reached its limit during a step of {step_w:.0f} W, so the test was ended. "
        "If nothing else was switched on, check the scale of its command and of the meter."
    ),
    "noisy": "Other loads changed too much to see the steps. Leave large loads alone, and try again.",
    "unreachable": "It could not be reached: {why}.",
    "stopped": "The test was stopped before its end.",
    "idle": "Told to {told}, it did nothing in {waited_s:.0f} s. {why}",
}
_FAULTS = {
    "reading_range": "Its {name} is outside {low:g} to {high:g}. Check that reading's unit and scale.",
    "deaf": "Told to {told}, it did nothing in {waited_s:.0f} s. Check that it allows remote control.",
    "unseen": (
        "It says that it moved by {own_w:+.0f} W, but the grid meter showed {seen_w:+.0f} W. Check that the "
        "meter measures its phase, in watts, and that no battery which the box cannot read makes up for it."
    ),
    "reading_reversed": "Its power_w has the wrong sign. Set invert = {invert} in its driver.",
    "meter_reversed": (
        "The grid meter falls when this device takes more. Turn its clamps round, "
        "or set invert = {invert} in the meter's driver."
    ),
    "command_reversed": (
        "Told to {told}, it did the opposite: the grid meter moved by {seen_w:+.0f} W. "
        "Check the sign of the command in its profile, or how its relay is wired."
    ),
    "either_reversed": (
        "Told to {told}, it moved the grid meter the wrong way, by {seen_w:+.0f} W. Either the meter is "
        "backwards or the command is. Switch a kettle on: if the meter falls, it is the meter."
    ),
    "clamp_reversed": "The grid meter counts {phases} backwards. Turn that clamp round.",
    "reading_scale": (
        "Its power_w moved by {own_w:+.4g} W while the grid meter showed {seen_w:+.0f} W. "
        "Check that reading's unit and scale, and that it is this device's own power."
    ),
    "meter_scale": (
        "It moved by {own_w:+.0f} W, but the grid meter showed {seen_w:+.0f} W. "
        "Check the meter's scale and clamp ratio, and that it measures every phase."
    ),
    "command_scale": (
        "Asked for a step of {asked_w:.0f} W, it made one of {seen_w:.0f} W. "
        "Check the scale of the command in its profile, and the power limits that are set on the device."
    ),
    "wrong_phases": "It is on {phases}, which is not what the configuration says. Set phases = {listed}.",
    "not_held": "Told to hold, it went on giving {own_w:.0f} W. Check the profile's writes for that mode.",
    "stuck": (
        "It was released, but went on with its last command for {waited_s:.0f} s. "
        "Set it back in its own app or on its display."
    ),
    "not_released": "It could not be released: {why}. Check its own display, and run osb release.",
}
WORDS: dict[Weight, dict[str, str]] = {"sound": _SOUND, "doubt": _DOUBTS, "fault": _FAULTS}


class Finding(BaseModel):
    code: str
    text: str
    weight: Weight

    @property
    def sound(self) -> bool:
        return self.weight == "sound"


def finding(code: str, **facts: object) -> Finding:
    weight = next(weight for weight, words in WORDS.items() if code in words)
    return Finding(code=code, text=WORDS[weight][code].format(**facts), weight=weight)
