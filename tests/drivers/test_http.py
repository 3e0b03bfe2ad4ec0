import asyncio

import pytest
from aiohttp import web

from agent.config import load_config
from common.errors import BadInputError
from tests.support.drivers import device, write_home
from tests.support.processes import wait_for
from tests.support.profiles import PLUG_IN, WebDevice

LOGIN = "owner", "pässword:1"


def documents():
    status = {"battery": {"power": "750", "state_of_charge": 0.4}}
    return {"/api/status": status, "/api/strategy": {"strategy": "Cheapest"}}


def test_it_reads_steers_and_restores_across_a_restart(bench):
    battery = bench.http(PLUG_IN, documents(), LOGIN)
    running = bench.run("battery")
    running.until("battery", power_w=-750, soc=0.4)
    assert set(battery.reads) == {"/api/status"}
    taken = [("/api/strategy", {"strategy": "REMOTE"}), ("/api/setpoint", {"setpoint": -1200})]
    assert bench.writes_for("battery", power_w=1200.4) == taken
    assert bench.writes_for("battery", power_w=-5) == [("/api/setpoint", {"setpoint": 5})]
    bench.run("battery", saved=running.saved())
    assert bench.writes_for("battery", release=True) == [("/api/strategy", {"strategy": "Cheapest"})]


def test_registers_in_one_step_share_a_body(bench):
    profile = PLUG_IN.replace('post = "/api/strategy",', 'post = "/api/setpoint", post_path = "set.mode",')
    profile = profile.replace('path = "setpoint"', 'path = "set.watts"')
    one_step = '{ write = ["strategy", "setpoint"], value = ["REMOTE", "power_w"] }'
    bench.http(
        profile[: profile.index("power = [")]
        + f"power = [{one_step}]\n"
        + profile[profile.index("release") :],
        documents(),
    )
    bench.run("battery")
    assert bench.writes_for("battery", power_w=9) == [
        ("/api/setpoint", {"set": {"mode": "REMOTE", "watts": -9}})
    ]


def test_an_error_inside_a_good_status_is_a_refusal(bench):
    battery = bench.http(PLUG_IN, documents(), answer={"status": "error"})
    running = bench.run("battery")
    running.write("battery", wait=False, power_w=1200)
    running.until_fault("refused the write")
    wait_for(lambda: battery.documents["/api/strategy"] == {"strategy": "Cheapest"}, "the release")


def test_a_wrong_password_is_named_and_not_shown(bench):
    battery = bench.http(PLUG_IN, documents(), LOGIN)
    running = bench.run("battery")
    battery.login = "owner", "another"
    assert "pässword" not in running.until_fault("the login was refused")


@pytest.mark.parametrize(
    ("response", "fault"),
    [
        ({"text": "<html>"}, "gives no JSON"),
        ({"text": "[" * 50_000}, "gives no JSON"),
        ({"text": " " * 70_000 + "{}"}, "gives more than 64 KiB"),
        ({"text": '{"battery": {"power": NaN, "state_of_charge": [1]}}'}, "gives no value for its battery"),
        ({"status": 404}, "gives status 404"),
        ({"status": 503}, "fails with status 503"),
        (None, "does not answer"),
    ],
    ids=["a page", "deep", "huge", "no numbers", "missing", "broken", "silent"],
)
def test_a_bad_answer_is_a_fault_that_passes(bench, response, fault):
    async def instead(_):
        return web.Response(**response) if response else await asyncio.Event().wait()

    battery = bench.http(PLUG_IN, documents())
    battery.instead = instead
    running = bench.run("battery", driver="" if response else ", timeout_s = 0.5")
    running.until_fault(fault)
    assert running.values("battery") == {}
    battery.instead = None
    running.until("battery", soc=0.4)


def test_a_redirect_is_not_followed(bench, cleanup):
    elsewhere = WebDevice(documents())
    cleanup(elsewhere.close)

    async def instead(request):
        return web.Response(status=307, headers={"Location": elsewhere.url + request.path})

    bench.http(PLUG_IN, documents(), LOGIN).instead = instead
    bench.run("battery").until_fault("gives status 307")
    assert elsewhere.reads == []


@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        ('url = "battery.local"', None, "url: must look like http://host"),
        ('url = "/dev/ttyUSB0"', None, "url: must look like http://host"),
        ('url = "http://battery.local/api"', None, "url: must look like http://host"),
        ('url = "http://me:secret@battery.local"', None, "url: must hold no login"),
        ('url = "http://b", password = "secret"', None, "username and password go together"),
        ('url = "http://b"', ("[http]", "[http]\nlogin = true"), "username: is missing"),
        ('url = "http://b"', ('"/api/status"', '"//elsewhere/status"'), "must be an address on the device"),
        ('url = "http://b"', ('"/api/status"', '"@elsewhere/status"'), "must be an address on the device"),
        ('url = "http://b"', ('soc = "level"', 'soc = "strategy"'), "'strategy' is a text, and needs a map"),
        ('url = "http://b"', ('value = "REMOTE"', "value = 1"), "'strategy' takes a text"),
        ('url = "http://b"', ('write = "setpoint"', 'write = "level"'), "'level' is only for reading"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, change, message):
    (tmp_path / "acme.toml").write_text(PLUG_IN.replace(*change) if change else PLUG_IN)
    home = write_home(tmp_path, device("b", "battery", f'{{ type = "http", profile = "acme.toml", {keys} }}'))
    with pytest.raises(BadInputError, match=message) as error:
        load_config(home)
    assert "secret" not in str(error.value)


def test_a_proof_outlasts_a_new_address_and_password(tmp_path):
    (tmp_path / "acme.toml").write_text(PLUG_IN)

    def driver(keys):
        table = f'{{ type = "http", profile = "acme.toml", {keys} }}'
        return load_config(write_home(tmp_path, device("b", "battery", table))).wiring["b"][0].settings

    first, moved = driver('url = "http://a"'), driver('url = "https://b", username = "u", password = "p"')
    assert (
        first.needs_proof() == moved.needs_proof() != driver('url = "http://a", invert = true').needs_proof()
    )
    assert moved.describe().startswith(
        "Acme plug-in battery over HTTP at b port 443; if the box dies, it keeps"
    )
