"""Who is let in, and what a caller that misbehaves can do to the others."""

import base64
import json
import logging
import socket
import time

import aiohttp
import pytest
import trustme

from agent.config import load_config
from common.errors import BadInputError
from drivers.ocpp import connector, link, server
from tests.support.drivers import Background, device, write_home
from tests.support.ocpp import PASSWORD, V16, V201, car
from tests.support.processes import listening, wait_for

pytestmark = pytest.mark.devices

RATINGS = "capacity_wh = 60000\nmax_charge_w = 11000"


class Caller(Background):
    """Sends what `ocpp-rpc` would not."""

    def __init__(self, port):
        super().__init__()
        self._url, self._session = f"ws://127.0.0.1:{port}", self.call(aiohttp.ClientSession)

    def connect(self, path="/CP2", login=f"CP2:{PASSWORD}", protocols=(V16,)):
        """The status of a refusal."""
        secret = login if isinstance(login, bytes | None) else login.encode()
        headers = {"Authorization": f"Basic {base64.b64encode(secret).decode()}"} if secret else {}

        async def connected():
            return await self._session.ws_connect(self._url + path, headers=headers, protocols=protocols)

        try:
            self.socket = self.wait(connected())
        except aiohttp.WSServerHandshakeError as refusal:
            return refusal.status
        return None

    def send(self, frame):
        self.wait((self.socket.send_bytes if isinstance(frame, bytes) else self.socket.send_str)(frame))

    def ask(self, action, payload):
        """The answer's frame, or None if the box hangs up."""
        self.send(json.dumps([2, "asked", action, payload]))
        return self.answer()

    def answer(self):
        while (frame := self.wait(self.socket.receive())).type == aiohttp.WSMsgType.TEXT:
            kind, call_id, *rest = frame.json()
            if call_id == "asked":
                return [kind, *rest]
            if kind == 2:
                self.send(json.dumps([4, call_id, "NotImplemented", "", {}]))
        return None

    def close(self):
        self.wait(self._session.close())
        super().close()


@pytest.fixture
def box(add_charger, run_drivers):
    """CP1 charges all through the test, and must notice nothing. CP2 is the caller's."""
    charger = add_charger()
    charger.plug()
    other = car(charger, "other").replace("CP1", "CP2")
    box = run_drivers(
        car(charger), other, other.replace("other", "keyed").replace("CP2", "CP3").replace(PASSWORD, "00ff10")
    )
    box.until("car", connected=True)
    box.port = charger.port
    yield box
    box.write("car", power_w=6900)
    box.until("car", power_w=6900)
    assert charger.boots == 1
    assert not [fault for fault in box.faults() if fault.startswith("car") or "driver failed" in fault]


@pytest.fixture
def caller(box, cleanup):
    caller = Caller(box.port)
    cleanup(caller.close)
    return caller


def test_strangers_are_refused(box, caller, caplog):
    caplog.set_level(logging.DEBUG)
    assert caller.connect("/CP9", f"CP9:{PASSWORD}") == caller.connect("/") == 404
    for login in None, "CP1:", "CP1:wrong", f"CP2:{PASSWORD}", f"CP1:{PASSWORD}x", b"\xff":
        assert caller.connect("/CP1", login) == 401
    assert box.faults() == []
    assert caller.connect(login="CP2:nearly-right") == 401
    assert box.faults() == [
        "other: the charger calls with a wrong password, or none; set its user to CP2, and its password"
    ]
    assert caller.connect(protocols=["ocpp1.5"]) == 400
    box.until_fault("set it to OCPP 1.6J or 2.0.1")
    assert "'CP9', which no device has" in caplog.text
    assert len([record for record in caplog.records if record.name.startswith("drivers")]) == 3
    assert PASSWORD not in caplog.text
    assert "nearly-right" not in caplog.text


def test_the_ways_in_which_chargers_call(caller):
    for how in {"path": "/ocpp/CP2/CP2"}, {"protocols": []}, {"path": "/CP3", "login": b"CP3:\x00\xff\x10"}:
        assert caller.connect(**how) is None
        assert caller.ask("BootNotification", {"unheardOf": 1})[1]["status"] == "Accepted"


