"""Books out to the market, and its orders back into the tables."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from flexops.core.bids import PeriodBids, Standing
from flexops.core.direction import DIRECTIONS
from flexops.core.flag import Flag
from flexops.core.orders import Orders
from flexops.core.time import HOUR, Floats, Horizon
from flexops.market.offers import BidPeriod, Book, DayAheadBook, EnergyBook
from flexops.market.outbox import SendStatus
from flexops.market.reserve_books import bid_period, energy_book, energy_books, period_rows
from flexops.market.standing import standing_in
from flexops.pipeline.flags import raise_flags
from flexops.pipeline.markets.market import Position, Submission
from flexops.pipeline.run import Run
from flexops.pipeline.timeline import days_between
from flexops.store.parquet import schema

_NOT_TAKEN = (SendStatus.GATE_CLOSED, SendStatus.NOT_RECEIVED, SendStatus.REJECTED)
_MINUTE = timedelta(minutes=1)


def submit(run: Run, book: Book, gate: datetime) -> Submission:
    """Make the book stand at the market, and flag it if the market holds less."""
    sent = run.market.submit(book, gate)
    if sent.revision is not None:
        flags = list(sent.remarks)
        if sent.status is SendStatus.BELOW_MINIMUM:
            flags.append(Flag("below_minimum", sent.summary))
        raise_flags(replace(run, day=book.day), f"submit-{book.product}", flags, hourly=sent.hour is not None)
    return sent


def open_periods(run: Run, hour_start: datetime) -> list[datetime]:
    """The starts of the hour's bid periods whose gate is open at the run's time."""
    return [start for start in run.site.bid_starts(hour_start) if run.at < run.site.bid_gate(start)]


def store_bids(run: Run, hour_start: datetime, periods: Sequence[PeriodBids]) -> None:
    """Replace the hour's open periods: one that is left out is withdrawn. Closed ones stay as they are."""
    if strays := {period.start for period in periods} - set(run.site.bid_starts(hour_start)):
        raise ValueError(f"{min(strays)} starts no bid period of the hour from {hour_start}")
    if not (starts := open_periods(run, hour_start)):
        return
    day, first = _day_of(run, hour_start), starts[0]
    if first > hour_start:
        # A closed period reaches further only if period_minutes has been shortened since it was bid.
        first = max([first, *(one.end for one in _stored_periods(run, hour_start) if one.start < first)])
    fresh = [bid_period(run.site, planned) for planned in periods if planned.start >= first]
    for table, rows in period_rows(fresh).items():
        stored = run.rows(table, day)
        kept = stored.filter(~pl.col("start").is_between(first, hour_start + HOUR, "left"))
        if rows or len(kept) < len(stored):
            added = _frame(table, [row | {"bid_at": run.at} for row in rows])
            _update(run, day, table, pl.concat([kept, added]).sort("start", maintain_order=True))


def send_bids(run: Run, hour_start: datetime) -> Submission:
    """Put an hour's stored periods in the BSP's hands. With none stored, it withdraws what stands.

    If a period's gate closes before the book gets through, it stays as it stands and the rest are sent.
    """
    site, day = run.site, _day_of(run, hour_start)
    stored = _stored_periods(run, hour_start)
    starts = open_periods(run, hour_start) or site.bid_starts(hour_start)[-1:]
    for first in starts:
        held = _periods_of(run.market.standing_bids(day), hour_start) if first > hour_start else ()
        closed = [period for period in held if period.start < first]
        free = max([first, *(period.end for period in closed)])
        periods = closed + [period for period in stored if period.start >= free]
        gate = site.bid_gate(first)
        sent = submit(run, energy_book(site.name, site.timezone, day, hour_start, periods), gate)
        if sent.status not in _NOT_TAKEN or run.clock.now() < gate:
            break
    if first > starts[0]:
        missed = f"{starts[0].astimezone(site.zone):%H:%M} to {first.astimezone(site.zone):%H:%M}"
        raise_flags(run, "bid", [Flag("missed_bids", f"The bids for {missed} were not taken by their gate.")])
    return sent


def fetch_orders(run: Run, day: date) -> list[Flag]:
    """Bring `awards`, `activations` and `submitted_baseline` up to date."""
    return store_position(run, day, run.market.position(day))


def store_position(run: Run, day: date, position: Position) -> list[Flag]:
    for table, orders in position.orders or ():
        rows = [vars(order) | {"unheard": order in position.unheard} for order in orders]
        _update(run, day, table, _frame(table, rows))
    return [*position.flags, *_update_baseline(run, day, position)]


def stored_orders(run: Run, day: date) -> Orders:
    return Orders.model_validate({table: run.rows(table, day).to_dicts() for table in Orders.model_fields})


