"""Airflow and the sandbox BSP on one machine, on loopback."""

import json
import os
import re
import socket
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TextIO

from flexops.airflow.settings import ALERT
from flexops.airflow.sites import dag_id, owner_of
from flexops.core.errors import FlexopsError, InputError
from flexops.core.retrying import wait_until
from flexops.deploy.components import COMPONENTS, prepare_database
from flexops.deploy.controllers import controlling
from flexops.deploy.home import LOOPBACK, Home
from flexops.deploy.inbox import listening, trigger
from flexops.deploy.processes import Processes, supervised
from flexops.ledger.upgrade import upgrade
from flexops.market.connect import REHEARSAL_SANDBOX_VARIABLE
from flexops.market.sandbox import Sandbox, serve
from flexops.net.http import RequestFailed, Response, request
from flexops.pipeline.replayed_market import sandbox_rules
from flexops.site.schema import Site
from flexops.store.address import state_folder
from flexops.store.parquet import Store

START_SECONDS = 300
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Deployment:
    url: str
    sandbox: Sandbox
    processes: Processes
    triggerer_log: TextIO
    inbox: list[str]
    """Where UFTP messages and Nordic activations are received."""

    def alerts(self) -> Iterator[str]:
        """Each deadline alert as it fires, until interrupted. Raises when a component dies."""
        while True:
            self.processes.check()
            # Housekeeping empties a log that has grown large.
            if os.fstat(self.triggerer_log.fileno()).st_size < self.triggerer_log.tell():
                self.triggerer_log.seek(0)
            yield from re.findall(rf"{ALERT}: [^\[\n]*", self.triggerer_log.read())
            time.sleep(_POLL_SECONDS)


@contextmanager
def launch(home: Home, sites: Path, out: str | Path, port: int, inbox_port: int = 0) -> Iterator[Deployment]:
    """Every component, started and healthy. The caller holds the home."""
    _require_free(port)
    upgrade(Store(out))
    with (
        sandbox_for(sites, home.folder / "sandbox.db", runs_state=state_folder(out)) as sandbox,
        sandbox_for(
            sites, home.folder / "rehearsals.db", sandbox.token, runs_state=state_folder(out)
        ) as for_rehearsals,
    ):
        task_port = _free_port()
        url, task_url = f"http://{LOOPBACK}:{port}", f"http://{LOOPBACK}:{task_port}/execution/"
        addresses = {
            "AIRFLOW__API__PORT": str(port),
            "AIRFLOW__API__BASE_URL": url,
            "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": task_url,
            REHEARSAL_SANDBOX_VARIABLE: for_rehearsals.url,
        }
        home.configure(sites, out, sandbox.environment | addresses)
        start = partial(trigger, environment=home.environment())
        with (
            home.log("triggerer").open("a+", errors="replace") as triggerer_log,
            supervised(home, home.environment()) as processes,
            listening(sites, out, LOOPBACK, inbox_port, start) as inbox,
        ):
            prepare_database(processes)
            for name, command in _components(task_port).items():
                processes.start(name, command)
            _await_health(url, task_url, processes, home)
            with controlling(sites, out, home.environment(), home.log("control")):
                yield Deployment(url, sandbox, processes, triggerer_log, inbox)


def sandbox_for(
    sites: Path,
    state: Path | None = None,
    token: str | None = None,
    host: str = LOOPBACK,
    port: int = 0,
    runs_state: Path | None = None,
) -> AbstractContextManager[Sandbox]:
    """A sandbox that keeps to each site's gate and simulates its market, as its file has them at the time."""

    def find(name: str) -> Site | None:
        return owner_of(sites, dag_id("day_ahead", name))

    return serve(
        host=host,
        port=port,
        state=state,
        token=token,
        gate_of=lambda name: one.schedule.gate if (one := find(name)) else None,
        rules_of=sandbox_rules(lambda name: one.folder if (one := find(name)) else None, runs_state),
    )


def _components(task_port: int) -> dict[str, list[str]]:
    api_server = COMPONENTS["api-server"]
    return {
        "api-server": [*api_server, "--apps", "core"],
        # In one server, a trigger and a task's request can deadlock on SQLite until both fail.
        "task-api-server": [*api_server, "--apps", "execution", "--port", str(task_port)],
        **{name: COMPONENTS[name] for name in ("dag-processor", "triggerer", "scheduler")},
    }


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def _require_free(port: int) -> None:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(f"Port {port} cannot be used: {cause}. Choose another with --port.") from None


def _await_health(url: str, task_url: str, processes: Processes, home: Home) -> None:
    def ask(address: str) -> Response:
        return request(address, deadline=time.monotonic() + 5, max_bytes=10**6)

    def is_healthy() -> bool:
        processes.check()
        with suppress(RequestFailed, ValueError):
            if ask(f"{task_url}health").status == 200:
                health = json.loads(ask(f"{url}/api/v2/monitor/health").body)
                parts = ("metadatabase", "scheduler", "triggerer", "dag_processor")
                return all(health.get(part, {}).get("status") == "healthy" for part in parts)
        return False

    if not wait_until(is_healthy, time.monotonic() + START_SECONDS, _POLL_SECONDS):
        logs = home.folder / "logs"
        raise FlexopsError(f"Airflow did not start in {START_SECONDS} s. Its logs are in {logs}.")
