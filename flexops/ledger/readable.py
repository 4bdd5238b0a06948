"""A store for one who only reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

from flexops.store.parquet import SITES, Store
from flexops.store.tables import TABLES


@contextmanager
def readable(out: str | Path) -> Iterator[Store]:
    """An older release may still be running on the store, so a copy is upgraded."""
    (store := Store(out)).require_tables()
    if not any(store.is_old(site) for site in store.timezones()):
        yield store
        return
    # Only now, since these take longer to import than most queries take.
    from flexops.ledger.journals import LEDGER
    from flexops.ledger.upgrade import upgrade

    with TemporaryDirectory(prefix="flexops-") as scratch:
        copy = Store(scratch)
        for key in chain(*map(store.volume.keys, (*TABLES, SITES, LEDGER, "_work", "_live"))):
            copy.volume.write(key, store.volume.read(key) or b"")
        upgrade(copy)
        yield copy
