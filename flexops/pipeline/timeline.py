"""The tables that grow through the day, read and written by time rather than by partition."""

from datetime import UTC, date, datetime, timedelta
from functools import reduce

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.time import DAY
from flexops.model.problem import States
from flexops.pipeline.run import Run
from flexops.planning.tables import states_from
from flexops.store.conform import conformed, no_rows

DAY_END = ("day_end_kwh", "day_end_other_state")
_INSTANT = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def days_between(run: Run, start: datetime, end: datetime) -> list[date]:
    first, last = (at.astimezone(run.site.zone).date() for at in (start, end - _INSTANT))
    return [first + i * DAY for i in range((last - first).days + 1)]


def rows_between(run: Run, table: str, start: datetime, end: datetime, by: str = "start") -> pl.DataFrame:
    days = [run.rows(table, day) for day in days_between(run, start, end)]
    return _stacked([_where(rows, _inside(rows[by], start, end)) for rows in days] or [no_rows(table)])


def replace_between(
    run: Run, table: str, start: datetime, end: datetime, rows: pl.DataFrame, by: str = "start"
) -> None:
    """Put these rows in the place of all that lie between two instants."""
    rows = conformed(table, rows)
    for day in days_between(run, start, end):
        whole, old = run.site.quarters(day), run.rows(table, day)
        new = _where(rows, _inside(rows[by], whole.start, whole.end))
        stamps = _microseconds(old[by])
        earlier, later = _where(old, stamps < _since_1970(start)), _where(old, stamps >= _since_1970(end))
        merged = _stacked([earlier, new, later])
        if (np.diff(_microseconds(merged[by])) < 0).any():
            merged = merged.sort(by, maintain_order=True)
        run.store.write_conformed(table, run.site.name, day, merged)


def last_reschedule(run: Run, before: datetime) -> datetime | None:
    """The latest one since the start of the day before."""
    since = run.site.quarters((before - _INSTANT).astimezone(run.site.zone).date() - DAY).start
    times = rows_between(run, "outlook", since, before)["planned_at"]
    return times[-1] if len(times) and times[-1] >= since else None


def reschedule_times(run: Run) -> list[datetime]:
    """Those of the run's day, in order."""
    start = run.site.quarters(run.day).start
    return [at for at in run.rows("outlook")["planned_at"].unique().sort() if at >= start]


def states_at(run: Run, at: datetime) -> States:
    return states_from(rows_between(run, "states", at, at + _INSTANT, by="at"))


def expected_start(run: Run) -> States:
    """The state that the day before was expected to leave, as far as was known at the run's time."""
    states = run.rows("states", run.day - DAY).filter(pl.col("at") < run.at)
    latest = states.filter(pl.col("at") == pl.col("at").max())
    return possible(run, states_from(latest, *DAY_END))


def possible(run: Run, states: States) -> States:
    """For the assets as the site file now has them."""
    assets = run.site.assets
    return {owner: assets[owner].nearest_possible(own) for owner, own in states.items() if owner in assets}


def _inside(stamps: pl.Series, start: datetime, end: datetime) -> NDArray[np.bool_]:
    times = _microseconds(stamps)
    return (times >= _since_1970(start)) & (times < _since_1970(end))


def _microseconds(stamps: pl.Series) -> NDArray[np.int64]:
    return stamps.to_numpy().view(np.int64)


def _since_1970(at: datetime) -> int:
    return (at - _EPOCH) // _INSTANT


def _where(rows: pl.DataFrame, chosen: NDArray[np.bool_]) -> pl.DataFrame:
    """A slice where the rows are adjacent, as they mostly are, since a filter takes far longer."""
    first, count = int(chosen.argmax()) if len(chosen) else 0, int(chosen.sum())
    return rows.slice(first, count) if chosen[first : first + count].all() else rows.filter(chosen)


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return reduce(pl.DataFrame.vstack, [frame for frame in frames if frame.height] or frames[:1]).rechunk()
