"""A member's statement for a month. It is made from that member's rows alone."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple

import duckdb
import polars as pl

from flexops.core.basis import Basis
from flexops.core.errors import InputError
from flexops.core.time import DAY
from flexops.report.page import render
from flexops.site.schema import Site
from flexops.store.parquet import Store
from flexops.store.views import connect, explained

Row = dict[str, Any]

_TRADES = (
    ("Bought from your retailer", "bought_kwh", "bought_eur", 1),
    ("Sold to your retailer", "sold_kwh", "sold_eur", -1),
    ("Bought from the pool", "pool_in_kwh", "pool_in_eur", 1),
    ("Sold to the pool", "pool_out_kwh", "pool_out_eur", -1),
    ("Pool fee", "pool_in_kwh", "fee_eur", 1),
)
_OF_THE_MONTH = "site = $site AND day >= $first AND day <= $last"


class Line(NamedTuple):
    what: str
    eur: float
    kwh: float | None = None
    eur_per_kwh: float | None = None


class Statements(NamedTuple):
    folder: str
    bills: pl.DataFrame
    """The rows of `monthly_bills` that they show."""


def write_statements(store: Store, site: Site, month: date) -> Statements:
    """One for each member and basis, so that simulated money never stands beside real."""
    store.require_tables()
    last = (month + timedelta(days=31)).replace(day=1) - DAY
    place = {"site": site.name, "first": month, "last": last}
    with connect(store) as db, explained():
        asked = (
            "FROM monthly_bills WHERE site = $site AND month BETWEEN $first AND $last ORDER BY basis, member"
        )
        monthly = db.sql(asked, params=place).pl()
        if monthly.is_empty():
            raise InputError(_nothing_settled(db, store, site, month))
        daily = db.sql(f"FROM daily_bills WHERE {_OF_THE_MONTH} ORDER BY day", params=place).pl()
        changes = db.sql(f'FROM bill_changes WHERE {_OF_THE_MONTH} ORDER BY day, "at"', params=place).pl()
    days_of = daily.partition_by("basis", "member", as_dict=True)
    pages = {}
    for bill in monthly.to_dicts():
        days = days_of[key := (bill["basis"], bill["member"])]
        changed = changes.filter(pl.col("day").is_in(days["day"].implode()), member=bill["member"])
        pages[key] = _page(site, bill, days, changed, last.day)
    return Statements(store.replace_statements(site.name, month, pages), monthly)


def lines_of(bill: Row) -> list[Line]:
    """In whole cents that add up to the bill."""
    lines = list(_trades(bill))
    if credit := bill["flexibility_eur"]:
        lines.append(Line("Flexibility credit" if credit > 0 else "Flexibility charge", -credit))
    if rounding := round(bill["bill_eur"] - sum(line.eur for line in lines), 2):
        lines.append(Line("Rounding of the daily bills", rounding))
    return lines


def _trades(bill: Row) -> Iterator[Line]:
    for what, kwh_column, eur_column, sign in _TRADES:
        kwh, eur = bill[kwh_column], bill[eur_column]
        if eur or (kwh and eur_column != "fee_eur"):
            yield Line(what, sign * eur, kwh, eur / kwh if kwh else None)


def _page(site: Site, bill: Row, days: pl.DataFrame, changes: pl.DataFrame, days_in_month: int) -> str:
    saved = bill["reference_bill_eur"] - bill["bill_eur"]
    return render(
        "statement.html",
        site=site.name,
        bill=bill,
        caveat=Basis(bill["basis"]).caveat,
        days_in_month=days_in_month,
        lines=lines_of(bill),
        unbilled_eur=round(bill["gain_eur"] - saved, 2),
        days=days.to_dicts(),
        provisional=days.filter("provisional")["day"].to_list(),
        first_bills=dict(changes.group_by("day").agg(pl.first("previous_bill_eur")).rows()),
    )


def _nothing_settled(db: duckdb.DuckDBPyConnection, store: Store, site: Site, month: date) -> str:
    asked = "SELECT DISTINCT strftime(day, '%Y-%m') FROM results WHERE site = ? ORDER BY 1"
    months = [found for (found,) in db.execute(asked, [site.name]).fetchall()]
    mend = f"It has bills for {', '.join(months[-12:])}." if months else "Check --out, or settle a day first."
    return f"{store.root} holds no settled day of {site.name} in {month:%Y-%m}. {mend}"
