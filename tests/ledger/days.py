"""A seller whose live day is quick to run, and ways to edit it and to look at what it left."""

from pathlib import Path

import polars as pl
import yaml

from flexops.core.basis import Mode
from flexops.store.parquet import Store
from tests.runs import runs
from tests.sites import DAY, PAST, battery, fields, home, recorded, reserve, window

HOURS = PAST + 72


def band(start, end, value):
    return {"bands": [{"start": f"{start:02}:00", "end": f"{end:02}:00", "value": value}], "otherwise": 0}


def seller(power_kw=5, buy=0.2, **more):
    """Its battery can cover its load, for the curve at 18:00 and the reserve that is activated at 12:00."""
    store = battery(capacity_kwh=100, power_kw=power_kw, wear_eur_per_kwh=0.01)
    terms = reserve(capacity_price=band(11, 14, 0.05), direction=band(12, 13, 1), up_price=0.5)
    sold = {"flexibility": {"windows": [window(18, 19, "up")]}, "reserve": terms}
    top = {"tariff": {"buy": buy, "sell": 0.05}, "control": {"horizon_hours": 3}}
    return fields(home(store, load_kw="load"), **sold | top | more)


def write(folder, site, load_kw=6):
    return recorded(folder, site, {"known": "ahead"}, load=[float(load_kw)] * HOURS)


def edit(folder, **changes):
    file = folder / "site.yaml"
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | changes))


def live(folder):
    return runs(folder, folder.parent / "out", Mode.LIVE)


def published(folder, table, day=DAY):
    """As a BI tool finds it."""
    return Store(folder.parent / "out").rows(table, "test", day)


def bills(folder, day=DAY):
    return dict(published(folder, "bills", day)["member", "bill_eur"].rows())


def files(out, but=("runs", "ledger", "_locks", "reports", "receipts", "outbox", "flags")):
    """The tables, byte for byte."""
    found = (file for file in Path(out).rglob("*") if file.is_file())
    return {file: file.read_bytes() for file in found if file.relative_to(out).parts[0] not in but}


def held(sandbox, product, day=DAY):
    """The buyer's latest book of each hour, or of the day."""
    books = (
        one.book for one in sorted(sandbox.buyer.held(day=day, product=product), key=lambda one: one.revision)
    )
    return list({book.own_hour: book for book in books}.values())


def assert_stands_as_held(folder, sandbox, day=DAY):
    curves, capacity = (next(iter(held(sandbox, product, day)), None) for product in ("curves", "reserve"))
    if offering := [book for book in (curves, capacity) if book and book.offers]:
        steps = [(o.window, s.price_eur_per_kwh, s.energy_kwh) for o in curves.offers for s in o.steps]
        hours = [(one.start, one.up_kw, one.down_kw) for one in capacity.offers] if capacity else []
        assert published(folder, "offers", day)["window", "price_eur_per_kwh", "energy_kwh"].rows() == steps
        assert published(folder, "reserve_offers", day)["start", "up_kw", "down_kw"].rows() == hours
        baseline_kw = published(folder, "baseline", day)["net_kw"].round(3).to_list()
        assert [list(book.baseline_kw) for book in offering] == [baseline_kw] * len(offering)
    for book in held(sandbox, "energy", day):
        rows = published(folder, "energy_bids", day).filter(pl.col("start").dt.truncate("1h") == book.hour)
        ladders = [(p.start, d, b) for p in book.bid_periods for d in ("up", "down") for b in p.ladder(d)]
        expected = [
            (start, direction, bid.price_eur_per_kwh, bid.power_kw) for start, direction, bid in ladders
        ]
        assert rows["start", "direction", "price_eur_per_kwh", "power_kw"].rows() == expected
