"""One service of a Celery stack: `python -m flexops.deploy.stack SERVICE`, the image's entry point.

SERVICE is `init`, `sandbox HOST PORT REHEARSAL_PORT`, `controllers`, or one of Airflow's components. Anything
else is run as a command that sees the stack's Airflow. Addresses and secrets come from the environment:
docker/compose.yaml.
"""

import os
import signal
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from flexops.airflow.settings import out_of, sites_folder
from flexops.core.errors import FlexopsError, InputError
from flexops.deploy.components import COMPONENTS, prepare_database
from flexops.deploy.home import Home
from flexops.deploy.processes import supervised

_SHARED_KEYS = ("AIRFLOW__API_AUTH__JWT_SECRET", "AIRFLOW__API__SECRET_KEY", "AIRFLOW__CORE__FERNET_KEY")


def run(service: str, *arguments: str) -> None:
    home = Home(Path(_required("AIRFLOW_HOME")).resolve())
    environment = os.environ | home.paths
    if service == "sandbox":
        _serve_sandboxes(home, *arguments)
    elif service == "controllers":
        _control_sites(environment)
    elif service == "init":
        # Every other service waits for this one, so what is missing stops the start and not the first run.
        for name in _SHARED_KEYS:
            _required(name)
        sites_folder()
        _upgrade_store(out_of())
        home.folder.mkdir(parents=True, exist_ok=True)
        with supervised(home, environment) as processes:
            prepare_database(processes)
    else:
        if service == "api-server":
            home.set_password(_required("FLEXOPS_ADMIN_PASSWORD"))
        command = [*COMPONENTS.get(service, [service]), *arguments]
        try:
            os.execvpe(command[0], command, environment)
        except OSError as error:
            services = ", ".join(["init", "sandbox", "controllers", *COMPONENTS])
            raise InputError(f"{service}: {error.strerror}. Name a command, or one of {services}.") from None


def _upgrade_store(out: str) -> None:
    from flexops.ledger.upgrade import upgrade
    from flexops.store.parquet import Store

    upgrade(Store(out))


def _serve_sandboxes(home: Home, host: str, port: str, rehearsal_port: str) -> None:
    from flexops.deploy.launcher import sandbox_for

    sites, token = sites_folder(), _required("FLEXOPS_SANDBOX_TOKEN")
    with (
        suppress(KeyboardInterrupt),
        sandbox_for(sites, home.folder / "sandbox.db", token, host, int(port)),
        sandbox_for(sites, home.folder / "rehearsals.db", token, host, int(rehearsal_port)),
    ):
        # Polars's signal handler makes an endless wait deaf to Ctrl+C.
        while True:
            time.sleep(0.5)


def _control_sites(environment: Mapping[str, str]) -> None:
    from flexops.deploy.controllers import controlling

    sites, out = sites_folder(), out_of()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), controlling(sites, out, environment):
        while True:
            time.sleep(0.5)


def _required(name: str) -> str:
    if not (value := os.environ.get(name, "").strip()):
        raise InputError(f"{name} is not set. Set it in the environment, as docker/compose.yaml does.")
    return value


def main() -> None:
    try:
        run(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
    except FlexopsError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
