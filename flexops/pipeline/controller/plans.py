"""The live plan for the present quarter-hour and the next ones, kept ready so that no cycle waits for it."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta

import polars as pl

from flexops.assets.asset import STORED
from flexops.control.steered_member import ActivePlan
from flexops.core.errors import FlexopsError
from flexops.core.time import DAY, QUARTER, Horizon, quarter_of
from flexops.model.problem import Owner, Problem
from flexops.pipeline.as_run import forecast_as_run
from flexops.pipeline.key import Mode
from flexops.pipeline.run import Run
from flexops.pipeline.runs import LiveRuns
from flexops.pipeline.steps.in_force import plans_in_force
from flexops.pipeline.steps.states import distrusted
from flexops.pipeline.timeline import possible, rows_between, states_at
from flexops.plant.link import PlannedPowers

_QUARTERS_AHEAD = 3


class Plans:
    """One thread refreshes it while another reads it."""

    def __init__(self, runs: LiveRuns) -> None:
        self.powers: PlannedPowers = {}
        self._runs, self._site = runs, runs.site
        self._ready: dict[datetime, ActivePlan] = {}
        self._outlook: pl.DataFrame | None = None
        self._failure: str | None = None

    def active(self, now: datetime) -> ActivePlan | None:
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
            self._refresh(self._runs.hourly(now))
            self._failure = None
        except FlexopsError as error:
            self._failure = f"The plan cannot be read: {error}"

    def _refresh(self, run: Run) -> None:
        # A reschedule writes `outlook` last. A replay's plan is no word to a device.
        outlook = rows_between(run, "outlook", run.at, run.at + _QUARTERS_AHEAD * QUARTER)
        outlook = outlook.filter(mode=Mode.LIVE.value)
        if self._outlook is not None and outlook.equals(self._outlook):
            return
        quarters = outlook.select("start", "planned_at").rows()
        self._ready = {start: self._quarter(start, planned_at) for start, planned_at in quarters}
        self.powers = _powers(rows_between(run, "dispatch", run.at, run.at + DAY)) if quarters else {}
        self._outlook = outlook

    def _quarter(self, start: datetime, planned_at: datetime) -> ActivePlan:
        run, end = self._runs.hourly(planned_at), start + QUARTER
        since = Horizon(planned_at, end, 15, self._site.zone)
        # The archive serves, so that web sources are asked by the runs alone.
        feed = replace(run.feed, web=replace(run.feed.web, live=False))
        known = forecast_as_run(run, since)
        if known is None or not self._site.series().keys() <= known.inputs.series.keys():
            known = feed.forecast(since)
        problem = Problem(
            run.site, known.inputs.between(start, end), possible(run, states_at(run, planned_at))
        )

        levels: dict[Owner, list[float]] = defaultdict(list)
        for owner, state in problem.start.items():
            levels[owner] += [state[STORED]] if STORED in state else []
        rows = rows_between(run, "dispatch", max(start - QUARTER, planned_at), end).drop_nulls(STORED)
        for member, asset, kwh in rows.select("member", "asset", STORED).rows():
            levels[member, asset].append(kwh)
        stored_kwh = {owner: (own[-2], own[-1]) for owner, own in levels.items() if len(own) > 1}
        (plan,) = plans_in_force(run, problem.horizon)
        return ActivePlan(plan, planned_at, problem, stored_kwh, distrusted(run))


def _powers(dispatch: pl.DataFrame) -> PlannedPowers:
    powers = defaultdict(list)
    for member, asset, start, kw in dispatch.select("member", "asset", "start", "power_kw").rows():
        powers[member, asset].append((start, kw))
    return dict(powers)
