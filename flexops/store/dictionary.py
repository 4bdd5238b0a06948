"""Prints docs/reference/tables.md from the tables' declarations and the comments in sql/views.sql."""

import re
from collections.abc import Iterator

from flexops.core.numbers import DECIMALS
from flexops.store.files import LONGEST_NAME
from flexops.store.tables import FORMAT_VERSION, TABLES
from flexops.store.tables.columns import TableSpec
from flexops.store.views import connect, views

_OPENING = f"""\
# Tables and views

Results are Parquet files at `DIR/<table>/site=<name>/day=<YYYY-MM-DD>/*.parquet`.

- `site` and `day` are in the path, not in the file. `day` is the site's local delivery day. Names are
  percent-encoded; one that would pass {LONGEST_NAME} characters is shortened and given a hash.
- Timestamps are UTC. Power is the average over a period, and positive power is consumption.
- Numbers are rounded to {DECIMALS} decimals.
- A file appears whole or not at all. It holds what [the runs that stand](../concepts/ledger.md) wrote. Read
  all of a day's files: their names vary.
- Each file's metadata holds `flexops.format_version`, which is {FORMAT_VERSION}. A newer format is refused.
- `DIR/sites/*.parquet` holds each `site`, by its full name, and its `timezone`.
- `DIR/ledger` and `DIR/_locks` belong to the runs, and `DIR/_control` to the controller. They hold no tables.

In [`flexops sql`](../how-to/bi.md) each table also has `site`, `day` and `timezone`, and each timestamp
has a twin on the site's clock, such as `start_local`. `window` is also `window_id`, which needs no quotes.
The [views](#views) come after the tables.

This page is generated: edit `flexops/store/tables/` or `sql/views.sql`, then run
`python -m flexops.store.dictionary > docs/reference/tables.md`.
"""
_PLACE = {"site": "The site's name.", "day": "The site's local delivery day."}
_KINDS = {
    "VARCHAR": "text",
    "DOUBLE": "number",
    "BIGINT": "integer",
    "TIMESTAMP": "local time",
    "TIMESTAMP WITH TIME ZONE": "timestamp",
}


def dictionary() -> str:
    lines = [_OPENING]
    for name, table in TABLES.items():
        lines += [f"## `{name}`\n\n{table.meaning}\n\n| Column | Type | Unit | Meaning |\n|---|---|---|---|"]
        for column in table.columns:
            kind = f"{column.kind}, nullable" if column.nullable else column.kind
            lines.append(f"| `{column.name}` | {kind} | {column.unit} | {column.meaning} |")
        lines.append("")
    return "\n".join([*lines, "# Views\n", *_views()])


def _views() -> Iterator[str]:
    """A column without a comment means what it does in the first table that it reads, or in another view."""
    with connect(None) as db:
        texts = dict(db.sql("FROM duckdb_views() SELECT view_name, sql").fetchall())

        def tables_in(view: str) -> Iterator[TableSpec]:
            for name in re.findall(r'(?:FROM|JOIN)[ (]+(?:[\w"]+\.)*"?(\w+)', texts[view]):
                yield from [TABLES[name]] if name in TABLES else tables_in(name) if name in texts else ()

        said: dict[str, str] = {}
        for view, meaning in views(db).items():
            yield f"## `{view}`\n\n{meaning}\n\n| Column | Type | Meaning |\n|---|---|---|"
            tables = reversed(list(tables_in(view)))
            known = said | _PLACE | {c.name: c.meaning for table in tables for c in table.columns}
            known |= {f"{name}_local": f"`{name}` on the site's clock." for name in known}
            columns = "FROM duckdb_columns() SELECT column_name, data_type, comment WHERE table_name = ?"
            for name, kind, comment in db.execute(f"{columns} ORDER BY column_index", [view]).fetchall():
                yield f"| `{name}` | {_KINDS.get(kind, kind.lower())} | {comment or known[name]} |"
                said |= {name: comment} if comment else {}
            yield ""


if __name__ == "__main__":
    print(dictionary(), end="")
