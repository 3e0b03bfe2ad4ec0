"""Two devices of the catalogue, as far as adding them takes."""

from tests.support.profiles import WebDevice


def goodwe():
    """The panels give 4000 W, the half-full battery takes 3000 W, and 600 W is exported."""
    spans = range(35_100, 35_200), range(36_000, 36_040), range(37_000, 37_010), range(47_511, 47_513)
    words = {address: 0 for span in spans for address in span}
    words |= {35_106: 4000, 35_182: 0xFFFF, 35_183: 0x10000 - 3000, 37_007: 50, 47_511: 1}
    return {247: words | {36_004: 1, 36_014: 5000, 36_026: 600}}


def sessy(password):
    """It gives 800 W, at 40 %."""
    status = {"status": "ok", "sessy": {"power": 800, "state_of_charge": 0.4}}
    return WebDevice({"/api/v1/power/status": status}, ("me", password))