def standing_position(run: Run, horizon: Horizon) -> Standing:
    """For a horizon of quarter-hours. Day-ahead baselines and awards are as `fetch_orders` left them."""
    days = days_between(run, horizon.start, horizon.end)
    each = [_standing(run, day, _day_ahead_kw(run, day), run.market.standing_bids(day)) for day in days]
    first = (horizon.start - run.site.quarters(days[0]).start) // horizon.resolution
    inside = slice(first, first + len(horizon))
    return Standing(
        np.concatenate([one.day_ahead_kw for one in each])[inside],
        np.concatenate([one.baseline_kw for one in each])[inside],
        {side: np.concatenate([one.bid_kw[side] for one in each])[inside] for side in DIRECTIONS},
    )


def submitted_baseline(run: Run, day: date) -> Floats | None:
    """The one that stands in each quarter-hour of the day; None if none does in any."""
    baseline_kw = standing_position(run, run.site.quarters(day)).baseline_kw
    return None if np.isnan(baseline_kw).all() else baseline_kw


def _day_of(run: Run, at: datetime) -> date:
    return at.astimezone(run.site.zone).date()


def _stored_periods(run: Run, hour: datetime) -> Sequence[BidPeriod]:
    day = _day_of(run, hour)
    books = energy_books(run.site, day, run.rows("energy_bids", day), run.rows("gate_baselines", day))
    return _periods_of(books, hour)


def _periods_of(books: Sequence[EnergyBook], hour: datetime) -> Sequence[BidPeriod]:
    return next((book.bid_periods for book in books if book.hour == hour), ())


def _day_ahead_kw(run: Run, day: date) -> Floats:
    rows = run.rows("submitted_baseline", day)
    # Files from before there were gate baselines have neither `origin` nor `day_ahead_kw`.
    return _in_quarters(run, day, rows["net_kw" if rows["origin"].has_nulls() else "day_ahead_kw"].to_numpy())


def _in_quarters(run: Run, day: date, day_ahead_kw: Floats) -> Floats:
    """A day-ahead baseline covers the whole day, or none of it."""
    count = len(run.site.quarters(day))
    if not len(day_ahead_kw) or np.isnan(day_ahead_kw).any():
        return np.full(count, np.nan)
    return np.repeat(day_ahead_kw, count // len(day_ahead_kw))


def _standing(run: Run, day: date, day_ahead_kw: Floats, books: Sequence[EnergyBook]) -> Standing:
    curves = []
    if (
        any(book.periods for book in books)
        and "curves" in (awards := run.rows("awards", day))["product"].to_list()
    ):
        curves = awards.filter(product="curves").select("start", "end").rows()
    return standing_in(run.site.quarters(day), day_ahead_kw, books, curves)


def _update_baseline(run: Run, day: date, position: Position) -> list[Flag]:
    offering = [book for book in position.books if isinstance(book, DayAheadBook) and not book.is_empty]
    day_ahead_kw = _in_quarters(run, day, np.array(offering[-1].baseline_kw if offering else ()))
    bids = position.bids
    minutes = min(
        run.site.bid_period // _MINUTE,
        offering[-1].step_minutes if offering else run.site.step_minutes,
        *((period.end - period.start) // _MINUTE for book in bids for period in book.periods[:1]),
    )
    rows = _baseline_rows(run.site.quarters(day), _standing(run, day, day_ahead_kw, bids), minutes)
    _update(run, day, "submitted_baseline", rows)
    if len({book.baseline_kw for book in offering}) > 1:
        cause = f"The curves and the reserve of {day} stand on different baselines"
        return [Flag("baselines_differ", f"{cause}; the one sent last is used. Tell the BSP.")]
    return []


def _baseline_rows(quarters: Horizon, standing: Standing, minutes: int) -> pl.DataFrame:
    """A row for each period of this length that has a baseline."""
    rows = np.arange(0, len(quarters), minutes // quarters.step_minutes)
    rows = rows[np.isfinite(standing.baseline_kw[rows])]
    net_kw, day_ahead_kw = standing.baseline_kw[rows], standing.day_ahead_kw[rows]
    seconds = int(quarters.start.timestamp()) + 60 * quarters.step_minutes * rows
    columns = {
        "start": seconds * 1_000_000,
        "net_kw": net_kw,
        "day_ahead_kw": day_ahead_kw,
        "origin": np.where(net_kw == day_ahead_kw, "day_ahead", "gate").tolist(),
    }
    return pl.DataFrame(columns, schema=schema("submitted_baseline"), nan_to_null=True)


def _frame(table: str, rows: list[dict[str, Any]]) -> pl.DataFrame:
    return pl.DataFrame(rows, schema=schema(table))


def _update(run: Run, day: date, table: str, rows: pl.DataFrame) -> None:
    """Write only a change, and keep no table that is empty."""
    if rows.is_empty():
        run.store.drop(table, run.site.name, day)
    elif not rows.equals(run.rows(table, day)):
        run.store.write(table, run.site.name, day, rows)
