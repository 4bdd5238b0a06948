"""How each of Airflow's components is started and its database made ready, on one machine or on many."""

import sys

from flexops.deploy import scheduler
from flexops.deploy.home import AIRFLOW
from flexops.deploy.processes import Processes

_PRELOADED = (sys.executable, "-m", scheduler.__name__)
COMPONENTS = {
    "api-server": [*AIRFLOW, "api-server"],
    "dag-processor": [*AIRFLOW, "dag-processor"],
    "triggerer": [*AIRFLOW, "triggerer", "--skip-serve-logs"],
    "scheduler": [*_PRELOADED, "scheduler", "--skip-serve-logs"],
    "worker": [*_PRELOADED, "celery", "worker", "--skip-serve-logs"],
}
"""Log servers would listen on every interface, so the UI reads the logs from their folder."""


def prepare_database(processes: Processes) -> None:
    processes.run("database", [*AIRFLOW, "db", "migrate"])
    processes.run("database", [sys.executable, "-m", "flexops.deploy.database"])
