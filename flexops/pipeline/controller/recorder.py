"""What the controller leaves behind: each quarter-hour's readings, its flags, and its last cycle."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import groupby
from threading import Lock

import polars as pl

from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.ledger.entry import Author, Job, Kind, new_id
from flexops.ledger.upgrade import open_ledger
from flexops.plant.status import Status, Tallies, Tally, save_status
from flexops.site.schema import Site
from flexops.sources.device_readings import TABLE
from flexops.store.parquet import Store, schema

_MOST_FLAGS_A_DAY = 2000


class Recorder:
    """It writes to the state folder, which is on this machine. `publish` copies to a store that is not."""

    def __init__(self, site: Site, store: Store, saved: Status | None) -> None:
        self._site, self._store, self._local = site, store, Store(store.state, site.timezone)
        longest_gap = timedelta(seconds=site.control.stale_seconds)
        self._tallies = Tallies(saved.tallies if saved else (), saved.at if saved else None, longest_gap)
        self._publishing = Lock()
        self._unpublished: list[date] = []
        self._flags: list[tuple[datetime, Flag]] = []

    def record(self, status: Status) -> None:
        """Readings leave the status file only once the table has them, so a kill at any moment loses none."""
        self._tallies.add(status.at, status.devices, status.is_written)
        try:
            for day, ended in groupby(self._tallies.ended(status.at), lambda one: self._day(one.start)):
                self._store_rows(day, list(ended))
        finally:
            save_status(self._store.state, self._site.name, replace(status, tallies=list(self._tallies)))

    def flag(self, now: datetime, flags: Iterable[Flag]) -> None:
        self._flags += [(now, flag) for flag in flags]
        del self._flags[_MOST_FLAGS_A_DAY:]

    def publish(self) -> None:
        """It may wait for S3, so it is for another thread than the cycle's."""
        with self._publishing:
            self._publish(self._site.name)

    def _publish(self, name: str) -> None:
        while self._unpublished:
            day = self._unpublished[0]
            self._store.write(TABLE, name, day, self._local.read(TABLE, name, day))
            del self._unpublished[0]
        while self._flags:
            day = self._day(self._flags[0][0])
            own = [one for one in self._flags[:] if self._day(one[0]) == day]
            ledger = open_ledger(self._store.root, name, self._site.timezone)
            told = {
                (flag.kind, flag.message)
                for one in ledger.day(day, live_only=True).of_kind(Kind.FLAGS)
                for flag in one.flags
            }
            with ledger.batch():
                for at, flag in own:
                    if (flag.kind, flag.message) not in told and len(told) < _MOST_FLAGS_A_DAY:
                        told.add((flag.kind, flag.message))
                        author = Author(id=new_id(), job=Job.CONTROL, mode=Mode.LIVE, at=at)
                        ledger.append(day, author, Kind.FLAGS, {}, part=Job.CONTROL.value, flags=[flag])
            del self._flags[: len(own)]

    def _store_rows(self, day: date, ended: Sequence[Tally]) -> None:
        new = pl.DataFrame([one.row() for one in ended], schema(TABLE))
        try:
            old = self._local.rows(TABLE, self._site.name, day)
        except FlexopsError as error:
            raise FlexopsError(
                f"New readings are kept aside, since the old cannot be read. {error}"
            ) from None
        rows = pl.concat([old, new]).unique(["start", "member", "asset"], keep="first", maintain_order=True)
        self._local.write(TABLE, self._site.name, day, rows.sort("start", maintain_order=True))
        self._tallies.drop(ended)
        if self._store.root != self._local.root:
            self._unpublished.append(day)

    def _day(self, at: datetime) -> date:
        return at.astimezone(self._site.zone).date()
