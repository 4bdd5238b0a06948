"""Time reading a clean year of 200 quarter-hourly series, beside polars' own read of the same file.

python -m benchmarks.reading
"""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from flexops.sources.file import FileSource

SERIES = 200


def year_of_series() -> pl.DataFrame:
    first, end = (datetime(year, 1, 1, tzinfo=UTC) for year in (2025, 2026))
    stamps = pl.datetime_range(first, end, "15m", closed="left", eager=True)
    values = np.random.default_rng(0).gamma(2, 0.4, (SERIES, len(stamps))).round(3)
    return pl.DataFrame({"time": stamps} | {f"h{i}_load": kw for i, kw in enumerate(values)})


def seconds(read: Callable[[], object]) -> float:
    began = time.monotonic()
    read()
    return time.monotonic() - began


def main() -> None:
    frame, zone = year_of_series(), ZoneInfo("Europe/Lisbon")
    print("| File | polars, s | flexops, s |\n|---|---|---|")
    with TemporaryDirectory() as scratch:
        frame.write_csv(Path(scratch, "year.csv"), datetime_format="%Y-%m-%dT%H:%M:%S%:z")
        frame.write_parquet(Path(scratch, "year.parquet"))
        frame.head(9).write_csv(Path(scratch, "imports.csv"))
        FileSource(path="imports.csv").read(Path(scratch), zone)
        for name, own in (("year.csv", pl.read_csv), ("year.parquet", pl.read_parquet)):
            floor = seconds(partial(own, Path(scratch, name)))
            ours = seconds(partial(FileSource(path=name).read, Path(scratch), zone))
            print(f"| {name} | {floor:.2f} | {ours:.2f} |")


if __name__ == "__main__":
    main()