@pytest.mark.parametrize("version", [V16, V201])
def test_malformed_frames_are_passed_over(caller, version):
    caller.connect(protocols=[version])
    frames = [
        "",
        "{",
        "null",
        "[]",
        "[9]",
        "[2]",
        '[2,{},"A",{}]',
        '[2,"1",[],{}]',
        '[3,"never asked",{}]',
        b"\xff",
    ]
    for frame in *frames, "[" * 50_000, f"[{'9' * 9000}]":
        caller.send(frame)
    assert caller.ask("Unheard", {})[:2] == [4, "NotImplemented"]
    assert caller.ask("MeterValues", [])[:2] == [4, "ProtocolError"]
    assert caller.ask("Heartbeat", None)[0] == 3


def test_any_value_in_any_field_is_answered(caller):
    actions = "Authorize", "StatusNotification", "StartTransaction", "MeterValues", "StopTransaction"
    for version in V16, V201:
        caller.connect(protocols=[version])
        for odd in None, -1, 1e308, "nan", "\ud800", "0001-01-01T00:00:00+23:00", [[]], {"id": []}:
            fields = dict.fromkeys(["timestamp", "status", "idTag", "idToken", "transactionId", "evse"], odd)
            values = [
                dict.fromkeys(["value", key], odd) for key in ("unit", "phase", "unitOfMeasure", "measurand")
            ]
            fields |= {"connectorId": 1, "evseId": 1, "transactionInfo": {"transactionId": odd}}
            fields["meterValue"] = [{"timestamp": odd, "sampledValue": values}, odd]
            for action in *actions, "TransactionEvent":
                assert caller.ask(action, fields)


def test_a_huge_frame_ends_its_connection(box, caller):
    caller.connect()
    caller.send(json.dumps([2, "asked", "DataTransfer", {"data": "x" * server.LARGEST_FRAME}]))
    assert caller.answer() is None
    box.until_fault("other: the charger has hung up")


def test_a_flood_is_made_to_wait(caller, monkeypatch):
    began = time.monotonic()
    caller.connect()
    monkeypatch.setattr(link, "FRAMES_PER_S", 50)
    for _ in range(link.FRAMES_PER_S):
        caller.send('[2,"flood","Heartbeat",{}]')
    assert caller.ask("Heartbeat", {})
    assert time.monotonic() - began > 0.9
    for _ in range(2000):
        caller.send('[2,"flood","Heartbeat",{}]')


def test_the_newest_connection_of_a_charger_wins(box, caller):
    caller.connect()
    first = caller.socket
    caller.connect()
    caller.ask("StatusNotification", {"connectorId": "1", "status": "Preparing"})
    second, caller.socket = caller.socket, first
    while caller.wait(first.receive()).type == aiohttp.WSMsgType.TEXT:
        pass
    caller.socket = second
    assert caller.ask("Heartbeat", {})[0] == 3
    assert not [fault for fault in box.faults() if "hung up" in fault]


def test_connections_that_say_nothing_make_room(box, caller, cleanup):
    silent = [socket.create_connection(("127.0.0.1", box.port), 40) for _ in range(server.MOST_STRANGERS)]
    for each in silent:
        cleanup(each.close)
    for _ in range(3):  # the box has them all by the second
        assert caller.connect() is None
    assert silent[0].recv(1) == b""


def test_a_charger_that_never_calls_is_a_fault_with_the_address(add_charger, run_drivers, monkeypatch):
    monkeypatch.setattr(server, "LOG_IN_S", 0.1)
    monkeypatch.setattr(server, "FIRST_CALL_S", 0)
    charger = add_charger()
    charger.close()
    box = run_drivers(car(charger))
    assert box.until_fault("has not called").endswith(f"ws://127.0.0.1:{charger.port}/CP1")
    with socket.create_connection(("127.0.0.1", charger.port), 40) as silent:
        assert silent.recv(1) == b""


