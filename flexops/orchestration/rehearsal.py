"""One run of a site's real DAG, with no scheduler: what the demo does.

Airflow runs in a child process, `python -m` of this module, since importing it takes over the logging.
"""

import json
import logging
import os
import sys
from collections.abc import Iterator
from datetime import date
from pathlib import Path

from flexops.bundle import bundled
from flexops.errors import FlexopsError
from flexops.orchestration.home import AIRFLOW, Home
from flexops.orchestration.launcher import sandbox_for
from flexops.orchestration.processes import supervised


def rehearse(home: Home, sites: Path, out: Path, dag_id: str, day: date) -> Iterator[tuple[str, str]]:
    """Run the DAG against a new sandbox, giving each task's name and what it decided as it happens."""
    # Someone's own Airflow settings could point a rehearsal at their production database.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
    with sandbox_for(sites) as sandbox:
        home.configure(sites, out, sandbox.environment)
        with supervised(home, home.environment(inherited)) as processes:
            processes.run("airflow", [*AIRFLOW, "db", "migrate"])
            reading, writing = os.pipe()
            command = [sys.executable, "-m", __name__, dag_id, day.isoformat(), str(writing)]
            processes.start("airflow", command, pass_fds=[writing])
            os.close(writing)
            with os.fdopen(reading) as progress:
                yield from (tuple(json.loads(line)) for line in progress)
            if processes.wait("airflow"):
                raise FlexopsError(f"The run of {dag_id} failed. Airflow's log is {home.log('airflow')}.")


def _run(dag_id: str, day: str, progress: int) -> bool:
    from airflow.dag_processing.dagbag import DagBag
    from airflow.sdk import get_current_context

    from flexops.orchestration.steps import log

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            line = json.dumps([get_current_context()["ti"].task_id, record.getMessage()])
            os.write(progress, f"{line}\n".encode())

    dag = DagBag(bundled("dags")).dags[dag_id]
    # dag.test() cannot serialise a deadline, and a rehearsal has none anyway.
    dag.deadline = None
    log.addHandler(Relay())
    return bool(dag.test(run_conf={"day": day, "rehearse": True}).state == "success")


if __name__ == "__main__":
    sys.exit(0 if _run(sys.argv[1], sys.argv[2], int(sys.argv[3])) else 1)
