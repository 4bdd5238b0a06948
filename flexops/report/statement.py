"""A member's statement for a month. It is made from that member's rows alone."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import duckdb
import polars as pl

from flexops.core.basis import Basis
from flexops.core.errors import InputError
from flexops.core.time import DAY
from flexops.ledger.upgrade import open_ledger
from flexops.report.page import render
from flexops.settlement.sharing import whole_cents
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
_PARTS = f"""
    SELECT basis, member, side, part, sum(eur) AS eur FROM bill_parts JOIN results USING (site, day)
    WHERE {_OF_THE_MONTH} GROUP BY ALL ORDER BY max(place), part
"""
_SIDES = {"bought_eur": "buy", "sold_eur": "sell"}


class Line(NamedTuple):
    what: str
    eur: float
    kwh: float | None = None
    eur_per_kwh: float | None = None
    parts: Sequence[tuple[str, float]] = ()
    """What it is made of, in EUR."""


class Statements(NamedTuple):
    folder: str
    bills: pl.DataFrame
    """The rows of `monthly_bills` that they show."""


def write_statements(store: Store, site: Site, month: date) -> Statements:
    """One for each member and basis, so that simulated money never stands beside real."""
    store.require_tables()
    ledger = open_ledger(store.root, site.name, site.timezone)
    last = (month + timedelta(days=31)).replace(day=1) - DAY
    for day in (day for day in ledger.journals.days() if month <= day <= last):
        ledger.publish_lost(day)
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
        parts = db.sql(_PARTS, params=place).pl()
        peaks = db.sql(f"FROM peaks WHERE {_OF_THE_MONTH} AND date::DATE >= $first", params=place).pl()
    days_of = daily.partition_by("basis", "member", as_dict=True)
    pages = {}
    for bill in monthly.to_dicts():
        days = days_of[key := (bill["basis"], bill["member"])]
        changed = changes.filter(pl.col("day").is_in(days["day"].implode()), member=bill["member"])
        own = {"basis": bill["basis"], "member": bill["member"]}
        latest = peaks.filter(member=bill["member"], day=days["day"].max())
        record = ledger.day(days["day"][-1]) if len(latest) else None
        as_run = record.site_of(record.versions[-1][1], site) if record else site
        # A member who joined or left has fewer days than its site.
        is_whole = daily.filter(basis=bill["basis"])["day"].n_unique() == last.day
        lines = lines_of(bill, parts.filter(**own), _peak_line(as_run, bill, latest, len(days) < last.day))
        pages[key] = _page(site, bill, lines, days, changed, last.day, is_whole)
    return Statements(store.replace_statements(site.name, month, pages), monthly)


def lines_of(bill: Row, parts: pl.DataFrame, peak: str) -> list[Line]:
    """In whole cents that add up to the bill."""
    lines = list(_trades(bill, parts))
    lines += [
        Line(what, eur) for what, eur in (("Monthly fee", bill["fixed_eur"]), (peak, bill["peak_eur"])) if eur
    ]
    if credit := bill["flexibility_eur"]:
        lines.append(Line("Flexibility credit" if credit > 0 else "Flexibility charge", -credit))
    if rounding := round(bill["bill_eur"] - sum(line.eur for line in lines), 2):
        lines.append(Line("Rounding of the daily bills", rounding))
    return lines


def _peak_line(site: Site, bill: Row, peaks: pl.DataFrame, is_part: bool) -> str:
    if peaks.is_empty() or (peak := site.peak_charges.get(bill["member"])) is None:
        return "Peak charge"
    kw = peak.billed_kw(peaks["peak_kw"])
    if is_part:
        whole_eur = peak.price_per_kw * kw
        return f"Peak charge: what these days add to the month's {whole_eur:.2f} EUR, on {kw:.2f} kW"
    return f"Peak charge, on {kw:.2f} kW"


def _trades(bill: Row, parts: pl.DataFrame) -> Iterator[Line]:
    for what, kwh_column, eur_column, sign in _TRADES:
        kwh, eur = bill[kwh_column], bill[eur_column]
        if eur or (kwh and eur_column != "fee_eur"):
            own = parts.filter(side=_SIDES.get(eur_column, ""))
            # They add up unless the tariff became a sum in the middle of the month.
            cents = whole_cents(own["eur"].to_numpy()).tolist() if len(own) else []
            named = [(name, sign * amount / 100) for name, amount in zip(own["part"], cents, strict=True)]
            yield Line(what, sign * eur, kwh, eur / kwh if kwh else None, named)


def _page(
    site: Site,
    bill: Row,
    lines: list[Line],
    days: pl.DataFrame,
    changes: pl.DataFrame,
    days_in_month: int,
    is_whole: bool,
) -> str:
    saved = bill["reference_bill_eur"] - bill["bill_eur"]
    return render(
        "statement.html",
        site=site.name,
        bill=bill,
        caveat=Basis(bill["basis"]).caveat,
        days_in_month=days_in_month,
        lines=lines,
        is_whole=is_whole,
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
