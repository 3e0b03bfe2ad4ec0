"""`osb server-setup`, always with `--root`, on a folder that is laid out as Debian is."""

import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
from pathlib import Path

import pytest

from agent.fleet import enrolment
from aggregator.authority.register import Register, found
from aggregator.settings import load_settings
from aggregator.setup.cli import server_setup
from common.access import Access
from common.errors import BadInputError
from tests.support.mqtt_home import GATEWAY
from tests.support.processes import OSB, Peer, api, free_port, listening, osb, wait_for

CHECKOUT = Path(__file__).parents[2]
RELEASED = Path(__file__).with_name("released_server")
ASKED = "--host", "localhost", "--pool", "oak", "--timezone", "europe/amsterdam"
AUTHORITY, CONFIG, UNITS = "var/lib/osb-authority", "etc/osb-pool/pool.toml", "etc/systemd/system"
BROKER = "etc/mosquitto/conf.d/osb.conf"
DEBIAN = {
    "etc/passwd": "mosquitto:x:101:102::/var/lib/mosquitto:/usr/sbin/nologin\n",
    "etc/group": "mosquitto:x:102:\n",
    "etc/mosquitto/mosquitto.conf": (
        "persistence true\npersistence_location /var/lib/mosquitto/\ninclude_dir /etc/mosquitto/conf.d\n"
    ),
    "etc/mosquitto/conf.d/README": "",
    "var/lib/mosquitto/.keep": "",
    "usr/sbin/mosquitto": "",
    "usr/lib/systemd/system/mosquitto.service": (
        "[Service]\nExecStart=/usr/sbin/mosquitto -c /etc/mosquitto/mosquitto.conf\n"
        "[Install]\nWantedBy=multi-user.target\n"
    ),
}


