"""A day of format 1, which had tables and work files, as the entries that its runs would have left."""

import hashlib
import io
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from flexops.core.basis import SANDBOX, Basis, Mode
from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.core.time import DAY, HOUR, QUARTER
from flexops.core.wire import json_digest
from flexops.ledger.bills import with_totals
from flexops.ledger.day import BIDS, HOURLY_PLAN
from flexops.ledger.entry import Author, Entry, Job, Kind, new_id
from flexops.ledger.journals import Tables
from flexops.ledger.ledger import Ledger
from flexops.ledger.standing import LONGEST_PLAN_DAYS
from flexops.site.schema import Written
from flexops.store.conform import no_rows, with_rows
from flexops.store.files import file_name
from flexops.store.packs import unpacked
from flexops.store.parquet import folder_key
from flexops.store.tables import day_ahead, settlement

_PLAN = {
    Kind.INGEST: ("inputs",),
    Kind.VALIDATE: ("validation",),
    Kind.BASELINE: [table for table in day_ahead.TABLES if table not in ("solves", "reserve_offers")],
    Kind.OFFER: ("offers",),
    Kind.RESERVE: ("reserve_offers",),
}
_BOOKS = {Kind.OFFER: "curves", Kind.RESERVE: "reserve"}
_CLOSED = ("readings", "reference", "holdings")
_ONCE_A_DAY = ("unmet", "held-back", "withdrawn", "submit-curves", "submit-reserve", "settle-again")
Read = Callable[[str, date], pl.DataFrame | None]
"""A table's day, if it was written."""


