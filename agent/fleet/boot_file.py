"""osb.txt: the few lines that an installer types on the card's boot partition."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from common.enrolment import GATEWAY_ID, HOST, Token
from common.text import UNREADABLE, decode, plain
from common.toml_file import nearest

MAX_BYTES = 16_384
SECRETS = "wifi_password", "token", "code"
_ALSO_CALLED = {
    "wi_fi": "wifi",
    "ssid": "wifi",
    "wifi_name": "wifi",
    "wifi_ssid": "wifi",
    "wi_fi_password": "wifi_password",
    "password": "wifi_password",
    "enrolment_token": "token",
    "enrollment_token": "token",
}
_QUOTES = '"', "'", "\u201c\u201d\u201e", "\u2018\u2019"
_LINE = re.compile(r"([^=:]{1,40})[=:](.*)")


def _matching(pattern: str, advice: str, flags: int = 0) -> Callable[[str], object]:
    def check(value: str) -> None:
        if not re.fullmatch(pattern, value, flags | re.ASCII):
            raise ValueError(advice)

    return check


def _network_name(value: str) -> None:
    if len(value.encode()) > 32:
        raise ValueError("a Wi-Fi network's name is at most 32 bytes long")


_CHECKS: dict[str, Callable[[str], object]] = {
    "name": _matching(GATEWAY_ID, "must be 1 to 64 letters, digits, '.', '-' or '_', with no spaces"),
    "wifi": _network_name,
    "wifi_password": _matching(r".{8,63}|[0-9a-fA-F]{64}", "must be 8 to 63 characters long"),
    "country": _matching("[A-Za-z]{2}", "must be two letters, such as NL or ES"),
    "token": Token.read,
    "code": _matching(r"(?:[ -]?[A-Za-z0-9]){12,64}", "must be at least 12 letters and digits"),
    "ssh_key": _matching(
        r"(ssh|ecdsa|sk)-[\w@.-]+ [A-Za-z0-9+/=]{60,}( .*)?", "must be the one line of a .pub file"
    ),
    "time_server": _matching(HOST, "must be a host name or an IPv4 address", re.IGNORECASE),
    "backup": _matching("yes|no", "must be yes or no", re.IGNORECASE),
}


@dataclass
class BootFile:
    lines: list[str]
    values: dict[str, str] = field(default_factory=dict)
    line_of: dict[str, int] = field(default_factory=dict)
    mistakes: list[str] = field(default_factory=list)  # They quote no value, since that may be a password.

    def used_up(self) -> str:
        """The file without what must not stay on a card, or be done twice."""
        lines = list(self.lines)
        for key in self.values.keys() & {*SECRETS, "wifi", "backup"}:
            kept = self.values[key] if key == "wifi" else "(used, and removed from this file)"
            lines[self.line_of[key] - 1] = f"# {key} = {kept}"
        return "\r\n".join(lines)


def read_boot_file(content: bytes) -> BootFile:
    if len(content) > MAX_BYTES:
        return BootFile([], mistakes=[f"The file is larger than the limit of {MAX_BYTES} bytes."])
    file = BootFile(decode(content, "cp1252").split("\n"))
    if file.lines[0].startswith(("{\\rtf", "PK\x03\x04")):
        return BootFile([], mistakes=["The file was saved by a word processor. Save it as plain text."])
    for number, line in enumerate(file.lines, 1):
        if (line := line.strip().strip("\u200b\ufeff")) and not line.startswith(("#", ";")):
            try:
                _take(file, number, line)
            except ValueError as error:
                file.mistakes.append(f"Line {number}: {error}.")
    if "wifi_password" in file.values and "wifi" not in file.line_of:
        file.mistakes.append(
            f"Line {file.line_of['wifi_password']}: wifi_password needs a line wifi = the network's name."
        )
    if "wifi" in file.values and "wifi_password" not in file.line_of:
        file.mistakes.append(
            f"Line {file.line_of['wifi']}: wifi needs a line wifi_password; an open network is not used."
        )
    return file


def _take(file: BootFile, number: int, line: str) -> None:
    if not (found := _LINE.fullmatch(line)):
        raise ValueError("write key = value on one line, or start a remark with #")
    key, value = plain(found[1].replace("\u00a0", " ")).replace(" ", "_"), found[2].strip()
    if (key := _ALSO_CALLED.get(key, key)) not in _CHECKS:
        raise ValueError(f"unknown key; the nearest known one is {nearest(key, _CHECKS)}")
    if len(value) > 1 and any(value[0] in quotes and value[-1] in quotes for quotes in _QUOTES):
        value = value[1:-1]
    if not value or (file.values.get(key) == value and key not in SECRETS):
        return
    if key in file.line_of:
        raise ValueError(f"{key} is already given on line {file.line_of[key]}")
    file.line_of[key] = number
    if UNREADABLE in value or re.search(r"[\x00-\x1f\x7f]", value):
        raise ValueError(f"{key}: holds a character that cannot be read; save the file as UTF-8")
    try:
        _CHECKS[key](value)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    file.values[key] = value
