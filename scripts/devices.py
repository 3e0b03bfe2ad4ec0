"""Writes the part of docs/devices.md that comes from the shipped profiles."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from drivers.catalogue import Listing, Offered, shipped

PAGE = Path(__file__).parent.parent / "docs" / "devices.md"
START = "<!-- From here to the end, python -m scripts.devices writes this page from the profiles. -->\n"
COLUMNS = (
    "brand",
    "models",
    "`profile`",
    "reads",
    "steers",
    "if the box dies",
    "changes a day",
    "tested against",
)
KINDS = {
    "pv": "panels",
    "battery": "battery",
    "grid_meter": "grid meter",
    "hvac": "heating",
    "water_heater": "hot water",
}
COMMANDS = {
    "power_w": "power",
    "mode": "mode",
    "limit_w": "a limit",
    "sg_ready": "SG-Ready",
    "on": "on and off",
}


def page(before: str, listings: Sequence[Listing]) -> str:
    table = [_row(COLUMNS), "|---" * len(COLUMNS) + "|", *(_row(_cells(each)) for each in listings)]
    lines = ["", "## With a profile", "", *table, *(line for each in listings for line in _section(each))]
    return before[: before.index(START)] + START + "\n".join(lines) + "\n"


def _cells(listed: Listing) -> list[str]:
    steered = {KINDS[kind]: offered for kind, offered in listed.kinds.items() if offered.commands}

    def of_each(words: Callable[[Offered], str]) -> str:
        """Each device is named only where they differ."""
        said = {kind: words(offered) for kind, offered in steered.items()}
        alike = len(set(said.values())) == 1
        return next(iter(said.values())) if alike else "; ".join(map(": ".join, said.items()))

    by = (f"{kind} by {' or '.join(COMMANDS[c] for c in each.commands)}" for kind, each in steered.items())
    return [
        listed.brand,
        ", ".join(listed.models),
        f"[`{listed.profile}`](#{listed.profile})",
        ", ".join(KINDS[kind] for kind in listed.kinds),
        "; ".join(by) or "nothing",
        of_each(_if_the_box_dies),
        of_each(lambda offered: str(offered.writes_per_day or "no limit")),
        listed.tested_against,
    ]


def _if_the_box_dies(offered: Offered) -> str:
    if not offered.watchdog_s:
        return "**keeps its last command**"
    but = f", **except from {' and '.join(offered.unwatched)}**" if offered.unwatched else ""
    within = f"{offered.watchdog_s / 3600:g} h" if offered.watchdog_s >= 3600 else f"{offered.watchdog_s:g} s"
    return f"takes back control within {within}{but}"


def _section(listed: Listing) -> Iterator[str]:
    yield from ("", f"### {listed.profile}", "")
    usual = [f"{key} {value}" for key, value in (("port", listed.port), ("unit", listed.unit)) if value]
    facts = {
        "Driver": ", ".join([f"`{listed.type}`", *usual, *["with `username` and `password`"] * listed.login]),
        "First, on the device": listed.enable,
        **{f"Parameter `{name}`": _parameter(about) for name, about in listed.parameters.items()},
        "Notes": listed.notes,
        "Sources": "; ".join(listed.sources),
    }
    yield from (f"- **{title}:** {_plain(text)}" for title, text in facts.items() if text)


def _parameter(about: Mapping[str, object]) -> str:
    usual = f"The default is {about['default']}." if "default" in about else "It must be given."
    return f"{str(about['label']).rstrip('.')}. {usual}"


def _row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(_plain(cell).replace("|", r"\|") for cell in cells) + " |"


def _plain(text: str) -> str:
    return " ".join(text.split())


def write() -> None:
    PAGE.write_text(page(PAGE.read_text("utf-8"), shipped()), "utf-8")


if __name__ == "__main__":
    write()
