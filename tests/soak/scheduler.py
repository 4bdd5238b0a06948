"""Airflow's part for one site, on a clock that skips the waiting: its timetable, its retries, and kills."""

import json
import random
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from threading import Timer

import time_machine

from flexops.airflow import retries
from flexops.core.orders import ACTIVATION_NOTICE
from flexops.market.json_api import JsonClient
from flexops.pipeline.day_ahead.order import DAY_AHEAD
from flexops.site.file import load_site
from tests.soak.sites import QUARTER, write
from tests.soak.world import DAY, World, outages

TASKS = {
    "day_ahead": (*DAY_AHEAD, "report"),
    "real_time": ("listen", "observe", "reschedule", "publish", "bid"),
    "settlement": ("close_day", "settle", "report"),
}
_KILLED = {"error": "killed"}
_KILL_CHANCE = {"day_ahead": 0.04, "real_time": 0.002, "settlement": 0.08}


class Scheduler:
    def __init__(self, root, name, days, sandbox_url, token, seed):
        self.rng, self.world = random.Random(f"{seed} {name}"), World(sandbox_url, f"{seed} {name} line")
        self.site = load_site(write(root / "sites" / name, name, self.world.url))
        self.days, self.out, self.counts, self.failures = days, root / "out", self.world.counts, []
        self.world.outages = outages(self.rng, self.site, days)
        self.world.kill_worker = lambda: self.worker.kill()
        self.bsp = JsonClient(sandbox_url, token, sandbox_time=lambda: datetime.now(UTC))
        self.worker, self.heard = None, set()

    def play(self):
        """Each job keeps its own time, as Airflow runs them side by side. The last mornings only settle."""
        site, days = self.site, self.days
        due = [(site.planning_time(day), "day_ahead", day) for day in days]
        due += [(site.settling_time(day), "settlement", day) for day in days]
        due += [
            (site.settling_time(days[-1] + later * DAY), "late data", days[-1] + later * DAY)
            for later in (1, 2)
        ]
        for day in days:
            for start in site.quarters(day).starts:
                due.append(
                    (start, "real_time", day)
                    if not start.minute
                    else (start - ACTIVATION_NOTICE, "orders", day)
                )
        for at, job, day in sorted(due):
            with time_machine.travel(at + timedelta(seconds=2)) as clock:
                if job != "orders":
                    self.run(job, day, clock)
                elif self.has_new_order(day):
                    self.counts["runs that an activation triggered"] += 1
                    self.run("real_time", day, clock)
        self.worker.stdin.close()
        self.worker.wait()

    def has_new_order(self, day):
        if not self.site.reserve or self.world.since("bsp down"):
            return False
        before, self.heard = self.heard, set(self.bsp.orders(self.site.name, day, 60).activations)
        return any(order.start > datetime.now(UTC) for order in self.heard - before)

    def run(self, job, day, clock):
        tasks, job = TASKS.get(job, ()), "settlement" if job == "late data" else job
        self.counts[f"{job} runs"] += 1
        asked = {"job": job, "day": str(day), "key": None}
        for task in ("start", *tasks):
            answer = self.attempt(asked | {"task": task}, clock)
            asked["key"] = answer.get("key", asked["key"])
            if "error" in answer:
                self.failures.append(answer | {"task": task, "at": datetime.now(UTC).isoformat()})
                # The site gets a schedule even if it could not listen, and a reserve even if no curves left.
                if task not in ("listen", "submit"):
                    return

    def attempt(self, asked, clock):
        site, policy = self.site, retries.HOURLY if asked["job"] == "real_time" else retries.DAILY
        gate = None
        if asked["task"] == "bid":
            next_hour = datetime.fromisoformat(asked["key"]["at"]).replace(minute=0) + 4 * QUARTER
            policy, gate = retries.for_bids(site), site.bid_gate(site.bid_starts(next_hour)[-1])
        elif asked["task"].startswith("submit"):
            policy, gate = retries.for_offers(site), site.gate(datetime.fromisoformat(asked["day"]).date())
        answer = self.ask(asked)
        for tried in range(1, policy.at_most + 1):
            is_over = answer.get("is_unreachable") and gate and datetime.now(UTC) >= gate
            is_over = is_over or (answer != _KILLED and policy.is_error_final(tried, policy.at_most))
            if "error" not in answer or answer.get("is_final") or is_over:
                break
            self.counts["retries"] += 1
            clock.shift(policy.pause)
            answer = self.ask(asked)
        return answer

    def ask(self, asked):
        if self.worker is None or self.worker.poll() is not None:
            command = [sys.executable, "-m", "tests.soak.worker", self.site.folder, self.out]
            pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            self.worker = subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes)
            self.worker.stdout.readline()
        doom = Timer(self.rng.expovariate(20), self.worker.kill)
        if self.rng.random() < _KILL_CHANCE[asked["job"]]:
            doom.start()
        print(json.dumps(asked | {"now": datetime.now(UTC).isoformat()}), file=self.worker.stdin, flush=True)
        line = self.worker.stdout.readline()
        doom.cancel()
        if doom.ident:
            doom.join()
            # Its kill may have come just after the answer.
            self.worker.kill()
        if doom.ident or not line:
            self.worker.wait()
        if line:
            return json.loads(line)
        assert self.worker.returncode == -signal.SIGKILL, f"The worker crashed in {asked}"
        self.counts["workers killed within a task"] += 1
        return _KILLED


def play(*settings):
    """Give the site, its outages, its counts and the tasks that failed for good."""
    (scheduler := Scheduler(*settings)).play()
    return scheduler.site, scheduler.world.outages, scheduler.counts, scheduler.failures
