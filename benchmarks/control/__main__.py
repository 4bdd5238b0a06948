"""Time `flexops control` on simulated homes over Mosquitto, each with a meter, PV, a battery and a car.

It plans the hour, adds an activation to the sandbox, and measures the controller's process alone.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from benchmarks.control.broker import Broker
from benchmarks.control.homes import Homes
from flexops.core.time import HOUR, quarter_of
from flexops.deploy.launcher import sandbox_for
from flexops.market.sandbox import Sandbox
from flexops.net.http import request
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import LiveRuns
from flexops.plant.status import controller_folder, load_status
from flexops.site.file import load_site
from flexops.site.schema import Site

_ORDER_KW_A_HOME = 2
_REPORT_SECONDS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=250)
    parser.add_argument("--minutes", type=float, default=5)
    given = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        stack.callback((broker := Broker(folder)).kill)
        site, out = _site(folder, given.homes, broker.port), folder / "out"
        sandbox, homes = stack.enter_context(sandbox_for(folder)), Homes(site)
        os.environ.update(sandbox.environment)
        os.environ.pop("AIRFLOW_HOME", None)
        stack.enter_context(homes.running(_REPORT_SECONDS))
        command = [sys.executable, "-m", "flexops", "control", str(folder), "--out", str(out)]
        controller = psutil.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
        stack.callback(controller.wait)
        stack.callback(controller.terminate)

        _wait(
            lambda: (s := load_status(out, site.name)) and s.is_written and all(d.values for d in s.devices)
        )
        run = LiveRuns(site, out).hourly(datetime.now(UTC))
        for step in (steps.observe, steps.reschedule, steps.bid):
            step(run)
        _wait(lambda: all(one.command for (_, name), one in homes.devices.items() if name == "battery"))
        order_kw = _ORDER_KW_A_HOME * given.homes
        base_kw = run.rows("outlook").filter(start=quarter_of(datetime.now(UTC)))["activation_base_kw"].item()
        _wait(lambda: abs(homes.net_kw - base_kw) < 0.1 * order_kw)
        began, before = time.monotonic(), sum(controller.cpu_times()[:2])
        _activate(sandbox, site, order_kw)
        _wait(lambda: homes.net_kw < base_kw - 0.95 * order_kw)
        print(f"An activation of {order_kw} kW reached the meters in {time.monotonic() - began:.0f} s.")

        peak = 0
        while time.monotonic() - began < 60 * given.minutes:
            time.sleep(1)
            peak = max(peak, controller.memory_info().rss)
        share = (sum(controller.cpu_times()[:2]) - before) / (time.monotonic() - began)
        status = load_status(out, site.name)
        assert status
        size = (controller_folder(out, site.name) / "status.json").stat().st_size
        faults = sum(one.condition.is_fault for one in status.devices)
        print(f"The controller took {share:.1%} of one core, and {peak / 1e6:.0f} MB.")
        print(f"Of {len(status.devices)} devices, {faults} have a fault. The status is {size / 1e3:.0f} kB.")


def _site(folder: Path, homes: int, port: int) -> Site:
    assets: dict[str, dict[str, Any]] = {
        "pv": {"power_kw": 1},
        "battery": {"capacity_kwh": 20, "power_kw": 5},
        "ev": {"capacity_kwh": 58, "charge_kw": 11},
    }
    prices = {
        "capacity_price": 0.01,
        "reference_price": 0.1,
        "up_price": 0.1,
        "down_price": 0.1,
        "direction": 0,
    }
    site = {
        "name": "homes",
        # Where it is noon, so that the activation and the bids are of one day.
        "timezone": f"Etc/GMT{datetime.now(UTC).hour - 12:+d}",
        "tariff": {"buy": 0.2, "sell": 0.05},
        "members": {
            "file": "members.csv",
            "defaults": {"contracted_kw": 17, "load_kw": 1, "device": {"topic": "homes/{id}/meter"}},
            "assets": {
                name: own | {"device": {"topic": f"homes/{{id}}/{name}"}} for name, own in assets.items()
            },
        },
        "reserve": prices | {"shortfall_price": 0.5, "baseline": "gate", "period_minutes": 15},
        "schedule": {"bid_gate_minutes": 0},
        "control": {"link": {"type": "mqtt", "host": "127.0.0.1", "port": port}, "write": True},
    }
    (folder / "members.csv").write_text("id,pv,battery,ev\n" + "".join(f"h{i},x,x,x\n" for i in range(homes)))
    (folder / "site.yaml").write_text(json.dumps(site))
    return load_site(folder)


def _activate(sandbox: Sandbox, site: Site, kw: float) -> None:
    start = quarter_of(datetime.now(UTC))
    order = {"product": "reserve", "direction": "up", "energy_kwh": kw, "price_eur_per_kwh": 0.3}
    reply = request(
        f"{sandbox.url}/v1/sandbox/activations",
        deadline=time.monotonic() + 10,
        max_bytes=10_000,
        body=json.dumps(order | {"start": start.isoformat(), "end": (start + HOUR).isoformat()}).encode(),
        query={"site": site.name, "day": str(start.astimezone(site.zone).date())},
        headers={"Authorization": f"Bearer {sandbox.token}", "Content-Type": "application/json"},
    )
    if reply.status != 204:
        sys.exit(f"The sandbox refused the activation: {reply.text}")


def _wait(holds: Callable[[], object]) -> None:
    give_up = time.monotonic() + 120
    while not holds():
        if time.monotonic() > give_up:
            sys.exit("The controller did not answer within two minutes.")
        time.sleep(0.2)


if __name__ == "__main__":
    main()
