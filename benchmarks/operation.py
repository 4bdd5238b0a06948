"""Replay the reference cases in closed loop, and print the figures of docs/how-to/backtest.md.

    python -m benchmarks.operation CASES OUT [--only battery,homes] [--tuning]

CASES holds the sites denmark-battery, denmark-2025 and finland-2018. Settings were tuned on the days that
`--tuning` replays instead, all before September. Run it again to resume.
"""

import argparse
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import date
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import polars as pl

from flexops.pipeline.replay.backtest import backtest, strategy_runs
from flexops.pipeline.replay.spans import days_to_replay
from flexops.site.control import SimulatorErrors
from flexops.site.file import load_site
from flexops.site.products import Flexibility, SandboxSettings
from flexops.site.schema import Site

Span = tuple[date, date]


def days(year: int, months: Sequence[int], first: int, last: int) -> list[Span]:
    return [(date(year, month, first), date(year, month, last)) for month in months]


def as_it_is(site: Site) -> Site:
    return site


def faulty(site: Site) -> Site:
    errors = SimulatorErrors(
        efficiency_error=-0.03, capacity_error=-0.05, command_delay_minutes=1, offline_share=0.02
    )
    return site.model_copy(update={"simulator": errors})


def with_windows(site: Site) -> Site:
    noon = {"id": "noon", "start": "11:00", "end": "14:00", "direction": "down"}
    evening = {"id": "evening", "start": "18:00", "end": "21:00", "direction": "up"}
    flexibility = Flexibility.model_validate({"windows": [noon, evening]})
    return site.model_copy(update={"flexibility": flexibility, "sandbox": SandboxSettings(curve_price=0.15)})


@dataclass(frozen=True)
class Case:
    folder: str
    strategies: Sequence[str]
    reported: Sequence[Span]
    tuned: Sequence[Span]
    change: Callable[[Site], Site] = as_it_is


_WEEKS, _TUNING = days(2025, range(9, 13), 8, 14), days(2025, (5, 8), 11, 13)
CASES = {
    "battery": Case(
        "denmark-battery", ["firm"], [(date(2025, 9, 1), date(2025, 12, 29))], days(2025, range(4, 9), 12, 16)
    ),
    "homes": Case("denmark-2025", ["none", "firm", "hindsight"], _WEEKS, _TUNING),
    "october": Case("denmark-2025", ["none", "firm"], days(2025, [10], 13, 17), []),
    "faulty": Case("denmark-2025", ["firm"], _WEEKS, _TUNING, faulty),
    "curves": Case(
        "finland-2018", ["firm"], days(2018, (9, 10), 8, 14), days(2018, (3, 6), 11, 13), with_windows
    ),
    "papers": Case(
        "finland-2018", ["none", "expected:0.2-0.8", "firm", "hindsight"], days(2018, (9, 10), 15, 20), []
    ),
}


def replay(cases: Path, out: Path, name: str, strategy: str, span: Span) -> dict[str, Any]:
    """The span's totals. Its seconds are the strategy's own, without those of its reference."""
    case, each_day = CASES[name], days_to_replay(*span)
    site, folder = case.change(load_site(cases / case.folder)), out / name / f"{strategy}-{span[0]}"
    rows = pl.DataFrame([row for _, (row,) in backtest(site, each_day, folder, [strategy])])
    runs, totals = (
        strategy_runs(site, folder, strategy),
        rows.select(pl.selectors.numeric().sum()).row(0, named=True),
    )

    tables = [runs.settlement(day).rows("delivery").filter(product="curves") for day in each_day]
    for window, activated, delivered in (
        pl.concat(tables).group_by("window").agg(pl.sum("called_kwh", "delivered_kwh")).rows()
    ):
        totals |= {f"{window}_called": activated, f"{window}_delivered": delivered}
    return totals | {"case": name, "strategy": strategy, "days": len(rows)}


def figures(rows: list[dict[str, Any]]) -> pl.DataFrame:
    def share(part: str, whole: str) -> pl.Expr:
        return (100 * pl.col(part) / pl.col(whole)).fill_nan(None)

    totals = pl.DataFrame(rows, infer_schema_length=None).group_by("case", "strategy").sum()
    windows = [name.removesuffix("_called") for name in totals.columns if name.endswith("_called")]
    return totals.sort("case", "strategy").select(
        "case",
        "strategy",
        "days",
        "net_cost_eur",
        "gain_eur",
        "stored_eur",
        pl.selectors.by_name("scheduling_eur", require_all=False),
        activated_kwh="called_kwh",
        delivered=share("delivered_kwh", "called_kwh"),
        on_target=share("on_target_quarters", "activated_quarters"),
        stray=share("stray_kwh", "called_kwh"),
        withheld=share("withheld_kwh", "awarded_kwh"),
        uncovered_kwh="uncovered_kwh",
        imbalance_eur="imbalance_eur",
        seconds_a_day=pl.col("seconds") / pl.col("days"),
        **{window: share(f"{window}_delivered", f"{window}_called") for window in sorted(windows)},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", default=",".join(CASES), help="some of: %(default)s")
    parser.add_argument("--strategies", help="some of each case's own")
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()

    work = [
        (given.cases, given.out, name, strategy, span)
        for name in given.only.split(",")
        for strategy in CASES[name].strategies
        for span in (CASES[name].tuned if given.tuning else CASES[name].reported)
        if strategy in (given.strategies or strategy).split(",")
    ]
    with ProcessPoolExecutor(given.jobs, get_context("spawn")) as pool:
        rows = list(pool.map(replay, *zip(*work, strict=True)))
    with pl.Config(tbl_cols=-1, tbl_rows=-1, tbl_width_chars=200, float_precision=2):
        print(figures(rows))
    print("Shares are in %.")


if __name__ == "__main__":
    main()
