"""Fits devices that were found into a home that has some already."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, count
from typing import Any

import drivers
from agent.config import Config
from agent.installer.suggestion import Suggestion
from agent.wiring import FilesBeside


def in_home(config: Config, found: Sequence[Suggestion]) -> list[tuple[Suggestion, str | None]]:
    """Each with a name that is free, and with its present name if the home has it already."""
    taken, names, there = {name.lower() for name in config.home.devices}, {}, {}
    for each in found:
        there[each.name] = _configured_as(config, each) if each.kind else None
        options = chain([each.name], (f"{each.name}_{n}" for n in count(2)))
        names[each.name] = there[each.name] or next(name for name in options if name.lower() not in taken)
        taken |= {names[each.name].lower()} - {""}

    def renamed(each: Suggestion) -> Suggestion:
        links = {key: names[str(each.settings[key])] for key in each.settings.keys() & {"pv", "room"}}
        return replace(each, name=names[each.name], settings={**each.settings, **links})

    return [(renamed(each), there[each.name]) for each in found]


def _configured_as(config: Config, found: Suggestion) -> str | None:
    """Adding it twice would count its power twice."""
    driver = found.drivers[0]
    settings = drivers.settings_class(str(driver["type"])).model_validate(driver)
    wanted = _place(settings.prepared(FilesBeside(config.folder), False).for_kind(str(found.kind)))
    same = (
        name
        for name, wires in config.wiring.items()
        if config.home.devices[name].kind == found.kind and any(_place(w.settings) == wanted for w in wires)
    )
    return next(same, None)


def _place(settings: Any) -> object:
    # A line to Home Assistant includes the token, and another token leads to the same entities.
    line = settings.url if settings.type == "home_assistant" else settings.line()
    return settings.type, line, *(getattr(settings, key, None) for key in ("unit", "entity", "id"))
