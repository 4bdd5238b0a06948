"""Writing a day's tables by hand, and reading a page back."""

import html
import json
import re
from collections import defaultdict
from datetime import timedelta
from decimal import Decimal

import polars as pl

from flexops.core.basis import Mode
from flexops.core.flag import Flag
from flexops.ledger.day import BIDS, PUBLISHED
from flexops.ledger.entry import Author, Job, Kind, new_id
from flexops.ledger.upgrade import open_ledger
from flexops.report.stored import StoredDay
from flexops.site.schema import Site
from flexops.store.tables import TABLES
from tests.sites import DAY, at, battery, fields, home, window

GATE = at(-13)
_BLANK = {"text": "", "number": 0.0, "integer": 0, "boolean": False, "timestamp": at(0)}
_KINDS = {
    **dict.fromkeys(("receipts", *BIDS), Kind.SENT),
    **dict.fromkeys(("awards", "activations", "submitted_baseline"), Kind.ORDERS),
    "readings": Kind.CLOSE,
    **dict.fromkeys(("results", "bills", "delivery", "capacity", "quarter_hours"), Kind.SETTLE),
}
"""Any other table is part of the day-ahead plan."""


class Day:
    def __init__(self, folder, day=DAY, members=None, **top):
        top = {"flexibility": {"windows": [window(18, 20, "up", id="eve")]}} | top
        self.site = Site.model_validate(fields(*(members or [home(battery())]), **top))
        self.ledger, self.day = open_ledger(folder, self.site.name, self.site.timezone), day
        self.store, self._tables = self.ledger.store, defaultdict(dict)

    @property
    def stored(self):
        return StoredDay(self.store, self.site, self.day)

    def put(self, table, *rows, part="data"):
        """As a run would, in place of the table's rows. Columns that a test does not name are left blank."""
        blank = {c.name: None if c.nullable else _BLANK[c.kind] for c in TABLES[table].columns}
        rows = [blank | ({"basis": "sandbox"} if "basis" in blank else {}) | row for row in rows]
        frame = pl.DataFrame(rows, infer_schema_length=None)
        with self.ledger.batch(publishes=False):
            if table not in PUBLISHED:
                self.store.write(table, self.site.name, self.day, frame, part)
            elif table == "flags":
                for number, row in enumerate(rows):
                    flag = Flag(**{k: v for k, v in row.items() if k not in ("at", "step") and v is not None})
                    self._append(Kind.FLAGS, {}, row["at"], part=str(number), flags=[flag])
            elif table == "outlook":
                start, mode = rows[0]["planned_at"], rows[0]["mode"] or Mode.LIVE
                times = {"start": start, "end": start + timedelta(days=1)}
                self._append(Kind.RESCHEDULE, {table: frame}, start, start.date(), mode, **times)
            else:
                (own := self._tables[kind := _KINDS.get(table, Kind.INGEST)])[table] = frame
                closed = [self._append(Kind.CLOSE, {}).id] if kind is Kind.SETTLE else []
                self._append(kind, own, rests_on=closed)
        return self

    def _append(self, kind, tables, at=GATE, day=None, mode=Mode.LIVE, **facts):
        run = Author(id=new_id(), job=Job.DAY_AHEAD, mode=mode, at=at)
        return self.ledger.append(day or self.day, run, kind, tables, **facts)


def receipt(status, product="curves", revision=1, margin=None, **more):
    known = {"product": product, "status": status, "revision": revision, "seconds_before_gate": margin}
    return known | {"destination": "sandbox"} | more


def answers(page):
    found = re.findall(r'<dt>(.*?)</dt><dd class="figure">(.*?)</dd>', page)
    return {html.unescape(question): figure for question, figure in found}


def charts(page):
    """By title; each one's traces are under `traces`, by name."""
    figures = [json.loads(text) for text in re.findall(r'"application/json">(.*?)</script>', page)]
    return {
        figure["layout"]["title"]["text"]: figure
        | {"traces": {t.get("name"): t for t in figure["data"][::-1]}}
        for figure in figures
    }


def table(page, name):
    body = re.search(f'<table aria-label="{name}">.*?<tbody>(.*?)</table>', page, re.S)[1]
    return [
        [html.unescape(cell) for cell in re.findall("<td.*?>(.*?)</td>", row)]
        for row in body.split("<tr")[1:]
    ]


def figure(cell):
    return Decimal(cell.replace(",", ""))


def columns(page, name):
    """A table's figures by heading, with any total last."""
    head = re.search(f'<table aria-label="{name}">(.*?)<tbody>', page, re.S)[1]
    headings = [html.unescape(one) for one in re.findall("<button>(.*?)</button>", head)]
    return {
        heading.removesuffix(" (EUR)"): [figure(cell) for cell in cells]
        for heading, cells in zip(headings, zip(*table(page, name), strict=True), strict=True)
        if all(re.fullmatch(r"-?[\d,]+\.\d\d", cell) for cell in cells)
    }
