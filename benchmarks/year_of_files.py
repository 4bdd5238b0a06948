"""Measure what a live site leaves in its output folder each day, and scale that to a year.

python -m benchmarks.year_of_files [--example four-homes] [--days 3] [--keep DIR]

The DAGs' steps run as they do live, against the sandbox's server, on a clock that is moved on. The year is
365 packed days, and four days that are not yet packed.
"""

import argparse
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from flexops.core.basis import SANDBOX
from flexops.core.time import DAY, HOUR, Clock
from flexops.deploy.launcher import sandbox_for
from flexops.examples import DEFAULT_EXAMPLE, write_example
from flexops.market.connect import to_rehearsal_sandbox
from flexops.market.market import Market
from flexops.market.remote import RemoteMarket
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.feed import Feed
from flexops.pipeline.hourly import steps
from flexops.pipeline.housekeeping import pack_past_days
from flexops.pipeline.replay.days import hours_of
from flexops.pipeline.replay.late_data import settle_late_days
from flexops.pipeline.report import write_report
from flexops.pipeline.run import LiveRuns, Run
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from flexops.site.file import load_site
from flexops.site.schema import Site

LOOSE_DAYS = 4
"""From the day before yesterday, until the night's packing, to tomorrow."""


@dataclass(frozen=True)
class ShiftedLiveRuns(LiveRuns):
    """Live in all but its clock, which the sandbox follows."""

    def day_ahead(self, day: date) -> Run:
        return self.at(day, self.site.planning_time(day))

    def _settling_time(self, day: date) -> datetime:
        return self.site.settling_time(day)

    def _clock(self, at: datetime) -> Clock:
        return Clock.starting_at(at)

    def _market(self, site: Site, feed: Feed, clock: Clock) -> Market:
        connect = partial(to_rehearsal_sandbox, site, clock)
        return RemoteMarket(site, self.ledger.store.state, SANDBOX, clock, connect)


@dataclass
class Size:
    files: float = 0
    kb: float = 0
    on_disk_kb: float = 0
    """In whole blocks, with the folders."""

    def add(self, other: "Size", times: float = 1) -> None:
        self.files += other.files * times
        self.kb += other.kb * times
        self.on_disk_kb += other.on_disk_kb * times


def operate(runs: LiveRuns, days: list[date]) -> None:
    """With the hour before the first day, which bids for its first."""
    plan_day(runs.day_ahead(days[0]))
    operate_hour(runs, hours_of(runs, days[0])[0] - HOUR)
    for day in days:
        for at in hours_of(runs, day):
            operate_hour(runs, at)
            if at <= runs.site.planning_time(day + DAY) < at + HOUR:
                plan_day(run := runs.day_ahead(day + DAY))
                write_report(run)
        settle_late_days(runs, day)
        close_day(run := runs.settlement(day))
        settle(run)
        write_report(run)


def operate_hour(runs: LiveRuns, at: datetime) -> None:
    run = runs.hourly(at)
    for step in (steps.listen, steps.observe, steps.reschedule, steps.publish, steps.bid):
        step(run)


def mean_day(out: Path, days: list[date]) -> dict[str, Size]:
    """By folder."""
    sizes: dict[str, Size] = defaultdict(Size)
    for path in sorted(out.rglob("*")):
        own = path.relative_to(out)
        if any(str(day) in str(own) for day in days):
            sizes[own.parts[0]].add(size_of(path), 1 / len(days))
    return sizes


def size_of(path: Path) -> Size:
    stat, is_file = path.stat(), path.is_file()
    return Size(is_file, stat.st_size * is_file / 1000, stat.st_blocks * 512 / 1000)


def total(sizes: Iterable[Size]) -> Size:
    whole = Size()
    for size in sizes:
        whole.add(size)
    return whole


def year(out: Path, loose: dict[str, Size], packed: dict[str, Size]) -> Size:
    whole = Size()
    whole.add(total(packed.values()), 365)
    for folder in ("outbox", "ledger"):
        whole.add(loose[folder], LOOSE_DAYS)
    undated = [
        path for path in out.rglob("*") if not re.search(r"\d{4}-\d\d-\d\d", str(path.relative_to(out)))
    ]
    whole.add(total(size_of(path) for path in undated if not re.fullmatch(r"\w+-\d\d", path.name)))
    # Each kind of lock comes to have a file for each day of the month.
    whole.files += 31 * len({path.name[:-3] for path in out.glob("_locks/*/*-??")})
    return whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--example", default=DEFAULT_EXAMPLE)
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="A new folder for the site and its output.")
    options = parser.parse_args()
    days = [datetime.now(UTC).date() + (2 + i) * DAY for i in range(options.days)]
    with TemporaryDirectory() as scratch:
        site, out = (Path(options.keep or scratch, name) for name in ("site", "out"))
        write_example(options.example, site)
        with sandbox_for(site) as sandbox:
            os.environ.update(sandbox.environment)
            operate(ShiftedLiveRuns(load_site(site), out), days)
        loose = mean_day(out, days)
        pack_past_days(out, days[-1] + 2 * DAY)
        packed = mean_day(out, days)
        whole = year(out, loose, packed)
    print(f"{'A day':<20}{'As it is run':>24}{'Once packed':>24}")
    rows = {folder: (loose[folder], packed[folder]) for folder in sorted(packed)}
    for folder, sizes in (rows | {"All": (total(loose.values()), total(packed.values()))}).items():
        print(f"{folder:<20}" + "".join(f"{size.files:>9.1f} files{size.kb:>6.0f} kB" for size in sizes))
    print(
        f"A year: {whole.files:,.0f} files, {whole.kb / 1e3:.0f} MB, {whole.on_disk_kb / 1e3:.0f} MB on disk"
    )


if __name__ == "__main__":
    main()
