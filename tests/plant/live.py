"""A linked site on a shifted clock, with the real sandbox, and its controller as a process of its own."""

import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import requests
import time_machine

from flexops.deploy.launcher import sandbox_for
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import LiveRuns
from flexops.plant.status import load_status
from flexops.site.file import load_site

_SHIFTED = """
import sys, time, time_machine
from flexops.cli import main
clock = time_machine.travel(0).start()
clock.move_to(time_machine.escape_hatch.time.time() + float(sys.argv[1]))
time.time()  # It ticks from the first call.
main(sys.argv[2:])
"""


def soon(holds, seconds=120):
    """The first true answer."""
    give_up = time.monotonic() + seconds
    while not (answer := holds()):
        assert time.monotonic() < give_up, f"not within {seconds} s"
        time.sleep(0.05)
    return answer


class LiveSite:
    def __init__(self, folder, out, sandbox, shift):
        self.folder, self.out, self.sandbox, self._shift = folder, out, sandbox, shift
        self.site, self.log, self.process = load_site(folder), folder / "control.log", None

    def start(self, out=None):
        command = ["control", self.folder, "--out", out or self.out, "--verbose"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _SHIFTED, str(self._shift), *command], stderr=log, cwd=self.folder
            )

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def status(self):
        return load_status(self.out, self.site.name)

    def device(self, *owner):
        return next(one for one in self.status.devices if one.owner == owner)

    def is_reading(self):
        return (status := self.status) and status.is_written and all(one.values for one in status.devices)

    def run_hour(self):
        """As the `real_time` DAG does."""
        run = LiveRuns(load_site(self.folder), self.out).hourly(datetime.now(UTC))
        for step in (steps.listen, steps.observe, steps.reschedule, steps.bid):
            step(run)
        return run

    def activate(self, start, kw):
        """Up, for an hour."""
        order = {"product": "reserve", "direction": "up", "energy_kwh": kw, "price_eur_per_kwh": 0.3}
        requests.post(
            f"{self.sandbox.url}/v1/sandbox/activations",
            params={"site": self.site.name, "day": start.astimezone(self.site.zone).date()},
            json=order | {"start": start.isoformat(), "end": (start + timedelta(hours=1)).isoformat()},
            headers={"Authorization": f"Bearer {self.sandbox.token}"},
        ).raise_for_status()


@contextmanager
def live_site(folder, out, now, monkeypatch):
    with time_machine.travel(now.timestamp()), sandbox_for(folder) as sandbox:
        for name, value in sandbox.environment.items():
            monkeypatch.setenv(name, value)
        monkeypatch.delenv("AIRFLOW_HOME", raising=False)
        shift = time.time() - time_machine.escape_hatch.time.time()
        live = LiveSite(folder, out, sandbox, shift)
        try:
            yield live
        finally:
            if live.process:
                live.kill()
            print(live.log.read_text() if live.log.exists() else "")
