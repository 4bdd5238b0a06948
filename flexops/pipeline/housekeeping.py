"""Keeping the output folder small. Packing loses nothing, and only the archive is ever pruned."""

from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

from flexops.core.errors import FlexopsError
from flexops.core.time import DAY
from flexops.ledger.journals import Journals
from flexops.ledger.ledger import Ledger
from flexops.ledger.upgrade import upgrade
from flexops.market.outbox import days_with_loose_books, pack_books
from flexops.pipeline.feed import ARCHIVE
from flexops.sources.services.fetch import prune
from flexops.store.parquet import Store


@dataclass
class Packed:
    files: int = 0
    problems: list[str] = field(default_factory=list)


def pack_past_days(out: str | Path, today: date) -> Packed:
    """Each site's outbox and ledger, of the days before yesterday. One that fails stops no other."""
    upgrade(store := Store(out))
    done = Packed()
    for site, timezone in store.timezones().items():
        books = days_with_loose_books(store.state, site)
        entries = [day for day, files in Journals(store, site).days().items() if files > 1]
        for day in sorted(day for day in {*books, *entries} if day < today - DAY):
            try:
                with (ledger := Ledger(store, site, timezone)).locked():
                    done.files += ledger.journals.pack(day) if day in entries else 0
                done.files += pack_books(store.state, site, day) if day in books else 0
            except FlexopsError as error:
                done.problems.append(str(error))
    return done


def prune_archive(out: str | Path, before: datetime) -> int:
    """How many files went."""
    return sum(prune(folder, before) for folder in (Store(out).state / ARCHIVE).glob("*/"))
