import json
import re
import shutil
from contextlib import closing
from pathlib import Path
from zipfile import ZipFile

import pytest

from agent.config import load_config
from agent.fleet.backup import Places, back_up, restore
from agent.fleet.boot_file import read_boot_file
from agent.fleet.first_boot import RESULT, TOKEN, WIFI, first_boot
from agent.fleet.zwave_keys import make_once
from agent.storage.store import Store
from common.access import Access
from common.enrolment import Token
from common.errors import AgentError, BadInputError
from local_control.journal import Record
from tests.support.processes import osb

DEPLOY = Path(__file__).parents[3] / "deploy"
GOOD_TOKEN = Token("coop.example:8443", bytes(range(16)), bytes(16))
TYPED = f"name = Home_17\nwifi = Café #1\nwifi_password = a=b#c 'd\"e\ntoken = {GOOD_TOKEN}\n"


class Card:
    def __init__(self, root):
        self.root, self.boot = root, root / "boot"
        self.places = Places(root / "etc/osb/home.toml", root / "var/lib/osb", root / "var/lib/osb-zwave")
        for folder in self.boot, self.places.config.parent, self.places.state, self.places.zwave:
            folder.mkdir(parents=True)
        shutil.copy(DEPLOY / "package/home.toml", self.places.config)
        shutil.copy(DEPLOY / "image/osb.txt", self.boot)

    def start(self, typed=None, name="osb.txt"):
        if typed is not None:
            (self.boot / name).write_bytes(typed if isinstance(typed, bytes) else typed.encode())
        first_boot(self.boot, self.root)
        return (self.boot / RESULT).read_text()


@pytest.fixture
def card(tmp_path):
    return Card(tmp_path / "card")


@pytest.mark.parametrize(
    "saved",
    [
        TYPED.replace("\n", "\r\n").encode("utf-8-sig"),
        TYPED.replace("\n", "\r\n").encode("utf-16"),
        TYPED.encode("cp1252"),
        TYPED.replace("wifi =", "\n\nWi-Fi:").replace("wifi_password", "WiFi Password").encode(),
        TYPED.replace("Café #1", "\u201cCafé #1\u201d\u00a0").replace("name =", "NAME\t=").encode(),
    ],
)
def test_the_file_reads_the_same_however_it_was_saved(saved):
    file = read_boot_file(saved)
    assert file.mistakes == []
    assert file.values == {
        "name": "Home_17",
        "wifi": "Café #1",
        "wifi_password": "a=b#c 'd\"e",
        "token": str(GOOD_TOKEN),
    }


def test_it_sets_the_box_up_and_leaves_no_secret_on_the_card(card):
    result = card.start(TYPED.replace("Café #1", "IEEE").replace("a=b#c 'd\"e", "password"), "OSB.txt.txt")
    assert "http://home-17.local/" in result
    assert (card.root / "etc/hostname").read_text() == "home-17\n"
    assert load_config(card.places.config).home.id == "Home_17"
    # The test vector of IEEE 802.11i.
    assert (
        "psk=f42c6fc52df0ebef9ebb4b90b38a5f902e83fe1b135a70e23aed762e9710a12e"
        in (card.root / WIFI).read_text()
    )
    assert Token.read((card.root / TOKEN).read_text()) == GOOD_TOKEN
    assert not re.search("= password|coop.example", (card.boot / "OSB.txt.txt").read_text())
    assert card.start() == result
    assert Access(card.places.state).set_password(result.split()[-1], "a long password")


def test_no_two_boxes_share_a_code_or_a_key(tmp_path):
    cards = Card(tmp_path / "a"), Card(tmp_path / "b")
    assert len({card.start() for card in cards}) == 2
    made = [make_once(card.places.zwave).read_text() for card in (*cards, cards[0])]
    assert made[0] == made[2]
    assert len(set(re.findall("[0-9a-f]{32}", made[0] + made[1]))) == 12


@pytest.mark.parametrize(
    ("typed", "explanation"),
    [
        ("name = my home", "Line 1: name: must be 1 to 64 letters"),
        ("name = a\nwify = x", "Line 2: unknown key; the nearest known one is wifi."),
        ("wifi = x\nwifi_password = hunter2", "Line 2: wifi_password: must be 8 to 63"),
        ("wifi = x", "Line 1: wifi needs a line wifi_password"),
        (f"token = {str(GOOD_TOKEN)[:40]}\nhunter2", "Line 2: write key = value on one line"),
        ("name = a\nname = b", "Line 2: name is already given on line 1"),
        ("{\\rtf1 name = a}", "plain text"),
        ("#" * 20_000, "limit"),
    ],
)
def test_a_mistake_is_explained_beside_the_file_and_nothing_is_changed(card, typed, explanation):
    result = card.start(typed)
    assert explanation in result
    assert "hunter2" not in result
    assert (card.boot / "osb.txt").read_text() == typed
    assert sorted(path.name for path in (card.root / "etc").iterdir()) == ["osb"]


