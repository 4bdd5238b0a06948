"""The active plan as the rows of its tables: written from quarter-hour plans, and read back as such."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime, timedelta
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from flexops.control.plan import AssetPlan, HeadroomStep, MeterLimits, MeterPlan, QuarterPlan
from flexops.core.direction import Direction
from flexops.core.time import Floats, Horizon
from flexops.model.headroom import Targets
from flexops.model.problem import Owner
from flexops.site.schema import Site

_HEADROOM_COLUMNS = ("member", "asset", "direction", "step", *HeadroomStep._fields)
_METER_COLUMNS = ("member", "net_kw", "buy_price", "sell_price", "peak_kw", "peak_price", "paid_peak_kw")
_COMMUNITY_COLUMNS = (*(field.name for field in fields(Targets)), "pool_fee")


class DayAheadSetpoints(NamedTuple):
    schedules: pl.DataFrame
    period: timedelta
    counts_from: datetime


@dataclass(frozen=True)
class ActivePlan:
    """A reschedule's plan, and the day-ahead plans for the time and the assets that it leaves out."""

    planned_at: datetime | None = None
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    day_ahead: Sequence[DayAheadSetpoints] = ()
    entry: str | None = None
    """The reschedule's in the ledger, if that is all that it is made of."""

    def setpoints_kw(self, horizon: Horizon) -> dict[Owner, Floats]:
        """NaN where there is none."""
        setpoints: dict[Owner, Floats] = defaultdict(lambda: np.full(len(horizon), nan))
        for rows, period, counts_from in self.day_ahead:
            first, repeats = (
                max((counts_from - horizon.start) // horizon.resolution, 0),
                period // horizon.resolution,
            )
            for t, member, asset, kw in in_periods(
                rows, horizon, "member", "asset", "setpoint_kw", back=repeats - 1
            ):
                setpoints[member, asset][max(t, first) : t + repeats] = nan if kw is None else kw
        for t, member, asset, kw in self._rows("dispatch", horizon, "member", "asset", "setpoint_kw"):
            setpoints[member, asset][t] = nan if kw is None else kw
        return dict(setpoints)

    def power_kw(self, horizon: Horizon) -> dict[Owner, Floats]:
        """As the reschedule planned it; NaN beyond its end."""
        power: dict[Owner, Floats] = defaultdict(lambda: np.full(len(horizon), nan))
        for t, member, asset, kw in self._rows("dispatch", horizon, "member", "asset", "power_kw"):
            power[member, asset][t] = kw
        return dict(power)

    def quarters(self, site: Site, horizon: Horizon) -> list[QuarterPlan]:
        """What no reschedule reached has set-points alone."""
        headroom: dict[tuple[int, Owner], dict[Direction, list[HeadroomStep]]] = defaultdict(dict)
        for t, member, asset, direction, _, *step in self._rows("room", horizon, *_HEADROOM_COLUMNS):
            headroom[t, (member, asset)].setdefault(direction, []).append(HeadroomStep(*step))
        peaks, meters = site.peak_charges, {}
        for t, member, *values in self._rows("meter_outlook", horizon, *_METER_COLUMNS):
            assert self.planned_at
            shares_peak = member in peaks and peaks[member].goes_on(
                horizon.starts[t], self.planned_at, site.zone
            )
            meters[t, member] = _given(_METER_COLUMNS[1:], values) | {"shares_peak": shares_peak}
        rows = self._rows("outlook", horizon, *_COMMUNITY_COLUMNS)
        community = {t: _given(_COMMUNITY_COLUMNS, values) for t, *values in rows}
        setpoints = {owner: kw.tolist() for owner, kw in self.setpoints_kw(horizon).items()}
        members = sorted(site.members, key=lambda member: member.id)
        limits = {member.id: MeterLimits.of(member) for member in members}

        def meter_plans(t: int) -> Iterator[MeterPlan]:
            for member in members:
                assets = []
                for asset in sorted(member.assets, key=lambda asset: asset.id):
                    owner = member.id, asset.id
                    kw = setpoints[owner][t] if owner in setpoints else nan
                    assets.append(
                        AssetPlan(owner, asset, None if isnan(kw) else kw, headroom.get((t, owner), {}))
                    )
                yield MeterPlan(member.id, limits[member.id], assets, **meters.get((t, member.id), {}))

        return [
            QuarterPlan(at, list(meter_plans(t)), **community.get(t, {}), connection=site.connection)
            for t, at in enumerate(horizon.starts)
        ]

    def _rows(self, table: str, horizon: Horizon, *columns: str) -> Iterator[tuple[Any, ...]]:
        return in_periods(self.tables[table], horizon, *columns) if table in self.tables else iter(())


def in_periods(
    rows: pl.DataFrame, horizon: Horizon, *columns: str, back: int = 0
) -> Iterator[tuple[Any, ...]]:
    """The period and these columns, of each row in the horizon or up to `back` periods before it."""
    seconds = rows["start"].to_numpy().view(np.int64) // 10**6 - int(horizon.start.timestamp())
    periods = seconds // (60 * horizon.step_minutes)
    inside = np.flatnonzero((periods >= -back) & (periods < len(horizon)))
    chosen = pl.DataFrame([rows.get_column(name) for name in columns])[inside]
    return zip(periods[inside].tolist(), *(column.to_list() for column in chosen), strict=True)


def headroom_frame(plans: Sequence[QuarterPlan]) -> pl.DataFrame:
    rows = [
        [
            (*asset.owner, direction, number, *step)
            for meter in plan.meters
            for asset in meter.assets
            for direction, steps in asset.headroom.items()
            for number, step in enumerate(steps)
        ]
        for plan in plans
    ]
    return _frame(plans, rows, _HEADROOM_COLUMNS)


def meter_outlook_frame(plans: Sequence[QuarterPlan]) -> pl.DataFrame:
    def row(m: MeterPlan) -> tuple[Any, ...]:
        peak = (m.peak_kw, m.peak_price, m.paid_peak_kw) if m.peak_kw < np.inf else (None,) * 3
        return m.member, m.net_kw, m.buy_price, m.sell_price, *peak

    return _frame(plans, [list(map(row, plan.meters)) for plan in plans], _METER_COLUMNS)


def _given(names: Sequence[str], values: Sequence[Any]) -> dict[str, Any]:
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


def _frame(plans: Sequence[QuarterPlan], rows: list[list[Any]], names: Sequence[str]) -> pl.DataFrame:
    """`rows` has a list for each plan."""
    if not any(rows):
        return pl.DataFrame()
    columns = zip(*(row for own in rows for row in own), strict=True)
    starts = pl.Series("start", [plan.start for plan in plans])[
        np.repeat(range(len(plans)), list(map(len, rows)))
    ]
    return pl.DataFrame([starts, *map(pl.Series, names, columns)])
