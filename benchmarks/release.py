"""Time what users call, side by side with another release. Run nothing else meanwhile.

python -m benchmarks.release CASES [--against OTHER/.venv/bin/python] [--only battery,plan]

Each row is a whole process, imports included. CASES holds the sites denmark-battery, denmark-2025, faia-50
and faia-250.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl
import psutil
import yaml

Row = tuple[str, "Timing"]
_BATTERY = """\
      - {id: battery, type: battery, capacity_kwh: 10, power_kw: 4, wear_eur_per_kwh: 0.03}
flexibility: {max_price: 0.50, windows: [{id: evening, start: "18:00", end: "20:00", direction: up}]}
sandbox: {curve_price: 0.4}
"""
_HOURLY_RUN = """\
import sys, time
from datetime import UTC, datetime
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import ReplayRuns
from flexops.site.file import load_site
began, at = time.process_time(), datetime(2025, 12, 30, int(sys.argv[2]), tzinfo=UTC)
hour = ReplayRuns(load_site(sys.argv[1]), "out").hourly(at)
steps.observe(hour), steps.reschedule(hour)
print(f"{time.process_time() - began:.2f} s after imports")
"""


class Timing(NamedTuple):
    processor: float
    clock: float
    peak_gb: float
    note: str

    def __str__(self) -> str:
        return f"{self.processor:.2f} | {self.clock:.2f} | {self.peak_gb:.2f} | {self.note}"


class Release(NamedTuple):
    python: str
    folder: Path
    cases: Path

    def flexops(self, command: str, note: str = "") -> Timing:
        return self.run(["-m", "flexops", *command.split()], note)

    def run(self, arguments: list[str], note: str = "") -> Timing:
        """`note` is a pattern, whose matches in the output are noted."""
        before, began, peak = os.times(), time.monotonic(), 0
        with (log := self.folder / "log").open("w") as output:
            environment = os.environ | {"XDG_CACHE_HOME": str(self.folder / "cache")}
            process = psutil.Popen(
                [self.python, *arguments], cwd=self.folder, env=environment, stdout=output, stderr=output
            )
            while process.poll() is None:
                with suppress(psutil.Error, subprocess.TimeoutExpired):
                    family = (process, *process.children(recursive=True))
                    peak = max(peak, sum(one.memory_info().rss for one in family))
                time.sleep(min(0.01 + (time.monotonic() - began) / 100, 0.25))
        after, text = os.times(), log.read_text()
        if process.returncode:
            sys.exit(f"{' '.join(arguments)[:200]} failed:\n{text[-2000:]}")
        processor = sum(after[2:4]) - sum(before[2:4])
        return Timing(
            processor, time.monotonic() - began, peak / 1e9, "; ".join(re.findall(note, text) if note else ())
        )


def battery(release: Release) -> Iterator[Row]:
    command = f"backtest {release.cases}/denmark-battery --from 2025-10-06 --to 2025-10-26 --strategies firm"
    yield "Three weeks of denmark-battery", release.flexops(f"{command} --out out", r"Selling adds \S+")


def homes(release: Release) -> Iterator[Row]:
    command = f"backtest {release.cases}/denmark-2025 --from 2025-10-06 --to 2025-10-12 --out out"
    yield "A week of denmark-2025", release.flexops(command, r"(?:Selling adds|is worth) \S+")


def plan(release: Release) -> Iterator[Row]:
    for size in (50, 250):
        command = f"plan {release.cases}/faia-{size} --day 2024-05-15 --out out-{size}"
        yield f"plan, {size} homes", release.flexops(command, r"costs \S+|up to \S+ kWh")


def compare(release: Release) -> Iterator[Row]:
    """Ten of denmark-2025's homes with their roofs, and a battery that they own together."""
    fields = yaml.safe_load((case := release.cases / "denmark-2025").joinpath("site.yaml").read_text())
    ten = [one for one in fields["members"] if one["id"] != "shared"][:10]
    ten = [one | {"assets": [own for own in one.get("assets", ()) if own["type"] == "pv"]} for one in ten]
    shared = {"id": "shared", "contracted_kw": 60, "owners": {one["id"]: 0.1 for one in ten}}
    own = {"id": "battery", "type": "battery", "capacity_kwh": 10, "power_kw": 5}
    fields |= {
        "sources": [one | {"path": str(case / one["path"])} for one in fields["sources"]],
        "members": [*ten, shared | {"assets": [own]}],
        "reserve": None,
    }
    (release.folder / "site.yaml").write_text(yaml.safe_dump(fields))
    vary = "shared/battery.capacity_kwh+power_kw=10+5,20+10,40+20,80+40"
    command = f"compare . --vary {vary} --from 2025-03-08 --to 2025-12-29 --weeks 12 --out out"
    yield (
        "compare, four sizes for ten homes over 12 weeks",
        release.flexops(command, r"(?m)^ +(\d+\+\d+ +\S+)"),
    )


