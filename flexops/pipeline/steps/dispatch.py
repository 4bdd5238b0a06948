"""Putting a plan in force: its set-points, targets and priced room, and its first and last states."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np
import polars as pl

from flexops.control.gauge import Gauge
from flexops.control.plan import QuarterPlan
from flexops.control.pricing import price_headroom
from flexops.control.tables import headroom_frame, meter_outlook_frame
from flexops.core.time import Floats, Horizon
from flexops.model.headroom import Headroom, Targets
from flexops.model.problem import Owner, Problem, States
from flexops.model.schedule import Schedule
from flexops.pipeline.run import Run
from flexops.pipeline.timeline import DAY_END, replace_between, rows_between
from flexops.planning.tables import assets_frame, profile_frame, states_frame, states_from

PLAN_TABLES = ("dispatch", "outlook", "room", "meter_outlook")


def store_states(
    run: Run, by_origin: Mapping[str, States], gauges: Mapping[Owner, Gauge] | None = None
) -> None:
    origins = {owner: origin for origin, states in by_origin.items() for owner in states}
    rows = states_frame({owner: by_origin[origin][owner] for owner, origin in origins.items()})
    owners = sorted(origins)
    columns = [
        _stamps("at", run.at, len(owners)),
        pl.Series("origin", [origins[o] for o in owners], pl.String),
    ]
    if gauges:
        for name in Gauge._fields:
            columns.append(pl.Series(name, [getattr(gauges.get(owner), name, None) for owner in owners]))
    _replace_states(run, rows.hstack(columns))


def store_plan(
    run: Run,
    schedule: Schedule,
    targets: Targets,
    room: Headroom,
    problem: Problem,
    baseline_kw: Floats,
    activated_kw: Floats,
    shortfall_kw: Floats,
) -> list[QuarterPlan]:
    """Give the priced plans of the first `room.quarters`. Arrays are by the problem's quarter-hours.

    The room is priced from the states that are stored for this run.
    """
    horizon = problem.horizon
    states = rows_between(run, "states", run.at, run.at + horizon.resolution, by="at")
    observed = replace(problem, site=run.site, start=states_from(states))
    plans = price_headroom(observed, schedule, targets, room)

    if schedule.assets:
        followed = schedule if run.is_tracked else _with_pv_capped(schedule, activated_kw > 0)
        _replace_ahead(run, "dispatch", horizon, assets_frame(followed, horizon))
        _replace_states(run, _with_day_end(run, states, schedule, horizon))
    _replace_ahead(run, "room", horizon, headroom_frame(plans))
    _replace_ahead(run, "meter_outlook", horizon, meter_outlook_frame(plans))
    # Written last, since it is the record that the reschedule ran.
    fees = [np.nan if plan.pool_fee is None else plan.pool_fee for plan in plans]
    profile = profile_frame(
        horizon,
        net_kw=schedule.net_kw,
        baseline_kw=baseline_kw,
        called_kw=activated_kw,
        shortfall_kw=shortfall_kw,
        pool_fee=np.append(fees, np.full(len(horizon) - len(fees), np.nan)),
        **vars(targets),
    )
    _replace_ahead(
        run, "outlook", horizon, profile.hstack([pl.Series("mode", [run.mode.value] * len(horizon))])
    )
    return plans


def plan_tables(run: Run, end: datetime) -> dict[str, pl.DataFrame]:
    """The plan in force from now, for the plant."""
    return {table: rows_between(run, table, run.at, end) for table in PLAN_TABLES}


def without_assets(tables: Mapping[str, pl.DataFrame], owners: Collection[Owner]) -> dict[str, pl.DataFrame]:
    left_out = pl.DataFrame(list(owners), {"member": pl.String, "asset": pl.String}, orient="row")
    return {
        name: rows.join(left_out, on=left_out.columns, how="anti") if "asset" in rows.columns else rows
        for name, rows in tables.items()
    }


def _with_pv_capped(schedule: Schedule, when: np.ndarray) -> Schedule:
    """With no tracker, PV is capped at its forecast, so that more sun cannot undo more consumption."""
    assets = {
        owner: replace(
            plan, setpoint_kw=np.where(when & np.isnan(plan.setpoint_kw), plan.power_kw, plan.setpoint_kw)
        )
        for owner, plan in schedule.assets.items()
    }
    return replace(schedule, assets=assets)


def _with_day_end(run: Run, states: pl.DataFrame, schedule: Schedule, horizon: Horizon) -> pl.DataFrame:
    periods_today = (run.site.quarters(run.day).end - horizon.start) // horizon.resolution
    at_midnight = schedule.states_after(periods_today - 1) if periods_today <= len(horizon) else {}
    ends = {(member, asset): rest for member, asset, *rest in states_frame(at_midnight, *DAY_END).rows()}
    owners = list(zip(states["member"], states["asset"], strict=True))
    return states.drop(DAY_END).hstack(
        [
            pl.Series(
                name, [ends[owner][i] if owner in ends else None for owner in owners], states.schema[name]
            )
            for i, name in enumerate(DAY_END)
        ]
    )


def _replace_ahead(run: Run, table: str, horizon: Horizon, rows: pl.DataFrame) -> None:
    if len(rows) or len(rows_between(run, table, horizon.start, horizon.end)):
        replace_between(
            run, table, horizon.start, horizon.end, rows.hstack([_stamps("planned_at", run.at, len(rows))])
        )


def _replace_states(run: Run, rows: pl.DataFrame) -> None:
    replace_between(run, "states", run.at, run.site.quarters(run.day).end, rows, by="at")


def _stamps(name: str, at: datetime, count: int) -> pl.Series:
    return pl.Series(name, [at]).new_from_index(0, count)
