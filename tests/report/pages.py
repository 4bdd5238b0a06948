"""Writing a day's tables by hand, and reading a page back."""

import html
import json
import re

import polars as pl

from flexops.site.schema import Site
from flexops.store.parquet import Store
from flexops.store.tables import TABLES
from tests.sites import DAY, at, battery, fields, home, window

GATE = at(-13)
_BLANK = {"text": "", "number": 0.0, "integer": 0, "boolean": False, "timestamp": at(0)}


class Day:
    def __init__(self, folder, day=DAY, members=None, **top):
        top = {"flexibility": {"windows": [window(18, 20, "up", id="eve")]}} | top
        self.site = Site.model_validate(fields(*(members or [home(battery())]), **top))
        self.place = Store(folder), self.site, day

    def put(self, table, *rows, part="data"):
        """Columns that a test does not care about are left blank."""
        store, site, day = self.place
        blank = {c.name: None if c.nullable else _BLANK[c.kind] for c in TABLES[table].columns}
        frame = pl.DataFrame([blank | row for row in rows], infer_schema_length=None)
        store.write(table, site.name, day, frame, part)
        return self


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
