"""What Great Expectations has passed, kept in the user's cache so that it is not asked the same again.

Loading it takes seconds. A range that it has passed holds between its ends, whichever site the values are of.
"""

import json
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from platformdirs import user_cache_path

from flexops.core.time import Floats
from flexops.store.files import replace_file

Check = dict[str, Any]
_BETWEEN, _NOT_NULL = "expect_column_values_to_be_between", "expect_column_values_to_not_be_null"

_ENDS = {"min_value": -1e300, "max_value": 1e300}


def has_passed(check: Check, column: pl.Series) -> bool:
    if (passed := _ranges(_file()).get(_key(check))) is None or not column.dtype.is_numeric():
        return False
    values = _floats(column)
    if check["type"] == _NOT_NULL:
        return not np.isnan(values).any()
    return not ((values < passed[0]) | (values > passed[1])).any()


def with_limits(checks: list[Check], columns: pl.DataFrame) -> pl.DataFrame:
    """With two more rows, of each range's own ends. Once they pass, no value between them needs asking."""
    ends = {
        check["meta"]["name"]: [float(check["kwargs"].get(end, far)) for end, far in _ENDS.items()]
        for check in checks
        if _is_an_interval(check, columns[check["meta"]["name"]])
    }
    return (
        pl.concat([columns, pl.DataFrame(ends)], how="diagonal_relaxed")
        if len(ends) == len(checks)
        else columns
    )


def note_passed(passed: list[tuple[Check, pl.Series]]) -> None:
    ranges = _ranges(file := _file())
    for check, column in passed:
        if _is_an_interval(check, column):
            (low, high), values = ranges.get(_key(check), (np.inf, -np.inf)), _floats(column)
            ranges[_key(check)] = np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        replace_file(file, json.dumps(ranges).encode())


@cache
def _ranges(file: Path) -> dict[str, tuple[float, float]]:
    """The least and the greatest value that each check has passed."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        return {key: (float(low), float(high)) for key, (low, high) in json.loads(file.read_bytes()).items()}
    return {}


def _is_an_interval(check: Check, column: pl.Series) -> bool:
    """Whether it holds between any two values for which it holds."""
    return check["type"] in (_BETWEEN, _NOT_NULL) and column.dtype.is_numeric()


def _file() -> Path:
    return user_cache_path("flexops") / "passed.json"


def _key(check: Check) -> str:
    return json.dumps([check["type"], check["kwargs"]], sort_keys=True)


def _floats(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy()
