"""Replay a month of the example `flemish-homes`, planned with and without knowing of its peak charge.

    python benchmarks/peaks.py OUT --month 2026-11

The peaks are read from the meters here, so they also check the charge that the bills hold.
"""

import argparse
import re
from datetime import date
from pathlib import Path

import polars as pl

import flexops
from flexops.examples import write_example
from flexops.site.peaks import days_in_month

PRICE_PER_KW, FLOOR_KW = 4.36, 2.5


def members(folder: Path, first: date, strategies: list[str]) -> pl.DataFrame:
    last = first.replace(day=days_in_month(first))
    past = flexops.backtest(folder, first, last, strategies=strategies, out=folder / "out")
    keys = "strategy", "member"
    peaks = past.readings.group_by(keys).agg(peak_kw=pl.col("net_kw").max())
    sums = past.bills.group_by(keys).agg(pl.col("bill_eur", "peak_eur", "own_cost_eur", "gain_eur").sum())
    due_eur = PRICE_PER_KW * pl.col("peak_kw").clip(FLOOR_KW)
    return sums.join(peaks, keys).with_columns(
        site=pl.lit(folder.name),
        due_eur=due_eur,
        all_eur=pl.col("bill_eur") + pl.col("own_cost_eur") - pl.col("peak_eur") + due_eur,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--month", type=lambda month: date.fromisoformat(f"{month}-01"), required=True)
    given = parser.parse_args()
    aware, unaware = given.out / "aware", given.out / "unaware"
    if not aware.exists():
        for folder in (aware, unaware):
            write_example("flemish-homes", folder)
        file = unaware / "site.yaml"
        file.write_text(re.sub(r"(?m)^  peak: .*\n", "", file.read_text()))

    rows = pl.concat([members(aware, given.month, ["none", "firm"]), members(unaware, given.month, ["none"])])
    with pl.Config(tbl_cols=-1, tbl_width_chars=140, float_precision=2):
        print(rows.sort("site", "strategy", "member"))
        print(rows.group_by("site", "strategy", maintain_order=True).agg(pl.col("due_eur", "all_eur").sum()))


if __name__ == "__main__":
    main()
