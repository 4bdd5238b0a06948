"""Runs of a site file, for tests."""

import os
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import time_machine

from flexops.core.basis import Mode
from flexops.deploy.launcher import sandbox_for
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.pipeline.replay.days import replay_rest_of_day
from flexops.pipeline.run import open_run, runs_of
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from flexops.site.file import load_site
from tests.sites import DAY, at

HOURLY_STEPS = (steps.listen, steps.observe, steps.reschedule, steps.publish, steps.bid)


def runs(folder, out, mode=Mode.REPLAY):
    return runs_of(mode, load_site(folder), out)


def reopened(run, **changes):
    """As the run's next task would find it, with these parts of its key changed."""
    return open_run(run.key.model_copy(update=changes))


def moved(run, day, at):
    """Another run of the same site, into the same folder."""
    return run.runs.at(day, at, run.key.job)


def standing_book(run, product="curves"):
    return next((book for book in run.market.standing_books(run.record()) if book.product == product), None)


def settled(own, day=DAY, current_site=False):
    if own.mode is Mode.REPLAY:
        replay_rest_of_day(own, day)
    close_day(run := own.settlement(day, current_site))
    settle(run)
    return run


@contextmanager
def sandbox_of(folder):
    """The buyer of a site that names none. It keeps this process's clock."""
    with sandbox_for(folder) as sandbox, patch.dict(os.environ, sandbox.environment):
        yield sandbox


def plan_live(own, day=DAY):
    with time_machine.travel(own.site.planning_time(day)):
        plan_day(run := own.day_ahead(day))
    return run


def operate_live(own, hours, before=lambda hour: None):
    """Every hourly step, at its own time and on the site file as it then is. A seller needs `sandbox_of`."""
    for hour in hours:
        before(hour)
        with time_machine.travel(at(hour) + timedelta(seconds=2)):
            run = runs(own.site.file, own.out, own.mode).hourly(datetime.now(UTC))
            for step in HOURLY_STEPS:
                step(run)