def test_a_port_that_is_in_use_is_a_fault_until_it_is_free(add_charger, run_drivers):
    charger = add_charger()
    with socket.create_server(("127.0.0.1", charger.port)):
        box = run_drivers(car(charger))
        box.until_fault("Address already in use; stop what has that port")
    box.until("car", connected=False)
    assert box.faults() == []


def test_two_devices_on_one_connector_are_a_fault(add_charger, run_drivers):
    charger = add_charger()
    run_drivers(car(charger), car(charger, "twin")).until_fault("each a connector")


def test_tls(add_charger, run_drivers, tmp_path):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "box.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "box.key")
    plain, charger = add_charger(), add_charger(ca=authority.cert_pem.bytes().decode())
    box = run_drivers(car(charger, keys=', cert_file = "box.pem", key_file = "box.key"'))
    wait_for(lambda: listening(charger.port))
    box.until("car", connected=False)
    assert (charger.online, plain.boots) == (True, 0)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('id = "CP1"', "password"),
        ('id = "CP1", password = ""', "password"),
        ('id = "a/b", password = "hush"', "the charger's own id"),
        ('id = "CP1", password = "hush", listen = "9000"', "a host and a port"),
        ('id = "CP1", password = "hush", fallback_a = 5', "fallback_a"),
        ('id = "CP1", password = "hush", key_file = "k"', "needs cert_file"),
        ('id = "CP1", password = "hush", cert_file = "absent"', "cannot be read"),
        ('id = "CP1", password = "hush", cert_file = "home.toml"', "must be a PEM certificate"),
        (f'id = "CP1", password = "{"hush" * 60}"', "password"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, keys, words):
    table = f'[devices.car]\nkind = "ev"\n{RATINGS}\ndriver = {{ type = "ocpp", {keys} }}'
    with pytest.raises(BadInputError, match=words) as error:
        load_config(write_home(tmp_path, "\n" + table), to_run=True)
    assert "hush" not in str(error.value)


def test_the_description_has_the_address_and_no_secret(add_charger, tmp_path):
    charger = add_charger()
    table = car(charger, keys=', cards = ["04A1B2"]').replace("127.0.0.1", "0.0.0.0")
    settings = load_config(write_home(tmp_path, table)).wiring["car"][0].settings
    assert settings.describe() == f"OCPP charger that calls ws://BOX-ADDRESS:{charger.port}/CP1"
    assert PASSWORD not in repr(settings)
    assert "04A1B2" not in repr(settings)


def test_only_a_car_has_a_charger(add_charger, tmp_path):
    with pytest.raises(BadInputError, match='kind = "ev"'):
        load_config(write_home(tmp_path, device("store", "battery", add_charger().driver())))


def meter(caller, connector_id, **values):
    names = {"w": "Power.Active.Import", "wh": "Energy.Active.Import.Register"}
    sampled = [{"measurand": names[name], "value": str(value)} for name, value in values.items()]
    caller.ask("MeterValues", {"connectorId": connector_id, "meterValue": [{"sampledValue": sampled}]})


def test_a_power_is_taken_from_where_it_is_given_and_never_stands_for_ever(box, caller, monkeypatch):
    caller.connect()
    caller.ask("StatusNotification", {"connectorId": 1, "status": "Charging"})
    meter(caller, 0, w=5000)
    wait_for(lambda: caller.ask("Heartbeat", {}) and box.values("other").get("power_w") == 5000)
    meter(caller, 1, w=4000, wh=100)
    meter(caller, 0, w=9000)
    meter(caller, 1, wh=100)
    assert box.values("other")["power_w"] == 4000
    meter(caller, 1, wh=100)
    assert box.values("other")["power_w"] == 0
    with monkeypatch.context() as soon:
        soon.setattr(connector, "POWER_HOLDS_S", 0)
        caller.ask("StatusNotification", {"connectorId": 1, "status": "Charging"})
    assert box.values("other") == {"connected": True}


def test_a_charger_that_answers_no_call_is_a_fault(box, caller, monkeypatch):
    caller.connect()
    with monkeypatch.context() as soon:
        soon.setattr(link, "ANSWER_S", 0.2)
        caller.send('[2,"1","BootNotification",{}]')
        box.until_fault("other: the charger does not answer its limits")
