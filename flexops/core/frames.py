"""Small frames, made and read without a polars query, which takes longer to start than they take in all."""

from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from flexops.core.time import Horizon


@lru_cache(maxsize=64)
def starts(horizon: Horizon) -> pl.Series:
    """The column `start`."""
    seconds = int(horizon.start.timestamp()) + 60 * horizon.step_minutes * np.arange(len(horizon))
    return pl.Series("start", seconds * 1_000_000).cast(pl.Datetime("us", "UTC"))


def cells(frame: pl.DataFrame, *columns: str) -> Iterator[tuple[Any, ...]]:
    """Of these columns, row by row."""
    return zip(*(frame.get_column(name).to_list() for name in columns), strict=True)


def between(frame: pl.DataFrame, start: datetime, end: datetime) -> pl.DataFrame:
    """The rows that start in this time."""
    seconds = frame.get_column("start").to_numpy().view(np.int64) / 1e6
    return frame[np.flatnonzero((seconds >= start.timestamp()) & (seconds < end.timestamp()))]


def with_constants(frame: pl.DataFrame, **values: object) -> pl.DataFrame:
    return frame.hstack(
        [pl.Series(name, [value]).new_from_index(0, len(frame)) for name, value in values.items()]
    )