def small(release: Release) -> Iterator[Row]:
    release.flexops("init home --example meter-export")
    with (release.folder / "home/site.yaml").open("a") as file:
        file.write(_BATTERY)
    for command in ("check", "plan", "backtest"):
        days = "--from 2025-05-14 --to 2025-05-14" if command == "backtest" else "--day 2025-05-14"
        # The first is not counted, and the folder is a new one each time.
        outs = ("" if command == "check" else f"--out {command}-{number}" for number in range(4))
        each = [release.flexops(f"{command} home {days} {out}", r"costs \S+|adds \S+") for out in outs]
        yield f"{command}, the tutorial's home, repeated", sorted(each[1:])[1]


def views(release: Release) -> Iterator[Row]:
    """One day of the four-homes example, copied to ten sites and a year."""
    release.flexops("init homes")
    today = datetime.now(UTC).date()
    release.flexops(f"backtest homes --from {today} --to {today} --strategies firm --out out")
    for source in list((release.folder / "out").glob(f"*/site=homes/day={today}")):
        for site, day in np.ndindex(10, 365) if source.parts[-3] not in ("ledger", "reports") else ():
            place = source.parents[1] / f"site=site-{site}/day={date(2025, 1, 1) + timedelta(day)}"
            shutil.copytree(source, place, copy_function=os.link)
    for name, query in {
        "monthly_bills": "FROM monthly_bills",
        "one day's query": "FROM daily_bills WHERE site = 'site-3' AND day = '2025-06-01'",
    }.items():
        each = [release.run(["-m", "flexops", "sql", query, "--out", "out"]) for _ in range(2)]
        yield f"{name}, ten sites and a year", each[-1]


def history(release: Release) -> Iterator[Row]:
    """The second of two hourly runs, each in a process of its own. It is set against itself."""
    for members, days, is_daily in ((1, 60, True), (1, 600, True), (200, 36, False), (200, 365, False)):
        site = _with_history(release.folder / f"{members}-{days}", members, days, is_daily)
        each = [
            release.run(["-c", _HOURLY_RUN, str(site), hour], ".* after imports") for hour in ("10", "11")
        ]
        files = f"{days} daily files" if is_daily else f"{members} members' files of {days} days"
        yield f"An hourly run, {files}", each[-1]
        shutil.rmtree(release.folder / "out")


def _with_history(site: Path, members: int, days: int, is_daily: bool) -> Path:
    (site / "data").mkdir(parents=True)
    end, random = date(2025, 12, 31), np.random.default_rng(0)
    times = pl.datetime_range(end - timedelta(days), end, "15m", closed="left", time_zone="UTC", eager=True)
    for member in range(members):
        load = random.lognormal(-1, 0.5, len(times)).round(3)
        rows = pl.DataFrame({"time": times.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), f"load_{member}": load})
        for number, part in enumerate(rows.iter_slices(96 if is_daily else len(rows))):
            part.write_csv(site / f"data/{member}-{number:04}.csv")
    own = {"id": "battery", "type": "battery", "capacity_kwh": 10, "power_kw": 4}
    fields = {
        "name": "history",
        "timezone": "UTC",
        "sources": [{"path": "data/*.csv", "known": "after"}],
        "tariff": {"buy": 0.3, "sell": 0.05},
        "members": [
            {"id": f"m{i}", "contracted_kw": 17, "load_kw": f"load_{i}", "assets": [own] * (i < 10)}
            for i in range(members)
        ],
    }
    (site / "site.yaml").write_text(yaml.safe_dump(fields))
    return site


WORK: dict[str, Callable[[Release], Iterator[Row]]] = {
    one.__name__: one for one in (small, battery, homes, plan, compare, views, history)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--against", help="the Python of another release")
    parser.add_argument("--only", default=",".join(WORK))
    given = parser.parse_args()
    columns = "Processor s | Clock s | Peak GB | Result"
    print(f"| Work | {columns} |" + f" The other's {columns} | Times faster |" * bool(given.against))
    for name in given.only.split(","):
        with TemporaryDirectory() as ours, TemporaryDirectory() as theirs:
            others = WORK[name](Release(given.against, Path(theirs), given.cases.absolute()))
            for work, own in WORK[name](Release(sys.executable, Path(ours), given.cases.absolute())):
                other = next(others)[1] if given.against and name not in ("compare", "history") else None
                beside = f" {other} | {other.processor / own.processor:.1f} |" if other else ""
                print(f"| {work} | {own} |{beside}", flush=True)


if __name__ == "__main__":
    main()
