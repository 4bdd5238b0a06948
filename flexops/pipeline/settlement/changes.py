"""Whether a settled day is out of date, why a new settlement differs, and what that did to the bills."""

from collections.abc import Iterator
from contextlib import suppress

import polars as pl

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.core.text import listed
from flexops.core.time import DAY
from flexops.ledger.day import DayRecord
from flexops.ledger.entry import Entry, Kind
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.closing import actual_series, faults_of, series_where
from flexops.pipeline.settlement.versions import versions_of
from flexops.pipeline.trade import order_tables
from flexops.store.conform import conformed

_AMOUNTS = ("bill_eur", "gain_eur")
_HAS_COME = pl.col("known") & ~pl.col("known_then")
_HAS_GONE = pl.col("known_then") & ~pl.col("known")
_WAS_ACCEPTED, _IS_ACCEPTED = (pl.col(name).eq_missing(True) for name in ("accepted_then", "accepted"))
_MAY_PROVE_FAULTY = 4 * DAY
"""A sensor that fails late in a day shows it only afterwards."""
_IS_CORRECTED = pl.col("known") & pl.col("known_then") & (pl.col("value") != pl.col("value_then"))


def is_outdated(run: Run) -> bool:
    """Whether a settled day has got data that it lacked, or opens on holdings or peaks that have changed."""
    record = run.record()
    if not (record.settled and record.closed):
        return False
    if _opening_has_changed(record):
        return True
    is_recent = run.at - record.quarters.end < _MAY_PROVE_FAULTY
    if not (
        record.settled.is_provisional or is_recent or run.rows_of(record.closed, "series")["accepted"].any()
    ):
        return False
    versions = versions_of(run)
    if record.closed.lacking and (now := versions[-1].run.market.position(record)).orders is not None:
        is_same = all(rows.equals(record.rows(table)) for table, rows in order_tables(now, record).items())
        if tuple(now.caveats.lacking) != record.closed.lacking or not is_same:
            return True
    # Where the day's site file was not kept, today's may be of other members.
    members = {member.id for one in versions for member in one.run.site.members}
    if members != set(record.rows("readings")["member"]):
        return False
    if not record.settled.is_provisional:
        # A final bill stands, whatever has become of its files.
        with suppress(InputError):
            series = actual_series(run, versions)
            failing = series_where(run, series, _HAS_GONE)
            return bool(series_where(run, series, _HAS_GONE & _WAS_ACCEPTED) or faults_of(versions, failing))
        return False
    if series_where(run, series := actual_series(run, versions), _HAS_COME):
        return True
    # What came in place of a gap may fail a check, and then the mend is another.
    said = " ".join(flag.message for flag in record.settled.flags)
    named = [name for name in set(series.filter(~pl.col("known"))["series"]) if f"(series {name})" in said]
    return any(cause not in said for cause in faults_of(versions, named).values())


def reason_for(run: Run, closed: Entry) -> str | None:
    """What a day that has been closed again differs in from its settlement."""
    record = run.record()
    if not (record.settled and (then := record.closed)):
        return None

    def kinds(entry: Entry, *among: Kind) -> list[str]:
        return [one.id for one in record.behind(entry) if one.kind in among]

    series = run.rows_of(closed, "series")
    changes = _HAS_COME & ~_IS_ACCEPTED, _HAS_COME & _IS_ACCEPTED, _HAS_GONE, _IS_CORRECTED
    late, accepted, failing, corrected = (listed(series_where(run, series, change)) for change in changes)
    causes = {
        "it is settled on another site file": closed.corrects_site and closed.version != then.version,
        f"late values of {late} have come": late,
        f"values of {accepted} have been accepted": accepted,
        f"values of {failing} are no longer believed": failing,
        f"values of {corrected} have been corrected": corrected,
        "the buyer's orders have changed": kinds(closed, Kind.ORDERS) != kinds(then, Kind.ORDERS),
        "the buyer has answered": then.lacking and not closed.lacking,
        "the day before was settled again": _opening_has_changed(record),
        "it has other runs": kinds(closed, Kind.PLAN, Kind.RESCHEDULE)
        != kinds(then, Kind.PLAN, Kind.RESCHEDULE),
    }
    return "; ".join(cause for cause, holds in causes.items() if holds) or None


def bill_changes(run: Run, bills: pl.DataFrame, reason: str | None) -> tuple[pl.DataFrame, str | None]:
    """The table with what these bills change, and the reason. A live bill is no change to a simulated one."""
    changes, stored = run.rows("bill_changes"), run.rows("bills")
    if set(stored["basis"]) != set(bills["basis"]):
        return changes.clear(), reason
    differs = pl.any_horizontal(
        (pl.col(name) - pl.col(f"previous_{name}")).abs() >= 0.005 for name in _AMOUNTS
    )
    before = stored.select("member", pl.col(_AMOUNTS).name.prefix("previous_"))
    # A member who came or went had, or has, a bill of nothing.
    both = bills.select("member", *_AMOUNTS).join(before, "member", how="full", coalesce=True).fill_null(0)
    if len(new := both.filter(differs).sort("member")):
        reason = reason or "it was asked for, and other data or another release gave other bills"
    return pl.concat([changes, conformed("bill_changes", new, at=run.at, reason=reason)]), reason


def change_flags(changes: pl.DataFrame) -> Iterator[Flag]:
    if len(changes):
        change = pl.col("bill_eur") - pl.col("previous_bill_eur")
        moved = changes.group_by("member").agg(eur=change.sum())["eur"]
        amounts = f"by {moved.sum():+z.2f} EUR in all, and by up to {max(moved.abs()):.2f} EUR for one member"
        why = f", because {changes['reason'][-1]}" if changes["reason"][-1] else ""
        message = f"Settling again changed the bills {amounts}{why}. See bill_changes."
        yield Flag("settled_again", message, cost_eur=sum(moved.abs()))


def _opening_has_changed(record: DayRecord) -> bool:
    closed, before = record.closed, record.opens_on if record.has("peaks") else record.before
    if not (closed and "holdings" in closed.tables and before.settled) or closed.follows == before.settled.id:
        return False
    settlements = before.of_kind(Kind.SETTLE)
    ids = [entry.id for entry in settlements]
    followed = ids.index(closed.follows) if closed.follows in ids else None
    # A replay's forecasts would have drawn on all that came late for earlier days. A live day's could not.
    has_news = followed is None or any(one.reason for one in settlements[followed + 1 :])
    if record.mode is Mode.REPLAY and has_news:
        return True
    opened_on = None if followed is None else settlements[followed]
    return _left_by(before, opened_on) != _left_by(before, before.settled)


def _left_by(record: DayRecord, settled: Entry | None) -> list[object]:
    if settled is None:
        return []
    held = record.journals.rows(record.behind(settled)[0], "holdings")
    owed = record.journals.rows(settled, "bills").filter(pl.col("pool_owed_eur") > 0)[
        "member", "pool_owed_eur"
    ]
    closing = held["closing", "reference_closing", "alone_closing", "closing_price"]
    tables = closing, record.journals.rows(settled, "peaks"), owed
    rows = [row for rows in tables for row in rows.with_columns(pl.col(pl.Float64).round(6)).rows()]
    return [*rows, *filter(None, [settled.unsure_since])]
