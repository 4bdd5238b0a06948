"""A DuckDB database in memory that shows the store's tables, and the views of sql/views.sql over them.

Only the files that a query asks for are opened.
"""

import glob
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import duckdb
import polars as pl

from flexops.core.bundle import bundled
from flexops.core.errors import FlexopsError, InputError
from flexops.store.address import s3_path
from flexops.store.files import file_name
from flexops.store.format import REPUBLISH
from flexops.store.parquet import Store, schema
from flexops.store.tables import TABLES
from flexops.store.tables.columns import WINDOW, ColumnType
from flexops.store.volume import Bucket

_PART = re.compile(r"\w+/site=([^/]+)/day=(\d{4}-\d\d-\d\d)/[^/]+\.parquet")
_FILES = "site=*/day=????-??-??/[!.]*.parquet"
_PLACE = pl.Schema({"site": pl.String(), "day": pl.Date(), "timezone": pl.String()})
_OF_A_FILE = r"reading the stream registered as|day=\d{4}-\d\d-\d\d/[^/]+\.parquet|TProtocolException"
_OF_THE_CATALOGUE = re.compile(r"duckdb_|information_schema|pragma|pg_|sqlite_|show|query", re.I)
_KINDS = {
    ColumnType.TEXT: "VARCHAR",
    ColumnType.NUMBER: "DOUBLE",
    ColumnType.INTEGER: "BIGINT",
    ColumnType.BOOLEAN: "BOOLEAN",
    ColumnType.TIMESTAMP: "TIMESTAMPTZ",
}
_NO_EXTENSIONS: dict[str, Any] = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}


@contextmanager
def connect(store: Store | None, query: str | None = None) -> Iterator[duckdb.DuckDBPyConnection]:
    """With all tables and views, or those that a query needs. A table that was never written is empty."""
    zones = store.timezones() if store else {}
    macros, *definitions = re.split(r"(?m)^(?=CREATE VIEW)", bundled("sql/views.sql").read_text("utf-8"))
    view_sql = {one.split()[2]: one for one in definitions}
    wanted = _needed(query, view_sql)
    with duckdb.connect(config=_NO_EXTENSIONS) as db, explained():
        db.execute(f"SET TimeZone = 'UTC'; SET python_enable_replacements = false; {macros}")
        if store and not s3_path(store.root):
            folders = [f"{_folder(store, table)}/" for table in TABLES]
            db.execute("SET allowed_directories = ?", [[*folders, *map(glob.escape, folders)]])
        for table in (table for table in TABLES if table in wanted):
            if store and s3_path(store.root):
                db.register(rows := f"_{table}", _in_a_bucket(store, table, zones))
            else:
                rows = f"({_in_a_folder(store, table, zones)})"
            db.execute(f'CREATE VIEW "{table}" AS SELECT {", ".join(_columns(table))} FROM {rows}')
        db.execute("".join(sql for view, sql in view_sql.items() if view in wanted))
        yield db


def _needed(query: str | None, view_sql: Mapping[str, str]) -> set[str]:
    def named(sql: str) -> set[str]:
        return {*TABLES, *view_sql}.intersection(re.findall(r"\w+", sql.lower()))

    if query is None or _OF_THE_CATALOGUE.search(query) or not (needed := named(query)):
        return {*TABLES, *view_sql}
    for view, sql in reversed([*view_sql.items()]):
        needed |= named(sql.partition(";")[0]) if view in needed else set()
    return needed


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
        # The second projection gives a name that is repeated a number.
        return pl.DataFrame(found.project(", ".join(columns)).project("*"))


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except duckdb.PermissionException:
        raise InputError("A query can read only the tables and views. `flexops sql` lists them.") from None
    except (duckdb.Error, OSError) as error:
        # DuckDB reports a file that is no Parquet as bad input.
        if isinstance(error, OSError | duckdb.IOException) or re.search(_OF_A_FILE, str(error)):
            raise FlexopsError(f"{error}\nTry again, unless a file is damaged. {REPUBLISH}") from None
        raise InputError(
            f"{error}\n`flexops sql` lists the views, and DESCRIBE NAME their columns."
        ) from None


def _in_a_folder(store: Store | None, table: str, zones: Mapping[str, str]) -> str:
    """A query of its files. A column that a file lacks is null."""
    kinds = {column.name: _KINDS[column.kind] for column in TABLES[table].columns}
    if not (store and next(Path(store.root, table).glob(_FILES), None)):
        kinds = {"site": "VARCHAR", "day": "DATE", "timezone": "VARCHAR"} | kinds
        return (
            f"SELECT {', '.join(f'NULL::{kind} AS {_quoted(name)}' for name, kind in kinds.items())} LIMIT 0"
        )
    files, folder = f"{glob.escape(_folder(store, table))}/{_FILES}", "split_part(filename, '/', -3)[6:]"

    def by_folder(values: Mapping[str, str], otherwise: str) -> str:
        cases = (f"WHEN {_text(file_name(site))} THEN {_text(value)}" for site, value in values.items())
        return f"CASE {folder} {' '.join(cases)} ELSE {otherwise} END" if values else otherwise

    # A long name cannot be read back from its folder.
    site = by_folder(
        {site: site for site in zones if unquote(file_name(site)) != site}, f"url_decode({folder})"
    )
    columns = (
        f"'{name}': {{name: '{name}', type: '{kind}', default_value: NULL}}" for name, kind in kinds.items()
    )
    return (
        f"SELECT {site} AS site, split_part(filename, '/', -2)[5:]::DATE AS day, "
        f"{by_folder(zones, 'NULL::VARCHAR')} AS timezone, * FROM read_parquet({_text(files)}, "
        f"hive_partitioning = false, filename = true, schema = MAP {{{', '.join(columns)}}})"
    )


def _folder(store: Store, table: str) -> str:
    return Path(store.root, table).resolve().as_posix()


def _in_a_bucket(store: Store, table: str, zones: Mapping[str, str]) -> Any:
    """pyarrow reads it, since DuckDB would have to download an extension."""
    import pyarrow as pa
    import pyarrow.dataset as ds

    assert isinstance(store.volume, Bucket)
    types = pl.DataFrame(schema=_PLACE | schema(table)).to_arrow().schema
    types = pa.schema([(f.name, pa.string() if f.type == pa.large_string() else f.type) for f in types])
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


def _text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