class OldDay:
    def __init__(self, ledger: Ledger, day: date, read: Read) -> None:
        self._ledger, self._day, self._read = ledger, day, cache(read)
        self._quarters = ledger.day(day).quarters
        self._work = self._work_of(day)
        self._mark = ledger.store.volume.read(f"_live/site={file_name(ledger.site)}/{day}")
        self._flags = self._rows("flags")

    def append_all(self) -> None:
        self._append_plan()
        for at in self._times:
            self._append_hour(at)
        author, receipts = self._author(Job.REAL_TIME, self._quarters.start), self._rows("receipts")
        held = receipts.drop_nulls(["hour", "receipt_id"])["hour"]
        if len(receipts):
            bids = {
                table: pl.concat([self._bids(table, hour) for hour in held.unique().sort()])
                for table in BIDS
                if len(held)
            }
            self._append(author, Kind.SENT, {"receipts": receipts} | bids)
        orders = {table: self._rows(table) for table in ("awards", "activations")}
        # The first release had no gate baselines.
        is_old = pl.col("origin").is_null()
        baseline = self._rows("submitted_baseline").with_columns(
            day_ahead_kw=pl.when(is_old).then("net_kw").otherwise("day_ahead_kw")
        )
        if orders := with_rows(orders | {"submitted_baseline": baseline}):
            self._append(author, Kind.ORDERS, orders)
        self._append_settlement()
        for (step, at), rows in self._flags.group_by("step", "at", maintain_order=True):
            author = self._author(Job.CONTROL if step == Job.CONTROL else Job.REAL_TIME, at)
            start = None if step in _ONCE_A_DAY else at
            self._append(author, Kind.FLAGS, {}, part=step, start=start, flags=_flags(rows))
        if self._ledger.store.has("backtest", self._ledger.site, self._day):
            self._append(author, Kind.BACKTEST, {}, part="begun")

    @cached_property
    def _times(self) -> list[datetime]:
        times = self._rows("outlook")["planned_at"].unique().sort()
        return [at for at in times if at >= self._quarters.start]

    @cached_property
    def _mode(self) -> Mode:
        modes = set(self._rows("outlook").filter(pl.col("planned_at") >= self._quarters.start)["mode"])
        if modes:
            return next(mode for mode in Mode if mode in modes)
        is_apart = self._ledger.store.state.name == "rehearsals"
        is_rehearsal = is_apart or Mode.REHEARSAL in set(self._rows("outlook")["mode"])
        if self._mark is None and not len(self._rows("receipts")):
            return Mode.REPLAY
        return Mode.REHEARSAL if is_rehearsal and self._mark is None else Mode.LIVE

    def _append_plan(self) -> None:
        author, entries = self._author(Job.DAY_AHEAD, self._quarters.start - DAY), list[Entry]()
        facts = {
            "version": self._version(author.at),
            "digest": self._work.get("sent-for", b"").decode() or None,
        }
        for kind, names in _PLAN.items():
            tables = self._written(names)
            if kind is Kind.BASELINE and tables:
                tables["solves"] = self._rows("solves").filter(pl.col("stage") != "reschedule")
            if tables or (kind is Kind.INGEST and self._written(["validation", "baseline"])):
                own, flags = self._flags_of(kind, author)
                entries.append(
                    self._append(own, kind, tables, entries, flags=flags, book=self._book(kind), **facts)
                )
        if self._written(["baseline"]):
            self._append(author, Kind.PLAN, {}, entries, counts_from=author.at, **facts)

    def _append_hour(self, at: datetime) -> None:
        author, version = self._author(Job.REAL_TIME, at), self._version(at)
        states = self._rows("states").filter(at=at)
        last = self._ledger.day(self._day).reschedule_before(at)
        since = last.run.at if last else self._quarters.start
        open_days = [day for day in (self._day - DAY, self._day) if self._read("reference", day) is None]
        readings = [
            self._rows("readings", day).filter(pl.col("start").is_between(since, at, "left"))
            for day in open_days
        ]
        unreliable = [
            *json.loads(self._work.get(f"unsound-{at:%d-%H%M}", "[]")),
            *states.filter("frozen")["member", "asset"].rows(),
        ]
        tables = {
            "states": states,
            "readings": pl.concat(readings or [pl.DataFrame()]),
            "unreliable": pl.DataFrame(unreliable, ["member", "asset"], orient="row"),
            "commands_in_flight": pl.DataFrame(
                list(_commands(self._work.get(f"commands-{at:%d-%H%M}", b"[]"))), infer_schema_length=None
            ),
        }
        observed = self._append(author, Kind.OBSERVE, with_rows(tables), start=since, end=at, version=version)
        is_last, hour = at == self._times[-1], at - (at - self._quarters.start) % HOUR + HOUR
        days = [self._day + i * DAY for i in range(1 + is_last * LONGEST_PLAN_DAYS)]
        tables = {
            table: pl.concat(self._rows(table, day).filter(planned_at=at) for day in days)
            for table in HOURLY_PLAN
        }
        tables |= {
            "states": states,
            "series": _forecast(self._work.get(f"forecast-{at.timestamp():.0f}"), at),
        }
        if at == self._times[0]:
            tables["solves"] = self._rows("solves").filter(stage="reschedule")
        bids = {table: self._bids(table, hour) for table in BIDS}
        is_hours_last = not any(at < other < hour for other in self._times)
        tables = with_rows(tables) | (bids if is_hours_last and with_rows(bids) else {})
        times = {"start": at, "end": max(tables["outlook"]["start"]) + QUARTER, "counts_from": at}
        self._append(author, Kind.RESCHEDULE, tables, [observed], version=version, **times)

    def _append_settlement(self) -> None:
        if not self._written(["reference", "results"]):
            return
        record = self._ledger.day(self._day)
        author, flags = self._flags_of(Kind.CLOSE, self._author(Job.SETTLEMENT, self._quarters.end))
        known = json.loads(self._work.get("closed-on-values", "{}"))
        marks = [
            (name, at, mark == "1")
            for name in known
            for at, mark in zip(self._quarters.starts, known[name], strict=False)
        ]
        tables = self._written(_CLOSED) | {
            "series": pl.DataFrame(marks, ["series", "start", "known"], orient="row"),
            "group_cover": pl.DataFrame(json.loads(self._work.get("covered-by-pool", "{}"))),
        }
        closed = self._append(
            author,
            Kind.CLOSE,
            tables,
            [*record.of_kind(Kind.ORDERS), *record.plans, *record.reschedules],
            flags=flags,
            version=record.versions[-1][1],
            follows=before.id if (before := record.before.settled) and self._follows_day_before() else None,
            lacking=json.loads(self._work.get("closed-without", "[]")),
        )
        tables = self._written([table for table in settlement.TABLES if table not in _CLOSED])
        if "results" in tables:
            basis = {Mode.REPLAY: Basis.REPLAY, Mode.REHEARSAL: Basis.SANDBOX}.get(self._mode, Basis.LIVE)
            basis = Basis.SANDBOX if set(self._rows("receipts")["destination"]) == {SANDBOX} else basis
            for table in tables.keys() & {"bills", "results"}:
                tables[table] = tables[table].with_columns(pl.col("basis").fill_null(basis.value))
            author, flags = self._flags_of(Kind.SETTLE, author)
            facts = {"is_provisional": tables["results"]["provisional"].item(), "version": closed.version}
            if "bills" in tables:
                tables["bills"] = self._with_totals(tables["bills"], tables["results"]["provisional"].item())
            self._append(author, Kind.SETTLE, tables, [closed], flags=flags, **facts)

    def _with_totals(self, bills: pl.DataFrame, provisional: bool) -> pl.DataFrame:
        own_eur = dict(self._rows("reference").group_by("member").agg(pl.sum("own_cost_eur")).rows())
        own = pl.col("member").replace_strict(own_eur, default=0.0, return_dtype=pl.Float64)
        bills = bills.with_columns(reference_bill_eur=(pl.col("reference_eur") - own).round(2))
        return with_totals(bills, self._rows("trades"), self._rows("readings"), provisional)

    def _follows_day_before(self) -> bool:
        """By the digest that it kept of what it opened with."""
        held = self._rows("holdings", self._day - DAY)["closing", "reference_closing", "closing_price"]
        digest = hashlib.sha256((held.to_numpy().round(6) + 0.0).tobytes())
        if self._written(["peaks"]):
            peaks = self._rows("peaks", self._day - DAY).select(pl.col(pl.Float64).round(6))
            digest.update(peaks.write_csv().encode())
        before = self._work_of(self._day - DAY) if self._mode is Mode.REPLAY else {}
        digest.update(before.get("closed-on-values", b"") + before.get("closed-on-opening", b""))
        return self._work.get("closed-on-opening") in (None, digest.digest())

    def _version(self, at: datetime) -> str | None:
        """The site file that was read at this time. One that is damaged counts as not kept."""
        later = (
            name
            for name in sorted(self._work)
            if name.startswith("site-until-") and name > f"site-until-{at.timestamp():.0f}"
        )
        with suppress(FlexopsError, KeyError):
            files = unpacked("", self._work[name] if (name := next(later, None)) else self._mark)
            return self._ledger.journals.keep(
                Path("/site.yaml"), Written(files["site.yaml"].decode(), files["members"])
            )
        return None

    def _book(self, kind: Kind) -> str | None:
        """That of the last offer which the buyer took."""
        folder = self._ledger.store.state / folder_key("outbox", self._ledger.site, self._day)
        files = folder.glob(f"product={_BOOKS.get(kind)}/*.json")
        with suppress(ValueError, KeyError):
            sent = [
                one for file in files for one in json.loads(file.read_bytes())["entries"] if one["receipt"]
            ]
            return json_digest(max(sent, key=lambda one: one["receipt"]["received_at"])["book"])
        return None

    def _bids(self, table: str, hour: datetime) -> pl.DataFrame:
        rows = self._rows(table, hour.astimezone(self._quarters.zone).date())
        # The first release bid whole hours, and stored no end.
        rows = rows.with_columns(pl.col("end").fill_null(pl.col("start") + HOUR))
        return rows.filter(pl.col("start").is_between(hour, hour + HOUR, "left"))

    def _flags_of(self, kind: Kind, author: Author) -> tuple[Author, list[Flag]]:
        """A step's own, with its run at the time when they were raised."""
        own = self._flags.filter(step=kind.value)
        self._flags = self._flags.remove(step=kind.value)
        return author.model_copy(update={"at": own["at"][0]}) if len(own) else author, _flags(own)

    def _work_of(self, day: date) -> dict[str, bytes]:
        volume, files = self._ledger.store.volume, dict[str, bytes]()
        # A loose file counts over its packed copy.
        keys = volume.keys(folder_key("_work", self._ledger.site, day))
        for key in sorted(keys, key=lambda key: not key.endswith(".zip")):
            data = volume.read(key) or b""
            with suppress(FlexopsError):
                files |= unpacked(key, data) if key.endswith(".zip") else {key.rpartition("/")[2]: data}
        return files

    def _author(self, job: Job, at: datetime) -> Author:
        return Author(
            id=new_id(), job=job, mode=Mode.LIVE if job is Job.CONTROL else self._mode, at=at.astimezone(UTC)
        )

    def _append(
        self, run: Author, kind: Kind, tables: Tables, rests_on: Sequence[Entry] = (), **facts: Any
    ) -> Entry:
        return self._ledger.append(
            self._day, run, kind, tables, rests_on=[one.id for one in rests_on], **facts
        )

    def _written(self, tables: Sequence[str]) -> dict[str, pl.DataFrame]:
        return {table: rows for table in tables if (rows := self._read(table, self._day)) is not None}

    def _rows(self, table: str, day: date | None = None) -> pl.DataFrame:
        return no_rows(table) if (rows := self._read(table, day or self._day)) is None else rows


def _flags(rows: pl.DataFrame) -> list[Flag]:
    return [
        Flag(**row)
        for row in rows.drop("at", "step").with_columns(pl.col("minor").fill_null(False)).to_dicts()
    ]


def _commands(stored: bytes) -> Iterator[dict[str, Any]]:
    for minute, (setpoints, net_kw, switched) in enumerate(json.loads(stored)):
        yield {"minute": minute, "switched": False, "net_kw": net_kw}
        for owner, kw in setpoints:
            yield {
                "minute": minute,
                "member": owner[0],
                "asset": owner[1],
                "setpoint_kw": kw,
                "switched": owner in switched,
            }


def _forecast(stored: bytes | None, at: datetime) -> pl.DataFrame:
    if stored is None:
        return pl.DataFrame()
    with np.load(io.BytesIO(stored)) as kept:
        series = zip(kept["names"].tolist(), kept["values"].tolist(), kept["unknown"].tolist(), strict=True)
    rows = [
        (name, at + t * QUARTER, value, not unknown[t])
        for name, values, unknown in series
        for t, value in enumerate(values)
    ]
    return pl.DataFrame(rows, ["series", "start", "value", "known"], orient="row")
