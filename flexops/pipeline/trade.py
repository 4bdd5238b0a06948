"""Books out to the market, and into the ledger what it then holds and what it orders."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime

import numpy as np
import polars as pl

from flexops.core.basis import SANDBOX
from flexops.core.direction import DIRECTIONS
from flexops.core.flag import Flag
from flexops.core.orders import Standing
from flexops.core.time import MINUTE, Floats, Horizon, days_between
from flexops.ledger.day import DayRecord
from flexops.ledger.entry import Entry, Kind
from flexops.ledger.journals import Tables
from flexops.market.market import Position, Submission
from flexops.market.outbox import SendStatus
from flexops.market.standing import standing_in
from flexops.pipeline.run import Run
from flexops.products import PRODUCTS
from flexops.products.books import Book, DayAheadBook, EnergyBook
from flexops.products.energy_bids import period_rows
from flexops.store.conform import conformed, with_rows
from flexops.store.parquet import schema


def submit(run: Run, book: Book, gate: datetime) -> Submission:
    """Make the book stand at the market, and flag it if the market holds less."""
    try:
        sent = run.market.submit(book, gate)
    finally:
        note_sent(run, book.day)
    if sent.revision is not None:
        flags = [
            *sent.remarks,
            *[Flag("below_minimum", sent.summary)] * (sent.status is SendStatus.BELOW_MINIMUM),
        ]
        run.raise_flags(f"submit-{book.product}", flags, hourly=sent.hour is not None, day=book.day)
    return sent


def note_sent(run: Run, day: date, own_plan: Sequence[Entry] = ()) -> None:
    """Record the receipts, and make the plan stand whose offers the buyer holds. If none, `own_plan` does."""
    if not (run.market.sends or own_plan):
        return
    with run.ledger.locked(), run.ledger.batch():
        record, books = run.record(day), list[Book]()
        if run.market.sends:
            _append_news(
                run, record, Kind.SENT, {"receipts": run.market.receipts(record)} | _held_bids(run, record)
            )
            if SANDBOX in record.taken["destination"] and SANDBOX not in run.record(day).taken["destination"]:
                # The day's money is now real, so what the sandbox ordered is no part of it.
                run.append(Kind.ORDERS, day=day)
            books += run.market.standing_books(record)
        standing = record.plan if record.plans else []
        plan = _plan_behind(books, record, own_plan, standing)
        if plan and [entry.id for entry in plan] != [entry.id for entry in standing]:
            run.append(Kind.PLAN, None, plan, day=day, version=plan[-1].version, counts_from=run.next_quarter)


def fetch_orders(run: Run, day: date) -> Position:
    """Bring `awards`, `activations` and `submitted_baseline` up to date."""
    position = run.market.position(run.record(day))
    # A receipt that was lost may have been found.
    note_sent(run, day)
    record = run.record(day)
    if not (
        position.books
        or position.bids
        or any(dict(position.orders or ()).values())
        or record.of_kind(Kind.ORDERS)
    ):
        return position
    tables = order_tables(position, record)
    tables["submitted_baseline"] = _baseline_rows(run, record, position, tables["awards"])
    _append_news(run, record, Kind.ORDERS, tables)
    if len({book.baseline_kw for book in _offering(position)}) > 1:
        cause = f"The curves and the reserve of {day} stand on different baselines"
        return position.flagged(
            Flag("baselines_differ", f"{cause}; the one sent last is used. Tell the BSP.")
        )
    return position


def order_tables(position: Position, record: DayRecord) -> dict[str, pl.DataFrame]:
    """If no orders came, the last ones stand."""
    if position.orders is None:
        return {table: record.rows(table) for table in ("awards", "activations")}
    unheard, tables = Counter(position.caveats.unheard), {}
    for table, orders in position.orders:
        rows = []
        for order in orders:
            # Of two that are alike, one may have been heard.
            rows.append(vars(order) | {"unheard": unheard[order] > 0})
            unheard[order] -= 1
        tables[table] = conformed(table, pl.DataFrame(rows, schema(table)))
    return tables


def standing_position(run: Run, horizon: Horizon) -> Standing:
    """For a horizon of quarter-hours. Day-ahead baselines and awards are as `fetch_orders` left them."""
    records = [run.record(day) for day in days_between(run.site.zone, horizon.start, horizon.end)]
    each = []
    for record in records:
        day_ahead_kw = _in_quarters(record, record.rows("submitted_baseline")["day_ahead_kw"].to_numpy())
        each.append(_standing(record, day_ahead_kw, run.market.standing_bids(record), record.rows("awards")))
    first = (horizon.start - records[0].quarters.start) // horizon.resolution
    inside = slice(first, first + len(horizon))
    return Standing(
        np.concatenate([one.day_ahead_kw for one in each])[inside],
        np.concatenate([one.baseline_kw for one in each])[inside],
        {side: np.concatenate([one.bid_kw[side] for one in each])[inside] for side in DIRECTIONS},
    )


def _plan_behind(
    books: Sequence[Book], record: DayRecord, own: Sequence[Entry], standing: Sequence[Entry]
) -> list[Entry]:
    offered = {book.digest for book in books if not book.is_empty}
    plans = (own, standing, *(_plans_made(record) if offered else ()))
    plan = next((one for one in plans if one and offered <= {entry.book for entry in one}), standing)
    # A book that rests on others may be withdrawn, or never taken, while they stand.
    resting = [product.step for product in PRODUCTS.values()][1:]
    return [one for one in plan if one.kind not in resting or one.book in offered or not books]


def _plans_made(record: DayRecord) -> Iterator[list[Entry]]:
    """The latest first."""
    for last in reversed([entry for entry in record.entries if entry.book]):
        yield [*record.behind(last), last]


def _held_bids(run: Run, record: DayRecord) -> dict[str, pl.DataFrame]:
    periods, tables = [p for book in run.market.standing_bids(record) for p in book.bid_periods], {}
    for table, rows in period_rows(periods).items():
        held = conformed(table, pl.DataFrame([row | {"bid_at": run.at} for row in rows])).drop("bid_at")
        made = pl.concat([record.rows(table), record.planned_bids(table)]).unique(held.columns, keep="first")
        dated = held.join(made, held.columns, "left", maintain_order="left")
        dated = dated.sort("start", maintain_order=True)
        tables[table] = dated.with_columns(pl.col("bid_at").fill_null(run.at))
    return tables


def _append_news(run: Run, record: DayRecord, kind: Kind, tables: Tables) -> None:
    """Only a change, and no table that is empty."""
    tables = {name: conformed(name, rows) for name, rows in with_rows(tables).items()}
    last = record.latest(kind)
    known = {name: run.rows_of(last, name) for name in last.tables} if last else {}
    if tables.keys() != known.keys() or not all(rows.equals(known[name]) for name, rows in tables.items()):
        run.append(kind, tables, day=record.day)


def _offering(position: Position) -> list[DayAheadBook]:
    return [book for book in position.books if isinstance(book, DayAheadBook) and not book.is_empty]


def _in_quarters(record: DayRecord, day_ahead_kw: Floats) -> Floats:
    """A day-ahead baseline covers the whole day, or none of it."""
    if not len(day_ahead_kw) or np.isnan(day_ahead_kw).any():
        return np.full(len(record.quarters), np.nan)
    return np.repeat(day_ahead_kw, len(record.quarters) // len(day_ahead_kw))


def _standing(
    record: DayRecord, day_ahead_kw: Floats, bids: Sequence[EnergyBook], awards: pl.DataFrame
) -> Standing:
    is_scheduled = [PRODUCTS[product].is_scheduled for product in awards["product"].to_list()]
    scheduled = awards.filter(is_scheduled).select("start", "end").rows() if any(is_scheduled) else []
    return standing_in(record.quarters, day_ahead_kw, bids, scheduled)


def _baseline_rows(run: Run, record: DayRecord, position: Position, awards: pl.DataFrame) -> pl.DataFrame:
    """A row for each bid period or, if that is shorter, each day-ahead period that has a baseline."""
    offering, quarters = _offering(position), record.quarters
    day_ahead_kw = _in_quarters(record, np.array(offering[-1].baseline_kw if offering else ()))
    standing = _standing(record, day_ahead_kw, position.bids, awards)
    minutes = min(
        run.site.rules.bid_period // MINUTE,
        offering[-1].step_minutes if offering else run.site.step_minutes,
        *((period.end - period.start) // MINUTE for book in position.bids for period in book.periods[:1]),
    )
    rows = np.arange(0, len(quarters), minutes // quarters.step_minutes)
    rows = rows[np.isfinite(standing.baseline_kw[rows])]
    net_kw, day_ahead_kw = standing.baseline_kw[rows], standing.day_ahead_kw[rows]
    columns = {
        "start": (int(quarters.start.timestamp()) + 60 * quarters.step_minutes * rows) * 1_000_000,
        "net_kw": net_kw,
        "day_ahead_kw": day_ahead_kw,
        "origin": np.where(net_kw == day_ahead_kw, "day_ahead", "gate").tolist(),
    }
    return pl.DataFrame(columns, schema=schema("submitted_baseline"), nan_to_null=True)
