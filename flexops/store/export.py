"""Rows as a file for a spreadsheet or a BI tool. Text stays text, and numbers stay numbers."""

import io
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import polars as pl
import xlsxwriter

from flexops.core.errors import FlexopsError, InputError
from flexops.store.files import replace_file
from flexops.store.tables import TABLES
from flexops.store.views import explained, select, views

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_EXCEL_ROWS = 1_048_575
_EXCEL_FORMATS = {pl.Date: "yyyy-mm-dd", pl.Datetime: "yyyy-mm-dd hh:mm:ss", pl.Time: "hh:mm:ss"}


def export(db: duckdb.DuckDBPyConnection, query: str | None, file: Path) -> None:
    """A query's rows in the format that the file's ending names or, with no query, a whole database."""
    ending = file.suffix.lower()
    if ending not in ([".duckdb"] if query is None else _FORMATS):
        raise InputError(f"{file}: a query goes to .csv, .parquet or .xlsx. With no query, name a .duckdb.")
    if not file.parent.is_dir() or file.is_dir():
        raise InputError(f"{file}: --to must name a file, in a folder that exists.")
    content = _database(db) if query is None else _FORMATS[ending](select(db, query))
    try:
        replace_file(file, content)
    except OSError as error:
        raise FlexopsError(f"Could not write {file}: {error.strerror}. Mend that and run again.") from None


def as_csv(rows: pl.DataFrame) -> bytes:
    """An apostrophe keeps a spreadsheet from running text, and the byte-order mark tells it of UTF-8."""
    header = pl.Series(rows.columns).str.replace(_FORMULA, "'$1")
    rows = rows.rename(dict(zip(rows.columns, map(str, range(rows.width)), strict=True)))
    rows = rows.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    rows = rows.with_columns(pl.col(pl.Datetime("us", "UTC")).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ"))
    lines = (
        frame.write_csv(include_header=False, datetime_format="%Y-%m-%d %H:%M:%S%.f")
        for frame in (header.to_frame().transpose(), rows)
    )
    return "".join(lines).encode("utf-8-sig")


def _parquet(rows: pl.DataFrame) -> bytes:
    rows.write_parquet(data := io.BytesIO(), compression="snappy")
    return data.getvalue()


def as_xlsx(rows: pl.DataFrame) -> bytes:
    if rows.height > _EXCEL_ROWS:
        raise InputError(f"{rows.height:,} rows are more than a sheet holds. Ask for fewer, or use .parquet.")
    options = {"remove_timezone": True, "nan_inf_to_errors": True, "in_memory": True}
    with xlsxwriter.Workbook(data := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        # Left to itself, it makes formulas and links of text.
        sheet.add_write_handler(str, lambda on, *cell: on.write_string(*cell))
        sheet.write_row(0, 0, rows.columns, book.add_format({"bold": True}))
        for i, column in enumerate(rows):
            shown = next((code for kind, code in _EXCEL_FORMATS.items() if column.dtype == kind), "General")
            shown = f"{0:.{column.dtype.scale}f}" if isinstance(column.dtype, pl.Decimal) else shown
            sheet.write_column(1, i, column.to_list(), book.add_format({"num_format": shown}))
        sheet.set_column(0, rows.width - 1, 20)
        sheet.freeze_panes(1, 0)
    return data.getvalue()


def _database(db: duckdb.DuckDBPyConnection) -> bytes:
    with TemporaryDirectory() as scratch, explained():
        file = Path(scratch, "snapshot.duckdb")
        literal = str(file).replace("'", "''")
        # The drivers of BI tools lag behind DuckDB.
        db.execute(f"ATTACH '{literal}' AS snapshot (STORAGE_VERSION 'v1.0.0')")
        for name in [*TABLES, *views(db)]:
            db.execute(f'CREATE TABLE snapshot."{name}" AS FROM memory."{name}"')
        db.execute("DETACH snapshot")
        return file.read_bytes()


_FORMATS: dict[str, Callable[[pl.DataFrame], bytes]] = {
    ".csv": as_csv,
    ".parquet": _parquet,
    ".xlsx": as_xlsx,
}