@pytest.fixture
def root(tmp_path, cleanup):
    cleanup(os.umask, os.umask(0o077))
    for name, text in DEBIAN.items():
        (file := tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    return tmp_path / "root"


@pytest.fixture
def set_up(root, capsys, monkeypatch):
    def run(*options):
        monkeypatch.setattr("sys.argv", [OSB])
        server_setup([*ASKED, *map(str, options), "--root", str(root)], standalone_mode=False)
        return capsys.readouterr().out

    return run


def files_of(root):
    return {str(file.relative_to(root)): file.read_bytes() for file in root.rglob("*") if file.is_file()}


def enabled(root):
    return {link.name for link in (root / UNITS).glob("*.wants/*")}


def with_the_package(root):
    shutil.copytree(CHECKOUT / "systemd", root / "usr/lib/systemd/system", dirs_exist_ok=True)
    (root / "etc/osb").mkdir()
    (root / "usr/bin").mkdir()
    (root / "usr/bin/osb").touch()
    subprocess.run(["systemctl", f"--root={root}", "-q", "enable", "osb", "osb-update.timer"], check=True)
    return Path(shutil.copy(CHECKOUT / "deploy/package/home.toml", root / "etc/osb"))


def set_up_by_hand(root, old):
    found(root / AUTHORITY, "localhost", 8443, 8883, 365)
    shutil.copytree(RELEASED, root / UNITS)
    (root / UNITS / "mosquitto.conf").rename(root / BROKER)
    (old / "state").mkdir(parents=True)
    (old / "state/books.sqlite").write_text("what has been paid")
    Register(root / AUTHORITY).operator("elm", old)
    (old / "elm.toml").write_text(
        '[Pool]\nname = "elm"  # ours\ntimezone = "Europe/Madrid"\n[broker]\nurl = "mqtts://localhost:8883"\n'
        'ca_file = "authority.pem"\ncert_file = "elm.pem"\nkey_file = "elm.key"\n'
    )


def test_the_three_programs_start_as_their_units_say_and_a_box_enrols(root, tmp_path, cleanup):
    port, broker_port, page_port = free_port(), free_port(), free_port()
    done = osb("server-setup", *ASKED, "--port", port, "--broker-port", broker_port, "--root", root)
    assert f"Open TCP ports {port} and {broker_port}" in done.stdout, done.stderr
    code = re.search(r"first login is (\S+)", done.stdout)[1]
    assert Access(root / "var/lib/osb-pool").set_password(code, "a throwaway password")

    def here(text):
        text = re.sub(r"(?<=[ \"])/(etc|var)/", rf"{root}/\1/", text).replace("0.0.0.0", "127.0.0.1")
        return re.sub(r"(?m)^listener \d+", r"\g<0> 127.0.0.1", text).replace(":8090", f":{page_port}")

    for file in root / CONFIG, root / BROKER, (main := root / "etc/mosquitto/mosquitto.conf"):
        file.write_text(here(file.read_text()))
    main.write_text("user root\n" * (os.geteuid() == 0) + main.read_text())

    def start(unit, port):
        line = re.search(r"ExecStart=(.*)", next(root.glob(f"**/system/{unit}.service")).read_text())[1]
        process = subprocess.Popen(shlex.split(here(line)))
        cleanup(process.wait)
        cleanup(process.kill)
        wait_for(lambda: listening(port), unit)
        return process

    broker = start("mosquitto", broker_port)
    start("osb-authority", port)
    aggregator = start("osb-aggregator", page_port)
    settings = load_settings(root / CONFIG, to_run=True)
    key = f"Bearer {settings.web.api_key.get_secret_value()}"
    wait_for(
        lambda: api(f"http://127.0.0.1:{page_port}/", "pool", Authorization=key)["connected"], "the pool"
    )

    (home := tmp_path / "home.toml").write_text(GATEWAY)
    enrolment.enrol(home, Register(settings.pool.authority).token("home-17", 1))
    tls = ssl.create_default_context(cafile=root / AUTHORITY / "authority.pem")
    tls.load_cert_chain(tmp_path / "box.pem", tmp_path / "box.key")
    cleanup((box := Peer(broker_port, tls, "osb/v1/home-17/command")).close)

    aggregator.kill()
    aggregator.wait()
    box.client.publish("osb/v1/home-17/report", b"queued for the aggregator", 1).wait_for_publish(10)
    saved = root / "var/lib/mosquitto/mosquitto.db"
    broker.send_signal(signal.SIGUSR1)  # to save now, as it does each minute
    wait_for(lambda: saved.exists() and b"queued for the" in saved.read_bytes(), "the broker to save", 20)
    assert broker.poll() is None


def test_a_second_run_keeps_the_authority_the_books_and_what_was_edited(root, set_up):
    set_up()
    assert enabled(root) == {
        "mosquitto.service",
        "osb-aggregator.service",
        "osb-authority.service",
        "osb-broker-rules.path",
    }
    state = root / "var/lib/osb-pool"
    (state / "books.sqlite").write_text("what has been paid")
    Access(state).set_password(Access(state).expect("A"), "a throwaway password")
    for name in CONFIG, BROKER:
        (root / name).write_text((root / name).read_text() + "# mine\n")
    before, said, after = files_of(root), set_up("--pool", "elm"), files_of(root)
    changed = {name for name in after if after[name] != before.get(name)}
    assert changed == {f"{BROKER}.new", f"{AUTHORITY}/revoked.pem"}
    for words in "osb.conf has been edited, and is kept", "the pool stays oak", "Log in as before":
        assert words in said


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_the_services_own_their_folders_and_mosquitto_reads_its_files_but_not_the_key(root, set_up):
    set_up()
    user = int(re.search(r"osb-authority:x:(\d+)", (root / "etc/passwd").read_text())[1])
    assert {file.stat().st_uid for top in root.glob("**/osb-*/") for file in [top, *top.iterdir()]} == {user}
    group_reads = {
        file.name: file.stat().st_gid for file in (root / AUTHORITY).iterdir() if file.stat().st_mode & 0o044
    }
    assert group_reads == dict.fromkeys(re.findall(rf"{AUTHORITY}/(\S+)", (root / BROKER).read_text()), 102)
    assert (root / AUTHORITY).stat().st_mode & 0o7777 == 0o2750
    assert (root / BROKER).stat().st_mode & 0o777 == 0o644


def test_the_packages_idle_agent_is_turned_off_but_a_box_in_use_is_refused(root, set_up):
    idle = (home := with_the_package(root)).read_text()
    home.write_text(idle + '[devices.grid]\nkind = "grid"\n')
    before = files_of(root)
    with pytest.raises(BadInputError, match="a box that is in use"):
        set_up()
    assert files_of(root) == before
    home.write_text(idle)
    assert "now off: osb.service, osb-update.timer" in set_up()
    assert enabled(root).isdisjoint({"osb.service", "osb-update.timer"})
    assert "ExecStart=/usr/bin/osb aggregator" in (root / UNITS / "osb-aggregator.service").read_text()


def test_a_server_that_was_set_up_by_hand_keeps_its_authority_and_its_books(root, tmp_path, set_up):
    set_up_by_hand(root, old := tmp_path / "old")
    before = files_of(root)
    with pytest.raises(BadInputError, match=r"knows the aggregator operator:elm.*--old-config"):
        set_up()
    assert files_of(root) == before
    taken_over = "--old-config", old / "elm.toml", "--old-state", old / "state"
    assert "edited" not in set_up(*taken_over)
    after = files_of(root)
    for name in "authority.key", "authority.pem", "server.key", "access":
        assert after[f"{AUTHORITY}/{name}"] == before[f"{AUTHORITY}/{name}"]
    assert after["var/lib/osb-pool/books.sqlite"] == b"what has been paid"
    assert b"autosave_interval" in after[BROKER]
    assert b"# ours" in after[CONFIG]
    settings = load_settings(root / CONFIG, to_run=True)
    assert (settings.pool.name, settings.pool.authority) == ("elm", Path("/", AUTHORITY))
    assert settings.broker.cert_file.read_bytes() == (old / "elm.pem").read_bytes()
    with pytest.raises(BadInputError, match="is there already"):
        set_up(*taken_over)


@pytest.mark.parametrize(
    ("options", "removed", "cause"),
    [
        (["--host", "https://coop.example"], None, "--host: must be a host name"),
        (["--host", "coop.example"], None, "has told its boxes localhost, not coop.example"),
        (["--broker-port", 9000], None, "give --broker-port 8883"),
        (["--pool", "oak lane"], None, "--pool: must be"),
        (["--timezone", "Europe/Amsterdm"], None, "the nearest is 'Europe/Amsterdam'"),
        (["--old-state", "state"], None, "give both"),
        ([], f"{AUTHORITY}/register.sqlite", "key but no register.sqlite"),
        ([], "usr/sbin/mosquitto", "has no Mosquitto"),
    ],
)
def test_what_is_refused_changes_nothing(root, set_up, options, removed, cause):
    found(root / AUTHORITY, "localhost", 8443, 8883, 365)
    if removed:
        (root / removed).unlink()
    before = files_of(root)
    with pytest.raises(BadInputError, match=cause):
        set_up(*options)
    assert files_of(root) == before
