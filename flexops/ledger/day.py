"""A day's own record: its tables as the runs that stand have them, and the site as it then was."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import polars as pl

from flexops.core.basis import SANDBOX, Basis, Mode
from flexops.core.frames import between
from flexops.core.orders import Orders
from flexops.core.time import HOUR, MINUTE
from flexops.ledger.entry import NOTES, Entry, Job, Kind
from flexops.ledger.past_site import on_todays_files
from flexops.ledger.standing import StandingRuns
from flexops.site.schema import Site
from flexops.store.conform import conformed, no_rows
from flexops.store.parquet import schema
from flexops.store.tables import TABLES

HOURLY_PLAN = ("dispatch", "outlook", "room", "meter_outlook")
BIDS = ("energy_bids", "gate_baselines")
_OF_NO_RUN = ("device_readings", "backtest", "comparison", "lead_time", "best_notice")
PUBLISHED = (*(table for table in TABLES if table not in (*_OF_NO_RUN, "results")), "results")
"""In the order in which they are written. A day that has `results` is wholly settled."""


class Piece(NamedTuple):
    """An entry's rows, or those of them that start in this time."""

    entry: Entry
    start: datetime | None = None
    end: datetime | None = None


class DayRecord(StandingRuns):
    def has(self, table: str) -> bool:
        """Whether a run that stands wrote it, be it with no rows."""
        if table in (*BIDS, "runs"):
            return not self.rows(table).is_empty()
        if table == "dispatch" and self._actual:
            return True
        return any(table in (*piece.entry.tables, "flags") for piece in self.pieces(table))

    def rows(self, table: str) -> pl.DataFrame:
        if table == "flags":
            return self._flags()
        if table == "runs":
            return self._runs()
        if table in BIDS:
            return self._bids(table)
        if table == "dispatch":
            return self._dispatch()
        return self.joined(self.pieces(table), table)

    def pieces(self, table: str) -> list[Piece]:
        """What the table is made of. It changes only if they do."""
        if table == "flags":
            return [Piece(entry) for entry in self._flagged]
        if table == "runs":
            return [Piece(entry) for entry in self.written if entry.kind not in NOTES]
        if table in HOURLY_PLAN:
            return self._active_plans + self._actual * (table == "dispatch")
        if table in BIDS:
            return [Piece(one) for one in (*self.bidding(), self.latest(Kind.SENT)) if one]
        if table == "readings":
            return [Piece(self.closed)] if self.closed else self._observed
        # A reschedule repeats the states that were observed for it.
        hourly = self.reschedules + self.observations[len(self.reschedules) :]
        entries = (
            *self.plan,
            self.latest(Kind.SENT),
            self.latest(Kind.ORDERS),
            *hourly,
            self.closed,
            self.settled,
        )
        pieces = [Piece(entry) for entry in entries if entry and table in entry.tables]
        # Validation may have replaced them by estimates.
        return pieces[-1:] if table == "inputs" else pieces

    def joined(self, pieces: Sequence[Piece], table: str) -> pl.DataFrame:
        frames = []
        for entry, start, end in pieces:
            rows = self.journals.rows(entry, table)
            if start and end and entry.start and entry.end and (entry.start < start or entry.end > end):
                rows = between(rows, start, end)
            frames.append(rows)
        return pl.concat(frames) if frames else no_rows(table)

    def observed_readings(self) -> pl.DataFrame:
        """As the hourly runs found them, whether or not the day has been closed since."""
        return self.joined(self._observed, "readings")

    @cached_property
    def _observed(self) -> list[Piece]:
        """The next day's first run finds the last."""
        day, entries = self.quarters, (*self.observations, *self.after.observations[:1])
        own = (one for one in entries if self.reaches(one) and "readings" in one.tables)
        return [Piece(one, day.start, day.end) for one in own]

    def bidding(self, before: datetime | None = None) -> list[Entry]:
        """For each of the day's hours, the last reschedule that made bids for it."""
        day, by_hour = self.quarters, {}
        earlier = self.before.reschedules if self.earlier_reschedules else []
        for entry in (*earlier, *self.reschedules):
            hour = (entry.run.at + HOUR - day.start) // HOUR
            is_due = 0 <= hour < (day.end - day.start) // HOUR and (before is None or entry.run.at < before)
            if is_due and BIDS[0] in entry.tables:
                by_hour[hour] = entry
        return list(by_hour.values())

    def planned_bids(self, table: str, before: datetime | None = None) -> pl.DataFrame:
        """Whether or not they were sent."""
        return self.joined([Piece(entry) for entry in self.bidding(before)], table)

    @cached_property
    def orders(self) -> Orders:
        return Orders.model_validate({table: self.rows(table).to_dicts() for table in Orders.model_fields})

    def basis(self, site: Site) -> Basis:
        """The site says where live offers go, for a day on which none left."""
        if self.mode is not Mode.LIVE:
            return Basis.SANDBOX if self.mode is Mode.REHEARSAL else Basis.REPLAY
        destinations = set(self.taken["destination"]) or set(self.rows("receipts")["destination"])
        in_sandbox = destinations == {SANDBOX} if destinations else site.sells_to_sandbox
        return Basis.SANDBOX if in_sandbox else Basis.LIVE

    @cached_property
    def taken(self) -> pl.DataFrame:
        """The receipts that were given, at whichever address. The sandbox's count only if it had them all."""
        receipts = self.rows("receipts").drop_nulls("receipt_id")
        real = receipts.filter(pl.col("destination") != SANDBOX)
        return real if len(real) else receipts

    def site_as_planned(self, today: Site) -> Site:
        return self.site_of(self.plan[-1].version if self.plan else self.versions[0][1], today)

    def site_of(self, version: str | None, today: Site) -> Site:
        if version is None or (site := self.journals.site_of(version)).written == today.written:
            return today
        return on_todays_files(site, today, (self.quarters.start, self.quarters.end))

    @cached_property
    def _active_plans(self) -> list[Piece]:
        day, entries = self.quarters, [*filter(self.reaches, self.earlier_reschedules), *self.reschedules]
        return [
            Piece(entry, max(entry.run.at, day.start), following.run.at if following else day.end)
            for entry, following in zip_longest(entries, entries[1:])
        ]

    @cached_property
    def _actual(self) -> list[Piece]:
        return [Piece(self.closed)] if self.closed and "actual" in self.closed.tables else []

    def _dispatch(self) -> pl.DataFrame:
        """The plans, and beside them what the closed day found."""
        planned, actual = self.joined(self._active_plans, "dispatch"), self.joined(self._actual, "actual")
        if actual.is_empty():
            return planned
        key = ["start", "member", "asset"]
        plans = planned.drop(actual.drop(key).columns)
        return plans.join(actual, key, "full", coalesce=True, maintain_order="left_right")[planned.columns]

    def _bids(self, table: str) -> pl.DataFrame:
        """What the buyer holds, and for the other hours what was planned."""
        planned = self.planned_bids(table)
        if (sent := self.latest(Kind.SENT)) is None:
            return planned
        held = self.journals.rows(sent, "receipts").drop_nulls(["hour", "receipt_id"])["hour"]
        hour = pl.col("start") - (pl.col("start") - self.quarters.start).dt.total_minutes() % 60 * MINUTE
        unsent = planned.filter(~hour.is_in(held.implode()))
        return pl.concat([self.journals.rows(sent, table), unsent]).sort("start", maintain_order=True)

    @cached_property
    def _flagged(self) -> list[Entry]:
        # The controller's flags replace none.
        notes = {
            (e.part, e.id if e.run.job is Job.CONTROL else e.start): e for e in self.of_kind(Kind.FLAGS)
        }.values()
        entries = (*self.plan, *self.observations, *self.reschedules, *notes, self.closed, self.settled)
        return [entry for entry in entries if entry and entry.flags]

    def _flags(self) -> pl.DataFrame:
        rows = [
            {"at": entry.run.at, "step": entry.part if entry.kind is Kind.FLAGS else entry.kind.value}
            | vars(flag)
            for entry in self._flagged
            for flag in entry.flags
        ]
        return conformed("flags", pl.DataFrame(rows, schema("flags")))

    def _runs(self) -> pl.DataFrame:
        standing = [*(self.plan if self.plans else ()), *self.reschedules, *filter(None, [self.settled])]
        standing_runs = {entry.run.id for entry in standing}
        rows = [
            vars(own[0].run)
            | {"run": own[0].run.id, "written_at": own[-1].written_at, "last_step": own[-1].kind.value}
            | {"stands": own[0].run.id in standing_runs, "site_version": own[-1].version}
            | {"reason": next((entry.reason for entry in reversed(own) if entry.reason), None)}
            for own in self._by_run()
        ]
        return conformed("runs", pl.DataFrame(rows, schema("runs")))

    def _by_run(self) -> Iterator[list[Entry]]:
        """The steps of each of the day's own runs."""
        runs: dict[str, list[Entry]] = {}
        for entry in self.written:
            if entry.kind not in NOTES and (entry.kind is not Kind.PLAN or entry.run.job is Job.DAY_AHEAD):
                runs.setdefault(entry.run.id, []).append(entry)
        return iter(runs.values())
