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
# Left alone, it loads integrations that reach for the network, probes an outside address for its own, and
# listens on every address if anything is amiss. The audit hook stops whatever else would leave loopback.
_LOOPBACK_ONLY = """
import os, sys

def keep_to_loopback(event, args):
    if event == "socket.bind" and sys._getframe(1).f_code.co_name == "create_connection":
        return  # An outgoing socket, whose connect is checked next.
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        host = args[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = args[0]
    else:
        return
    if host not in ("127.0.0.1", "::1", "localhost"):
        print(f"It would leave loopback: {event} {host!r}", file=sys.stderr, flush=True)
        os._exit(1)

sys.addaudithook(keep_to_loopback)

from homeassistant import __main__, bootstrap
from homeassistant.components.network import util

for loaded_unasked in (bootstrap.DEFAULT_INTEGRATIONS, bootstrap.CRITICAL_INTEGRATIONS):
    loaded_unasked.clear()
util.async_get_source_ip = lambda _: "127.0.0.1"
raise SystemExit(__main__.main())
"""


class Server:
    def __init__(self, folder, automations, broker_port=None, devices="home.yaml"):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.folder, self.url = folder, f"http://127.0.0.1:{port}"
        shutil.copytree(BLUEPRINTS, folder / "blueprints/automation/flexops")
        shutil.copytree(Path(__file__).with_name("custom_components"), folder / "custom_components")
        entities = Path(__file__).with_name(devices).read_text()
        (folder / "configuration.yaml").write_text(f"{entities}automation: {json.dumps(automations)}\n")
        self._serve_at(port)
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
        try:
            self.token = self.token or soon(self._log_in, 120)
            soon(self._is_running, 120)
        except BaseException:
            self.kill()
            raise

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
        self._require_process()
        with suppress(requests.RequestException):
            return self._ask("get", "config").json()["state"] == "RUNNING"

    def _require_process(self):
        assert self._process.poll() is None, (self.folder / "output.log").read_text()

    def _log_in(self):
        self._require_process()
        client = {"client_id": f"{self.url}/"}
        with suppress(requests.RequestException):
            start = client | {"redirect_uri": f"{self.url}/", "handler": ["homeassistant", None]}
            flow = requests.post(f"{self.url}/auth/login_flow", json=start).json()["flow_id"]
            user = client | {"username": "owner", "password": "secret"}
            code = requests.post(f"{self.url}/auth/login_flow/{flow}", json=user).json()["result"]
            grant = client | {"grant_type": "authorization_code", "code": code}
            return requests.post(f"{self.url}/auth/token", data=grant).json()["access_token"]

    def _serve_at(self, port):
        """In its store, since `http:` in YAML is only tried for five minutes."""
        stable = {
            "server_host": ["127.0.0.1"],
            "server_port": port,
            "cors_allowed_origins": [],
            "login_attempts_threshold": 5,
            "ip_ban_enabled": True,
            "ssl_peer_certificate_remote": False,
            "ssl_profile": "modern_v4",
            "use_x_frame_options": True,
            "created_at": "2026-12-01T00:00:00+00:00",
            "error": None,
            "error_message": None,
        }
        data = {"stable": stable, "pending": None, "yaml_migration_done": True}
        self._store("http", data, version=3, minor_version=2)

    def _add_broker(self, port):
        """As the MQTT integration's dialogue would."""
        data = {"broker": "127.0.0.1", "port": port, "discovery": False}
        entry = {"entry_id": "1", "version": 1, "domain": "mqtt", "title": "", "source": "user", "data": data}
        self._store("core.config_entries", {"entries": [entry]}, version=1)

    def _store(self, key, data, **versions):
        (self.folder / ".storage").mkdir(exist_ok=True)
        (self.folder / ".storage" / key).write_text(json.dumps({"key": key, "data": data, **versions}))
