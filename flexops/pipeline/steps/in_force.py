"""What was in force over a past stretch of time, read back from the tables: set-points, plans and orders."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields
from datetime import date, datetime
from math import isnan, nan
from typing import Any

import numpy as np
import polars as pl

from flexops.control.plan import AssetPlan, HeadroomStep, MeterLimits, MeterPlan, QuarterPlan
from flexops.control.tables import HEADROOM_COLUMNS, METER_COLUMNS
from flexops.control.tracker import Commands
from flexops.core.direction import SIGNS, Direction
from flexops.core.time import HOUR, Floats, Horizon
from flexops.model.headroom import Targets
from flexops.model.problem import Owner
from flexops.pipeline.run import Run
from flexops.pipeline.steps.promises import next_hour
from flexops.pipeline.timeline import days_between, rows_between

_TARGETS = [field.name for field in fields(Targets)]


def day_ahead_setpoints(run: Run, horizon: Horizon) -> dict[Owner, Floats]:
    """Each holds for a whole period of the day-ahead plan."""
    repeats = run.site.step_minutes // horizon.step_minutes
    rows = rows_between(run, "schedules", horizon.start - (repeats - 1) * horizon.resolution, horizon.end)
    setpoints: dict[Owner, Floats] = defaultdict(lambda: np.full(len(horizon), nan))
    for t, member, asset, kw in in_periods(rows, horizon, "member", "asset", "setpoint_kw"):
        setpoints[member, asset][max(t, 0) : t + repeats] = nan if kw is None else kw
    return dict(setpoints)


def setpoints_in_force(run: Run, horizon: Horizon) -> dict[Owner, Floats]:
    """The reschedules', and the day-ahead plan's where there are none."""
    rows = rows_between(run, "dispatch", horizon.start, horizon.end)
    is_whole = len(rows) == len(horizon) * sum(len(member.assets) for member in run.site.members)
    setpoints = defaultdict(
        lambda: np.full(len(horizon), nan), {} if is_whole else day_ahead_setpoints(run, horizon)
    )
    for t, member, asset, kw in in_periods(rows, horizon, "member", "asset", "setpoint_kw"):
        setpoints[member, asset][t] = nan if kw is None else kw
    return dict(setpoints)


def last_plan_kw(run: Run, horizon: Horizon) -> dict[Owner, Floats]:
    """Each asset's power until the next hour is over, as an earlier run planned it; NaN after that."""
    rows = rows_between(run, "dispatch", run.at, min(next_hour(run) + HOUR, horizon.end))
    if not run.site.sells:
        # Each day starts afresh, so that a reference day follows from its opening state alone.
        rows = rows.filter(pl.col("planned_at") >= run.site.quarters(run.day).start)
    last: dict[Owner, Floats] = defaultdict(lambda: np.full(len(horizon), np.nan))
    for t, member, asset, kw, planned_at in in_periods(
        rows, horizon, "member", "asset", "power_kw", "planned_at"
    ):
        # A day that is replayed again still has the later plans of the replay before.
        if planned_at < run.at:
            last[member, asset][t] = kw
    return last


def plans_in_force(run: Run, horizon: Horizon) -> list[QuarterPlan]:
    """One for each quarter-hour. What no reschedule reached has set-points alone."""

    def read(table: str, *columns: str) -> Iterator[tuple[Any, ...]]:
        return in_periods(rows_between(run, table, horizon.start, horizon.end), horizon, *columns)

    room: dict[tuple[int, Owner], dict[Direction, list[HeadroomStep]]] = defaultdict(dict)
    for t, member, asset, direction, _, *step in read("room", *HEADROOM_COLUMNS):
        room[t, (member, asset)].setdefault(direction, []).append(HeadroomStep(*step))
    peaks, zone = run.site.peak_charges, run.site.zone
    meters = {}
    for t, planned_at, member, *rest in read("meter_outlook", "planned_at", *METER_COLUMNS):
        own = {name: value for name, value in zip(METER_COLUMNS[1:], rest, strict=True) if value is not None}
        shares_peak = member in peaks and peaks[member].goes_on(horizon.starts[t], planned_at, zone)
        meters[t, member] = own | {"shares_peak": shares_peak}
    community = {
        t: {name: kw for name, kw in zip((*_TARGETS, "pool_fee"), values, strict=True) if kw is not None}
        for t, *values in read("outlook", *_TARGETS, "pool_fee")
    }
    setpoints = {owner: kw.tolist() for owner, kw in setpoints_in_force(run, horizon).items()}
    members = sorted(run.site.members, key=lambda member: member.id)
    limits = {member.id: MeterLimits.of(member) for member in members}

    def meter_plans(t: int) -> Iterator[MeterPlan]:
        for member in members:
            assets = []
            for asset in sorted(member.assets, key=lambda asset: asset.id):
                owner = member.id, asset.id
                kw = setpoints[owner][t] if owner in setpoints else nan
                assets.append(AssetPlan(owner, asset, None if isnan(kw) else kw, room.get((t, owner), {})))
            yield MeterPlan(member.id, limits[member.id], assets, **meters.get((t, member.id), {}))

    return [
        QuarterPlan(at, list(meter_plans(t)), **community.get(t, {}), connection=run.site.connection)
        for t, at in enumerate(horizon.starts)
    ]


def reserve_orders_kw(run: Run, horizon: Horizon) -> list[float]:
    """The change in consumption that the stored activations asked for while it could still be made."""
    total = np.zeros(len(horizon))
    for day in days_between(run, horizon.start, horizon.end) if run.site.reserve else ():
        rows = run.rows("activations", day)
        names = "product", "direction", "start", "end", "energy_kwh", "unheard"
        for product, direction, start, end, kwh, is_unheard in zip(
            *(rows[n].to_list() for n in names), strict=True
        ):
            if product == "reserve" and not is_unheard and start < horizon.end and end > horizon.start:
                total += horizon.share(start, end) * SIGNS[direction] * kwh / ((end - start) / HOUR)
    return list(total.tolist())


def keep_on_their_way(run: Run, at: datetime, sent: Sequence[Commands]) -> None:
    """The late commands that have not acted by this time, for the run that simulates on from it."""
    rows = [[list(c.setpoints_kw.items()), c.net_kw, sorted(c.switched)] for c in sent]
    run.store.put_work(*_place_of_commands(run, at), json.dumps(rows).encode())


def on_their_way(run: Run, at: datetime) -> list[Commands]:
    rows = json.loads(run.store.get_work(*_place_of_commands(run, at)) or "[]")
    return [
        Commands({tuple(owner): kw for owner, kw in setpoints}, net_kw, frozenset(map(tuple, switched)))
        for setpoints, net_kw, switched in rows
    ]


def _place_of_commands(run: Run, at: datetime) -> tuple[str, date, str]:
    return run.site.name, at.astimezone(run.site.zone).date(), f"commands-{at:%d-%H%M}"


def in_periods(rows: pl.DataFrame, horizon: Horizon, *columns: str) -> Iterator[tuple[Any, ...]]:
    """Each row's period, and then these columns."""
    seconds = rows["start"].to_numpy().view(np.int64) // 10**6 - int(horizon.start.timestamp())
    periods = seconds // (60 * horizon.step_minutes)
    return zip(periods.tolist(), *(rows[name].to_list() for name in columns), strict=True)
