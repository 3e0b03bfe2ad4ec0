"""The aggregator's configuration and state folder: new, or taken over from one that was started by hand."""

import secrets
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import tomlkit

from aggregator.authority.register import Register
from aggregator.settings import load_settings
from aggregator.setup.authority import LOOPBACK
from aggregator.setup.places import AUTHORITY
from common.errors import BadInputError
from common.private_files import write_whole
from common.toml_file import TomlFile

PAGE_PORT = 8090
FILES = {"ca_file": "authority.pem", "cert_file": "operator.pem", "key_file": "operator.key"}
_NEW = """\
# The cooperative's pool. After a change: systemctl restart osb-aggregator

[pool]
name = "{name}"
timezone = "{timezone}"
authority = "{authority}"

[broker]
url = "mqtts://{loopback}:{broker_port}"
ca_file = "{ca_file}"
cert_file = "{cert_file}"
key_file = "{key_file}"

[web]
listen = "{loopback}:{page_port}"
api_key = "{api_key}"

# What a member gets for each kWh of using less than planned (up), and of using more (down).
[pay]
delivered_eur_kwh = {{ up = 0.15, down = 0.10 }}

# To bid, add one market: [afrr], or [day_ahead] for Spain.
"""


def is_filled(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())


def write_new(config: Path, name: str, timezone: str, broker_port: int) -> None:
    own = {"name": name, "timezone": timezone, "broker_port": broker_port, "api_key": secrets.token_hex(24)}
    write_whole(
        config, _NEW.format(authority=AUTHORITY, loopback=LOOPBACK, page_port=PAGE_PORT, **own, **FILES)
    )


def certify(config: Path, register: Register) -> None:
    """Makes the operator's key and certificate, if the configuration names ours and one is missing."""
    settings, ours = load_settings(config), [config.with_name(name) for name in FILES.values()]
    if settings.broker.key_file == ours[-1] and not all(file.exists() for file in ours):
        with TemporaryDirectory(dir=config.parent) as drafts:
            for made, file in zip(register.operator(settings.pool.name, Path(drafts)), ours, strict=True):
                write_whole(file, made.read_bytes())


class OldPool(NamedTuple):
    """An aggregator's files, wherever they were kept."""

    config: Path
    state: Path

    def check(self, config: Path, state: Path) -> None:
        load_settings(self.config, to_run=True)
        if not any(self.state.glob("*.sqlite")):
            raise BadInputError(f"--old-state: {self.state} holds no books; name the aggregator's --state")
        if config.exists() or (is_filled(state) and not state.samefile(self.state)):
            raise BadInputError(
                f"{config if config.exists() else state}: is there already, and is never replaced; "
                "leave out --old-config and --old-state, or move it away"
            )

    def copy(self, config: Path, state: Path) -> None:
        """Its certificate stays the same, so the reports that the broker holds for it still arrive."""
        if not is_filled(state):
            with TemporaryDirectory(dir=state.parent) as drafts:  # Half of the books must never be used.
                shutil.copytree(self.state, Path(drafts, "state")).replace(state.resolve())
        document = tomlkit.parse(TomlFile(self.config).text)
        tables = {name.lower(): table for name, table in document.items()}
        broker = load_settings(self.config).broker
        for key in list(tables["broker"]):
            if name := FILES.get(key.lower()):
                write_whole(config.with_name(name), getattr(broker, key.lower()).read_bytes())
                tables["broker"][key] = name
        tables["pool"]["authority"] = AUTHORITY
        write_whole(config, tomlkit.dumps(document))
