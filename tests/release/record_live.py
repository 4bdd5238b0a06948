"""Fill a release's `live` folder: a day that it has sold, and has run until 11:00. See README.md."""

import os
import shutil
import sqlite3
import sys
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import time_machine
from flexops.pipeline.runs import LiveRuns
from flexops.pipeline.steps import real_time
from flexops.pipeline.steps.plan_day import plan_day

from flexops.deploy.launcher import sandbox_for
from flexops.site.file import load_site

DAY = date(2024, 5, 15)


def record(folder, scratch):
    runs = LiveRuns(load_site(folder / "site"), scratch / "out")
    with sandbox_for(folder / "site", scratch / "sandbox.db") as sandbox:
        os.environ.update(sandbox.environment)
        with time_machine.travel(runs.site.planning_time(DAY)):
            plan_day(runs.day_ahead(DAY))
        for hour in (10, 11):
            with time_machine.travel(runs.site.quarters(DAY).start + timedelta(hours=hour, seconds=2)):
                run = runs.hourly(datetime.now(UTC))
                for step in ("listen", "observe", "reschedule", "bid"):
                    getattr(real_time, step)(run)
    shutil.copytree(scratch / "out", folder / "store", ignore=shutil.ignore_patterns("_locks"))
    with closing(sqlite3.connect(scratch / "sandbox.db")) as books:
        (folder / "sandbox.sql").write_text("\n".join(books.iterdump()) + "\n")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]).resolve() / "live", Path(scratch))