@pytest.fixture
def lived_in(card):
    card.start("name = old-home")
    with card.places.config.open("a") as config:
        config.write(
            '[aggregator]\nurl = "mqtts://coop.example"\ncert_file = "keys/box.pem"\nca_file = "/etc/passwd"'
        )
    (card.places.config.parent / "keys").mkdir()
    (card.places.config.parent / "keys/box.pem").write_text("its key")
    make_once(card.places.zwave)
    (card.places.zwave / "cache").mkdir()
    (card.places.zwave / "cache/nodes.jsonl").write_text("its nodes")
    with closing(Store(card.places.state)) as store:
        store.write([Record("history", "5", {"grid_w": 1})])
        yield card  # with the store in use, as by a running agent


def test_a_home_moves_to_a_new_card_with_no_terminal(tmp_path, lived_in):
    assert "osb-backup.zip holds this home" in lived_in.start("backup = Yes")
    new = Card(tmp_path / "new")
    shutil.copy(lived_in.boot / "osb-backup.zip", new.boot / "osb-restore.zip")
    assert "restored" in new.start()
    for name in "etc/hostname", "etc/osb/home.toml", "etc/osb/keys/box.pem", "var/lib/osb/access.json":
        assert (new.root / name).read_bytes() == (lived_in.root / name).read_bytes()
    assert (new.places.zwave / "settings.json").read_text() == (
        lived_in.places.zwave / "settings.json"
    ).read_text()
    assert (new.places.zwave / "cache/nodes.jsonl").read_text() == "its nodes"
    with closing(Store(new.places.state)) as store:
        assert store.load()["history"] == {"5": {"grid_w": 1}}
    assert not (new.boot / "osb-restore.zip").exists()


def test_a_restore_loses_nothing_and_takes_no_bad_file(tmp_path, lived_in):
    file, new = tmp_path / "home.zip", Card(tmp_path / "new").places
    options = "--config", new.config, "--state", new.state, "--zwave", new.zwave
    assert back_up(file, lived_in.places) == [
        "/etc/passwd lies outside the configuration's folder; copy it yourself."
    ]
    assert file.stat().st_mode & 0o077 == 0
    with pytest.raises(AgentError, match="another osb"):
        restore(file, lived_in.places, replace=True)

    def altered(name, content):
        with ZipFile(file) as good, ZipFile(tmp_path / "bad.zip", "w") as bad:
            for member, data in (
                {each: good.read(each) for each in good.namelist()} | {name: content}
            ).items():
                bad.writestr(member, data)
        return tmp_path / "bad.zip"

    for name, content, cause in [
        ("backup.json", json.dumps({"format": 2}), "later osb"),
        ("state/osb.sqlite", "x" * 2000, "bad.zip, state/osb.sqlite"),
        ("config/home.toml", "[gateway]", "bad.zip, config/home.toml"),
    ]:
        with pytest.raises(BadInputError, match=cause):
            restore(altered(name, content), new, replace=False)
    assert list(new.state.iterdir()) == list(new.zwave.iterdir()) == []

    assert osb("restore", altered("zwave/../../../../escaped", "x"), *options).returncode == 0
    assert list(tmp_path.rglob("escaped")) == [new.zwave / "escaped"]
    assert "--replace" in osb("restore", file, *options).stderr
    assert osb("restore", file, "--replace", *options).returncode == 0
    assert (new.state / "osb.sqlite.replaced-1").exists()
    assert 'id = "osb"' in new.config.with_name("home.toml.replaced").read_text()


def test_no_link_leads_a_backup_or_a_restore_out_of_its_folders(tmp_path, lived_in):
    file, new, elsewhere = tmp_path / "home.zip", Card(tmp_path / "new").places, tmp_path / "elsewhere"
    elsewhere.mkdir()
    back_up(file, lived_in.places)
    (new.config.parent / "keys").symlink_to(elsewhere)
    with pytest.raises(BadInputError, match="is a link"):
        restore(file, new, replace=True)
    assert list(elsewhere.iterdir()) == []

    (key := lived_in.places.config.parent / "keys/box.pem").rename(elsewhere / "secret")
    key.symlink_to(elsewhere / "secret")
    assert "keys/box.pem lies outside" in back_up(file, lived_in.places)[0]
