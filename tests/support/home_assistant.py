"""A real Home Assistant, with a thermostat and some helpers that a test can set and read."""

import asyncio
import json
import os
import subprocess
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import Request

import aiohttp
import pytest

from tests.support.processes import PATIENCE_S, fetch, free_port, wait_for

PROGRAM = Path(os.environ.get("HASS") or Path(__file__).parents[2] / ".venv/home-assistant/bin/hass")
START_S = 240
THERMOSTAT, HEATER, ROOM = "climate.living", "input_boolean.heater", "sensor.room"
CONFIGURATION = {
    "homeassistant": {"unit_system": "metric", "time_zone": "Europe/Amsterdam", "country": "NL"},
    "input_boolean": {"heater": {}, "plug": {}},
    "input_number": {
        "battery_power": {"min": -5, "max": 5, "step": 0.1, "unit_of_measurement": "kW"},
        "charger_current": {"min": 6, "max": 16, "step": 1, "unit_of_measurement": "A"},
    },
    "input_select": {
        "battery_mode": {"options": ["Self use", "Feed in first", "Backup", "Force charge", "Manual"]},
        "sg_ready": {"options": ["Blocked", "Normal", "Recommended", "Forced"]},
    },
    "climate": {
        "platform": "generic_thermostat",
        "name": "Living",
        "heater": HEATER,
        "target_sensor": ROOM,
        "initial_hvac_mode": "heat",
        "target_temp": 21,
        "target_temp_step": 0.5,
        "min_temp": 7,
        "max_temp": 28,
    },
}


class HomeAssistant:
    """`climate.living` switches `input_boolean.heater` by `sensor.room`. All start at 21 °C."""

    def __init__(self, folder):
        links = json.loads(subprocess.check_output(["ip", "-json", "link", "show", "up"]))
        alone = [link["ifname"] for link in links] == ["lo"]
        assert alone, "Home Assistant must not reach a network; run make test-home-assistant"
        assert PROGRAM.exists(), "Home Assistant is not installed; run make test-home-assistant"
        self.folder, port = folder, free_port()
        self.url, self.token = f"http://127.0.0.1:{port}", ""
        http = {"server_host": "127.0.0.1", "server_port": port}
        (folder / "configuration.yaml").write_text(json.dumps(CONFIGURATION | {"http": http}))
        self._launch()
        try:
            self._until_answered("onboarding")
            self._onboard()
            self._until_running()
        except BaseException:
            self.kill()
            raise

    def start(self):
        self._launch()
        self._until_running()

    def stop(self):
        self.process.terminate()
        self.process.wait(START_S)

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return (self.folder / "output.log").read_text()

    def driver(self, keys=f'entity = "{THERMOSTAT}"'):
        """A device's `driver`, in TOML."""
        return f'{{ type = "home_assistant", url = "{self.url}", token = "{self.token}", {keys} }}'

    def set_room(self, celsius):
        self.set(ROOM, celsius, unit_of_measurement="°C", device_class="temperature")

    def set_setpoint(self, degrees):
        self.call(THERMOSTAT, "set_temperature", temperature=degrees)

    @property
    def setpoint(self):
        return self.attributes(THERMOSTAT)["temperature"]

    @property
    def heating(self):
        return self.state(HEATER) == "on"

    def entities(self):
        return {entity["entity_id"]: entity for entity in self.api("states")}

    def state(self, entity):
        """None if there is no such entity."""
        return self.entities().get(entity, {}).get("state")

    def attributes(self, entity):
        return self.api(f"states/{entity}")["attributes"]

    def until(self, entity, state):
        try:
            wait_for(lambda: self.state(entity) == state)
        except AssertionError:
            pytest.fail(f"{entity} is {self.state(entity)} and not {state}")

    def set(self, entity, state, **attributes):
        """Makes up an entity with nothing behind it, or overwrites what a real one shows."""
        self.api(f"states/{entity}", {"state": str(state), "attributes": attributes})

    def remove(self, entity):
        self.api(f"states/{entity}", method="DELETE")

    def call(self, entity, service, **data):
        self.api(f"services/{entity.partition('.')[0]}/{service}", {"entity_id": entity, **data})

    def join(self, broker):
        """Sets up its MQTT integration."""
        flow = self.api("config/config_entries/flow", {"handler": "mqtt"})
        given = {"broker": "127.0.0.1", "port": broker.port}
        if any(field["name"] == "other_settings" for field in flow["data_schema"]):  # in later versions
            given["other_settings"] = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
        done = self.api(f"config/config_entries/flow/{flow['flow_id']}", given)
        assert done["type"] == "create_entry", done

    def token_of_a_plain_user(self):
        """One who is no administrator."""
        login, client = {"username": "plain", "password": "plain"}, {"client_id": self.url}
        user = self.ask("config/auth/create", name="Plain", group_ids=["system-users"])["user"]
        self.ask("config/auth_provider/homeassistant/create", user_id=user["id"], **login)

        def post(path, body):
            with fetch(Request(f"{self.url}/auth/{path}", json.dumps(client | body).encode())) as reply:
                return json.load(reply)

        flow = post("login_flow", {"handler": ["homeassistant", None], "redirect_uri": self.url})
        return self._token_for(post(f"login_flow/{flow['flow_id']}", login)["result"])

    def api(self, path, body=None, method=None):
        data = None if body is None else json.dumps(body).encode()
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        with fetch(Request(f"{self.url}/api/{path}", data, headers, method=method)) as reply:
            return json.load(reply)

    def ask(self, what, **fields):
        """For what only the WebSocket API can do."""

        async def asked():
            async with (
                asyncio.timeout(PATIENCE_S),
                aiohttp.ClientSession() as session,
                session.ws_connect(f"{self.url}/api/websocket") as socket,
            ):
                for message in (
                    {"type": "auth", "access_token": self.token},
                    {"id": 1, "type": what, **fields},
                ):
                    await socket.receive_json()
                    await socket.send_json(message)
                return await socket.receive_json()

        answer = asyncio.run(asked())
        assert answer["success"], answer
        return answer["result"]

    def _launch(self):
        with (self.folder / "output.log").open("a") as log:
            command = [PROGRAM, "--config", self.folder, "--skip-pip"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def _until_answered(self, path, condition=bool):
        def answered():
            assert self.process.poll() is None, self.log
            with suppress(OSError):
                return condition(self.api(path))

        wait_for(answered, "Home Assistant", START_S)

    def _until_running(self):
        self._until_answered("config", lambda config: config["state"] == "RUNNING")
        self.set_room(21)

    def _onboard(self):
        owner = {"name": "Test", "username": "test", "password": "test", "language": "en"}
        self.token = self._token_for(
            self.api("onboarding/users", {"client_id": self.url} | owner)["auth_code"]
        )
        self.token = self.ask("auth/long_lived_access_token", client_name="OSB", lifespan=365)

    def _token_for(self, code):
        form = urlencode({"client_id": self.url, "grant_type": "authorization_code", "code": code})
        with fetch(Request(f"{self.url}/auth/token", form.encode())) as reply:
            return json.load(reply)["access_token"]
