"""A DuckDB database in memory that shows the store's tables, and the views of sql/views.sql over them.

pyarrow reads the files, so DuckDB needs no extension for S3, and opens only those that a query asks for.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any
from urllib.parse import unquote

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds

from flexops.core.bundle import bundled
from flexops.core.errors import FlexopsError, InputError
from flexops.store.files import file_name
from flexops.store.format import REPUBLISH
from flexops.store.parquet import Store, schema
from flexops.store.tables import TABLES
from flexops.store.tables.columns import WINDOW, ColumnType

_PART = re.compile(r"\w+/site=([^/]+)/day=(\d{4}-\d\d-\d\d)/[^/]+\.parquet")
_PLACE = pl.Schema({"site": pl.String(), "day": pl.Date(), "timezone": pl.String()})
_NO_EXTENSIONS: dict[str, Any] = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


@contextmanager
def connect(store: Store | None) -> Iterator[duckdb.DuckDBPyConnection]:
    """A table that was never written is empty, and a column that a file lacks is null."""
    zones = store.timezones() if store else {}
    with duckdb.connect(config=_NO_EXTENSIONS) as db:
        db.execute("SET TimeZone = 'UTC'; SET python_enable_replacements = false")
        for table in TABLES:
            db.register(f"_{table}", _dataset(store, table, zones))
            db.execute(f'CREATE VIEW "{table}" AS SELECT {", ".join(_columns(table))} FROM "_{table}"')
        db.execute(bundled("sql/views.sql").read_text("utf-8"))
        yield db


def views(db: duckdb.DuckDBPyConnection) -> dict[str, str]:
    """What each view of sql/views.sql holds."""
    described = "FROM duckdb_views() SELECT view_name, comment WHERE comment IS NOT NULL ORDER BY view_name"
    return dict(db.sql(described).fetchall())


def select(db: duckdb.DuckDBPyConnection, query: str) -> pl.DataFrame:
    """The rows of one query, which can reach the store and nothing else."""
    with explained():
        db.execute("SET enable_external_access = false")
        if [statement.type for statement in db.extract_statements(query)] != [duckdb.StatementType.SELECT]:
            raise InputError("Give one query, such as SELECT * FROM daily_results.")
        found = db.sql(query)
        kinds = enumerate(map(str, found.types), 1)
        columns = (
            f"#{i}::{_plain(kind)} AS {_quoted(name)}"
            for (i, kind), name in zip(kinds, found.columns, strict=True)
        )
        rows: pl.DataFrame = found.project(", ".join(columns)).pl()
    return rows


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except duckdb.PermissionException:
        raise InputError("A query can read only the tables and views. `flexops sql` lists them.") from None
    except (duckdb.Error, OSError) as error:
        # DuckDB reports pyarrow's failures as bad input.
        if isinstance(error, OSError | duckdb.IOException) or "reading the stream registered as" in str(
            error
        ):
            raise FlexopsError(f"{error}\nTry again, unless a file is damaged. {REPUBLISH}") from None
        raise InputError(
            f"{error}\n`flexops sql` lists the views, and DESCRIBE NAME their columns."
        ) from None


def _dataset(store: Store | None, table: str, zones: dict[str, str]) -> Any:
    types = pl.DataFrame(schema=_PLACE | schema(table)).to_arrow().schema
    types = pa.schema([(f.name, pa.string() if f.type == pa.large_string() else f.type) for f in types])
    if store is None:
        return types.empty_table()
    # A long name cannot be read back from its folder.
    names = {file_name(site): site for site in zones}
    system, root = store.volume.arrow()
    paths, places = [], []
    for part in filter(None, map(_PART.fullmatch, store.volume.keys(table))):
        site = names.get(part[1]) or unquote(part[1])
        place = (ds.field("site") == site) & (ds.field("day") == date.fromisoformat(part[2]))
        paths.append(f"{root}/{part[0]}")
        places.append(place & (ds.field("timezone") == zones[site]) if site in zones else place)
    return ds.FileSystemDataset.from_paths(paths, types, ds.ParquetFileFormat(), system, places)


def _columns(table: str) -> Iterator[str]:
    yield from _PLACE
    columns = TABLES[table].columns
    for column in columns:
        name = _quoted(column.name)
        yield name
        if column.kind is ColumnType.TIMESTAMP:
            yield f"timezone(timezone, {name}) AS {column.name}_local"
    if any(column.name == WINDOW.name for column in columns):
        yield '"window" AS window_id'


def _plain(kind: str) -> str:
    """The nearest type that CSV, Parquet and Excel all have."""
    if re.fullmatch(r"BOOLEAN|DATE|TIME|TIMESTAMP( WITH TIME ZONE)?|FLOAT|DOUBLE|DECIMAL\([\d,]+\)", kind):
        return kind
    return "BIGINT" if re.fullmatch(r"[A-Z]*INT(EGER)?", kind) else "VARCHAR"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
