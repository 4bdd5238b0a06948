"""Prints docs/tables.md from the tables' declarations."""

from flexops.store.tables import FORMAT_VERSION, TABLES

_OPENING = f"""\
# Tables

Results are Parquet files at `DIR/<table>/site=<name>/day=<YYYY-MM-DD>/*.parquet`.

- `site` and `day` are in the path, not in the file. `day` is the site's local delivery day. Names are
  percent-encoded; one that would pass 240 characters is shortened and given a hash.
- Timestamps are UTC. Power is the average over a period, and positive power is consumption.
- A file appears whole or not at all, and a rerun replaces it.
- Each file's metadata holds `flexops.format_version`, now {FORMAT_VERSION}. A newer format is refused.
- `DIR/_work` is scratch space for running tasks, and is not a table.

`sql/views.sql` defines DuckDB views over the tables. Run it with `DIR` as the working folder:

```sh
cd DIR && duckdb -init /path/to/sql/views.sql -c "FROM daily_baseline"
```

This page is generated: edit `flexops/store/tables.py`, then run
`python -m flexops.store.dictionary > docs/tables.md`.
"""


def dictionary() -> str:
    lines = [_OPENING]
    for name, table in TABLES.items():
        lines += [f"## `{name}`\n\n{table.meaning}\n\n| Column | Type | Unit | Meaning |\n|---|---|---|---|"]
        for column in table.columns:
            kind = f"{column.kind}, nullable" if column.nullable else column.kind
            lines.append(f"| `{column.name}` | {kind} | {column.unit} | {column.meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(dictionary(), end="")
