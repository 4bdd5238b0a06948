"""Runs of a site file, for tests."""

from flexops.core.basis import Mode
from flexops.pipeline.markets.sent import standing
from flexops.pipeline.replay.days import replay_rest_of_day
from flexops.pipeline.run import open_run, runs_of
from flexops.pipeline.steps import real_time
from flexops.pipeline.settlement.closing import close_day
from flexops.pipeline.settlement.bills import settle
from flexops.site.file import load_site
from tests.sites import DAY, at


def runs(folder, out, mode=Mode.REPLAY):
    return runs_of(mode, load_site(folder), out)


def reopened(run, **changes):
    """As the run's next task would find it, with these parts of its key changed."""
    return open_run(run.key.model_copy(update=changes))


def moved(run, day, at):
    return runs_of(run.mode, run.site, run.store.root).at(day, at)


def standing_book(run, product="curves"):
    return next(iter(standing([run.market.sent.outbox(run.day, product)])), None)


def settled(own, day=DAY):
    if own.mode is Mode.REPLAY:
        replay_rest_of_day(own, day)
    close_day(run := own.settlement(day))
    settle(run)
    return run


def operate_live(own, hours, before=lambda hour: None):
    for hour in hours:
        before(hour)
        run = own.hourly(at(hour))
        real_time.observe(run), real_time.reschedule(run)
