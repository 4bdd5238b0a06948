"""A real Home Assistant on loopback, whose helpers and templates stand for one home's devices."""

import json
import os
import shutil
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import requests

from tests.plant.live import soon

BLUEPRINTS = Path(__file__).parents[2] / "docs/how-to/blueprints"
# Left alone, it loads integrations that reach for the network, and probes an outside address for its own.
_LOOPBACK_ONLY = """
from homeassistant import __main__, bootstrap
from homeassistant.components.network import util

for loaded_unasked in (bootstrap.DEFAULT_INTEGRATIONS, bootstrap.CRITICAL_INTEGRATIONS):
    loaded_unasked.clear()
util.async_get_source_ip = lambda _: "127.0.0.1"
raise SystemExit(__main__.main())
"""


class Server:
    def __init__(self, folder, automations, broker_port=None):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.folder, self.url = folder, f"http://127.0.0.1:{port}"
        shutil.copytree(BLUEPRINTS, folder / "blueprints/automation/flexops")
        devices = Path(__file__).with_name("home.yaml").read_text()
        served = f"http: {{server_host: 127.0.0.1, server_port: {port}}}\n"
        (folder / "configuration.yaml").write_text(
            f"{devices}{served}automation: {json.dumps(automations)}\n"
        )
        if broker_port:
            self._add_broker(broker_port)
        self._command = [os.environ["FLEXOPS_TEST_HOME_ASSISTANT"], "-c", _LOOPBACK_ONLY]
        subprocess.run(
            [*self._command, "--script", "auth", "-c", folder, "add", "owner", "secret"], check=True
        )
        self.token = None
        self.start()

    def start(self):
        with (self.folder / "output.log").open("a") as log:
            self._process = subprocess.Popen([*self._command, "-c", self.folder, "--skip-pip"], stderr=log)
        self.token = self.token or soon(self._log_in, 120)
        soon(self._is_running, 120)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def kill(self):
        self._process.kill()
        self._process.wait()

    def entity(self, entity):
        return self._ask("get", f"states/{entity}").json()

    def state(self, entity):
        return self.entity(entity).get("state")

    def call(self, service, entity, **fields):
        path = f"services/{entity.partition('.')[0]}/{service}"
        self._ask("post", path, json={"entity_id": entity, **fields}).raise_for_status()

    def _ask(self, method, path, **more):
        headers = {"Authorization": f"Bearer {self.token}"}
        return requests.request(method, f"{self.url}/api/{path}", headers=headers, timeout=10, **more)

    def _is_running(self):
        with suppress(requests.RequestException):
            return self._ask("get", "config").json()["state"] == "RUNNING"

    def _log_in(self):
        client = {"client_id": f"{self.url}/"}
        with suppress(requests.RequestException):
            start = client | {"redirect_uri": f"{self.url}/", "handler": ["homeassistant", None]}
            flow = requests.post(f"{self.url}/auth/login_flow", json=start).json()["flow_id"]
            user = client | {"username": "owner", "password": "secret"}
            code = requests.post(f"{self.url}/auth/login_flow/{flow}", json=user).json()["result"]
            grant = client | {"grant_type": "authorization_code", "code": code}
            return requests.post(f"{self.url}/auth/token", data=grant).json()["access_token"]

    def _add_broker(self, port):
        """As the MQTT integration's dialogue would."""
        data = {"broker": "127.0.0.1", "port": port, "discovery": False}
        entry = {"entry_id": "1", "version": 1, "domain": "mqtt", "title": "", "source": "user", "data": data}
        stored = {"version": 1, "key": "core.config_entries", "data": {"entries": [entry]}}
        (self.folder / ".storage").mkdir()
        (self.folder / ".storage/core.config_entries").write_text(json.dumps(stored))
