"""The columns in which every source gives its readings."""

import polars as pl

COLUMNS = pl.Schema(
    {
        "series": pl.String(),
        "start": pl.Datetime("us", "UTC"),
        "end": pl.Datetime("us", "UTC"),
        "value": pl.Float64(),
        "fault": pl.String(),  # Why a cell that is not empty has no value. Beside a value, a remark on it.
        "file": pl.String(),
        "line": pl.Int64(),
    }
)
