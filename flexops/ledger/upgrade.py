"""The one pass that brings a store of an earlier format up to date. It may be killed at any point.

It first gives each day its journal, changing nothing else. Then it publishes the tables anew, removes the old
work files, and last of all rewrites the site's file under `sites`, whose format says whether the pass is due.
"""

import json
import re
from contextlib import suppress
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from flexops.core.time import QUARTER
from flexops.ledger.day import PUBLISHED
from flexops.ledger.format_1 import OldDay
from flexops.ledger.ledger import Ledger
from flexops.store.conform import with_every_column
from flexops.store.files import file_name, replace_file
from flexops.store.format import DamagedFile, parsed
from flexops.store.parquet import Store
from flexops.store.tables import TABLES


def open_ledger(out: str | Path, site: str, timezone: str) -> Ledger:
    if (store := Store(out)).is_old(site):
        _upgrade_site(store, site, timezone)
    return Ledger(Store(out, timezone), site, timezone)


def upgrade(store: Store) -> None:
    """All its sites, and what their markets have sent."""
    for site, timezone in store.timezones().items():
        open_ledger(store.root, site, timezone)
    _upgrade_uftp_records(store.state)


def _upgrade_site(store: Store, site: str, timezone: str) -> None:
    keys = (key for table in TABLES for key in store.volume.keys(f"{table}/site={file_name(site)}"))
    days = sorted({found[1] for key in keys if (found := re.search(r"/day=(\d{4}-\d\d-\d\d)/", key))})
    if not days:
        return
    with suppress(DamagedFile):
        timezone = store.timezones().get(site, timezone)
    new_ledger = partial(Ledger, store, site, timezone)
    with store.locked(site, "upgrade", seconds=3600), new_ledger().locked():
        if not store.is_old(site):
            return
        for day in map(date.fromisoformat, days):
            record = (ledger := new_ledger()).day(day)
            if not record.written or (not record.plans and store.has("baseline", site, day)):
                with ledger.batch(publishes=False):
                    OldDay(ledger, day, partial(_read, store, site)).append_all()
        for day in map(date.fromisoformat, days):
            _publish(new_ledger(), day)
        for folder in ("_work", "_live"):
            store.volume.remove_all(f"{folder}/site={file_name(site)}")
            if not store.volume.keys(folder):
                store.volume.remove_all(folder)
        for lock in store.state.glob(f"outbox/site={file_name(site)}/*/*/.lock"):
            lock.unlink()
        _upgrade_uftp_records(store.state)
        store.note(site, timezone)


def _read(store: Store, site: str, table: str, day: date) -> pl.DataFrame | None:
    """A damaged file is kept under another name, and stops no run."""
    frames = []
    for key in store.files(table, site, day):
        try:
            frames.append(parsed(f"{store.root}/{key}", data := store.volume.read(key) or b""))
        except DamagedFile:
            store.volume.write(f"{key}.damaged", data)
            store.volume.remove(key)
    return with_every_column(table, frames) if frames else None


def _publish(ledger: Ledger, day: date) -> None:
    """Each table of a day is now one file. Those that no run writes keep their parts."""
    store, place = ledger.store, (ledger.site, day)
    ledger.publish(day)
    for table in TABLES:
        whole = None if table in PUBLISHED else _read(store, ledger.site, table, day)
        for key in store.files(table, *place):
            part = unquote(key.rpartition("/")[2].removesuffix(".parquet"))
            if whole is not None:
                rows = store.read(table, *place, part)
                store.write(table, *place, _with_gain(rows, whole) if table == "backtest" else rows, part)
            elif part != "data":
                store.volume.remove(key)


def _with_gain(rows: pl.DataFrame, day: pl.DataFrame) -> pl.DataFrame:
    """The first release had none, and left stored energy out of its saving."""
    idle_eur = day.filter(strategy="none")["net_cost_eur"].first()
    return rows.with_columns(
        pl.col("gain_eur").fill_null(pl.lit(idle_eur, pl.Float64) - pl.col("net_cost_eur"))
    )


def _upgrade_uftp_records(state: Path) -> None:
    for file in state.glob("uftp/*/*/site=*/day=*/*.json"):
        # One that is damaged is named by the run that needs it.
        with suppress(ValueError, KeyError, TypeError):
            if (record := json.loads(text := file.read_text(), object_hook=_with_spans)) != json.loads(text):
                replace_file(file, json.dumps(record).encode())


def _with_spans(fields: dict[str, Any]) -> dict[str, Any]:
    """The first release gave each need and each option one power for all its ISPs."""

    def single_isps(watts: int) -> list[dict[str, int]]:
        start, end = (datetime.fromisoformat(fields[edge]) for edge in ("start", "end"))
        return [{"isps": 1, "watts": watts}] * ((end - start) // QUARTER)

    match fields:
        case {"most_watts": int(watts), "direction": direction}:
            del fields["most_watts"]
            fields["bounds"] = single_isps(watts if direction == "down" else -watts)
        case {"options": [{"watts": int(watts)}, *_], "request": request}:
            for option in fields["options"]:
                option["spans"] = single_isps(option.pop("watts"))
            fields |= {
                "direction": "down" if watts > 0 else "up",
                "contract": request and request.get("contract"),
            }
        case {"terms": _, "order": order}:
            del fields["order"]
            fields["orders"] = [order] if order else []
    return fields
