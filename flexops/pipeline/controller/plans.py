"""The live plan for the present quarter-hour and the next ones, kept ready so that no cycle waits for it."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta

import polars as pl

from flexops.assets.asset import STORED
from flexops.control.steered_member import ActiveQuarter
from flexops.core.errors import FlexopsError
from flexops.core.time import DAY, QUARTER, Horizon, quarter_of
from flexops.ledger.entry import Entry
from flexops.model.problem import Owner, Problem, possible
from flexops.pipeline.feed import Feed, Forecast
from flexops.pipeline.hourly.steps import unreliable_in
from flexops.pipeline.modelling import active_plan
from flexops.pipeline.run import LiveRuns, Run
from flexops.planning.tables import states_from
from flexops.plant.link import PlannedPowers

_QUARTERS_AHEAD = 3


class Plans:
    """One thread refreshes it while another reads it."""

    def __init__(self, runs: LiveRuns) -> None:
        self.powers: PlannedPowers = {}
        self._runs, self._site = runs, runs.site
        self._ready: dict[datetime, ActiveQuarter] = {}
        self._read_for: tuple[datetime, str | None] | None = None
        self._failure: str | None = None

    def active(self, now: datetime) -> ActiveQuarter | None:
        found = self._ready.get(quarter_of(now))
        expiry = timedelta(minutes=self._site.control.plan_expiry_minutes)
        return found if found and now - found.planned_at <= expiry else None

    def problem(self, now: datetime) -> str | None:
        if self.active(now):
            return self._failure
        found = self._ready.get(quarter_of(now))
        when = found and f"{found.planned_at.astimezone(self._site.zone):%Y-%m-%d %H:%M}"
        cause = f"The last plan, of {when}, has expired" if found else "No live plan covers this quarter-hour"
        mend = self._failure or "Check that Airflow runs."
        return f"{cause}, so the devices are under their own control. {mend}"

    def refresh(self, now: datetime) -> None:
        try:
            # With a ledger of its own each time, so that no rows pile up.
            self._refresh(replace(self._runs).hourly(now))
            self._failure = None
        except FlexopsError as error:
            self._failure = f"The plan cannot be read: {error}"

    def _refresh(self, run: Run) -> None:
        entry = run.record().reschedule_before(run.at + QUARTER)
        if self._read_for == (read_for := (run.at, entry.id if entry else None)):
            return
        ready, powers = {}, defaultdict(list)
        if entry and entry.end and entry.end > run.at:
            ahead = Horizon(run.at, min(run.at + _QUARTERS_AHEAD * QUARTER, entry.end), 15, self._site.zone)
            ready = {start: _quarter(run, entry, start) for start in ahead.starts}
            rows = run.rows_of(entry, "dispatch").filter(
                pl.col("start").is_between(run.at, run.at + DAY, "left")
            )
            for member, asset, start, kw in rows.select("member", "asset", "start", "power_kw").rows():
                powers[member, asset].append((start, kw))
        self._ready, self.powers, self._read_for = ready, dict(powers), read_for


def _quarter(run: Run, entry: Entry, start: datetime) -> ActiveQuarter:
    site, planned_at, end = run.site, entry.run.at, start + QUARTER
    since = Horizon(planned_at, end, 15, site.zone)
    # The archive serves, so that web sources are asked by the runs alone.
    known = Forecast.from_frame(run.rows_of(entry, "series"), since, site.series())
    known = known or Feed.of(site, run.day, planned_at, run.store.state).forecast(since)
    problem = Problem(
        site, known.inputs.between(start, end), possible(site, states_from(run.rows_of(entry, "states")))
    )
    levels: dict[Owner, list[float]] = defaultdict(list)
    for owner, state in problem.start.items():
        levels[owner] += [state[STORED]] if STORED in state else []
    rows = (
        run.rows_of(entry, "dispatch")
        .filter(pl.col("start").is_between(start - QUARTER, start))
        .drop_nulls(STORED)
    )
    for member, asset, kwh in rows.select("member", "asset", STORED).rows():
        levels[member, asset].append(kwh)
    stored_kwh = {owner: (own[-2], own[-1]) for owner, own in levels.items() if len(own) > 1}
    (plan,) = active_plan(run, entry, problem.horizon).quarters(site, problem.horizon)
    return ActiveQuarter(
        plan, planned_at, problem, stored_kwh, unreliable_in(run, run.record().behind(entry)[0])
    )
