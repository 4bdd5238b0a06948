"""Time triggered hourly runs of the four-homes example under `flexops up`, task by task.

python -m benchmarks.hourly_run [--runs 5]
"""

import argparse
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import requests

T = TypeVar("T")

FLEXOPS = [sys.executable, "-m", "flexops"]
DAG = "/api/v2/dags/real_time.homes"


def eventually(probe: Callable[[], T | None]) -> T:
    give_up = time.monotonic() + 300
    while not (found := probe()):
        if time.monotonic() > give_up:
            sys.exit("Airflow did not get there in five minutes.")
        time.sleep(1)
    return found


class Airflow:
    def __init__(self, url: str, user: str, password: str) -> None:
        self._url, self._token = url, ""
        self._token = self.ask("/auth/token", {"username": user, "password": password})["access_token"]

    def ask(self, path: str, body: dict[str, Any] | None = None, method: str = "POST") -> Any:
        headers = {"Authorization": f"Bearer {self._token}"}
        return requests.request(
            method if body else "GET", self._url + path, json=body, headers=headers
        ).json()

    def timed_run(self, name: str) -> float:
        """From the trigger to the run's end, which is printed with each task's start and end."""
        began = datetime.now(UTC)
        self.ask(f"{DAG}/dagRuns", {"dag_run_id": name, "logical_date": None})
        ended = eventually(lambda: self.ask(f"{DAG}/dagRuns/{name}")["end_date"])

        def since(stamp: str) -> float:
            return (datetime.fromisoformat(stamp) - began).total_seconds()

        tasks = self.ask(f"{DAG}/dagRuns/{name}/taskInstances?order_by=start_date")["task_instances"]
        spans = (f"{t['task_id']} {since(t['start_date']):.1f}-{since(t['end_date']):.1f}" for t in tasks)
        print(
            f"{since(ended):.1f} s, {self.ask(f'{DAG}/dagRuns/{name}')['state']}: {', '.join(spans)}",
            flush=True,
        )
        return since(ended)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with TemporaryDirectory() as root, (screen := Path(root, "up.txt")).open("w") as log:
        subprocess.run([*FLEXOPS, "init", "homes"], cwd=root, check=True, stdout=log)
        paused = os.environ | {"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "True"}
        up = subprocess.Popen(
            [*FLEXOPS, "up", "homes", "--port", str(port)], cwd=root, env=paused, stdout=log
        )
        try:
            login = eventually(lambda: re.search(r"Login +(\S+) / (\S+)", screen.read_text()))
            airflow = Airflow(f"http://127.0.0.1:{port}", login[1], login[2])
            eventually(lambda: airflow.ask(DAG, {"is_paused": False}, "PATCH").get("dag_id"))
            # The scheduled run comes before the first, which is therefore not counted.
            seconds = [airflow.timed_run(f"timed-{number}") for number in range(runs + 1)][1:]
            print(f"Median: {median(seconds):.1f} s")
        finally:
            up.terminate()
            up.wait(90)


if __name__ == "__main__":
    main()
