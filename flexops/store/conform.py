"""A frame with exactly the columns and types that its table declares."""

from collections.abc import Mapping
from functools import cache

import polars as pl

from flexops.core.numbers import without_noise
from flexops.store.tables import DECLARED
from flexops.store.tables.columns import ColumnType

_TYPES: dict[ColumnType, pl.DataType] = {
    ColumnType.TEXT: pl.String(),
    ColumnType.NUMBER: pl.Float64(),
    ColumnType.INTEGER: pl.Int64(),
    ColumnType.BOOLEAN: pl.Boolean(),
    ColumnType.TIMESTAMP: pl.Datetime("us", "UTC"),
}


def no_rows(table: str) -> pl.DataFrame:
    return _without_rows(table).clone()


def with_rows(tables: Mapping[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    return {table: rows for table, rows in tables.items() if len(rows)}


def conformed(table: str, frame: pl.DataFrame, **constants: object) -> pl.DataFrame:
    """A column that is left out has its constant, if any. NaN is no value, and numbers lose their noise."""
    if frame.is_empty():
        return no_rows(table)
    # Column by column, since a polars query takes longer to start than a small table takes to convert.
    given, columns = frame.to_dict(), []
    for column in DECLARED[table].columns:
        name, kind = column.name, _TYPES[column.kind]
        values = (
            given[name]
            if name in given
            else pl.Series(name, [constants.get(name)], kind).new_from_index(0, frame.height)
        )
        if (dtype := values.dtype) != kind:
            if isinstance(dtype, pl.Datetime) and dtype.time_zone is None:
                raise ValueError(f"{table}.{name} has no time zone")
            values = values.cast(kind)
        if column.kind is ColumnType.NUMBER:
            values = pl.Series(name, without_noise(values.to_numpy()), nan_to_null=True)
        if not column.nullable and values.has_nulls():
            raise ValueError(f"{table}.{name} needs a value in every row")
        columns.append(values)
    return pl.DataFrame(columns)


def with_every_column(table: str, frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Stored parts as one frame. A column that is newer than a file is empty in its rows."""
    return pl.concat([no_rows(table), *frames], how="diagonal")


@cache
def _without_rows(table: str) -> pl.DataFrame:
    return pl.DataFrame(schema={column.name: _TYPES[column.kind] for column in DECLARED[table].columns})
