"""Loading, planning, backtesting and querying, for notebooks and scripts. Nothing here sends an offer."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import polars as pl

from flexops.api.results import Backtest, Plan, tables_of
from flexops.core.errors import InputError
from flexops.core.time import parse_day
from flexops.ledger.upgrade import readable
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.replay import backtest as replays
from flexops.pipeline.replay.spans import days_to_replay
from flexops.pipeline.run import ReplayRuns
from flexops.site import file
from flexops.site.schema import Site
from flexops.store import views
from flexops.store.parquet import Store

SolverName = Literal["highs", "cbc"]


def load_site(path: str | Path) -> Site:
    """Read and check a site, given its folder or its site.yaml. Raises `InputError` with the line."""
    return file.load_site(Path(path).expanduser().absolute())


def plan(
    site: Site | str | Path,
    day: date | str,
    *,
    out: str | Path | None = None,
    solver: SolverName | None = None,
) -> Plan:
    """The baseline, the bidding curves and the reserve offer for a delivery day, as `flexops plan` has them.

    The tables are also kept in `out`, a folder or s3://bucket/prefix, if that is given.
    """
    with _folder(out) as folder:
        run = ReplayRuns(_site(site, solver), folder).day_ahead(_day(day))
        plan_day(run)
        return Plan(**{table: run.rows(table) for table in tables_of(Plan)})


def backtest(
    site: Site | str | Path,
    first: date | str,
    last: date | str,
    *,
    strategies: Sequence[str] = ("none", "firm"),
    weeks: int | None = None,
    out: str | Path | None = None,
    solver: SolverName | None = None,
) -> Backtest:
    """Plan, operate and settle the days from `first` to `last`, both included, as `flexops backtest` does.

    `weeks` samples that many weeks from them. The tables are also kept in `out` if that is given, and a
    second call then resumes.
    """
    loaded = _site(site, solver)
    names = list(dict.fromkeys([strategies] if isinstance(strategies, str) else strategies))
    if not names:
        raise InputError("strategies is empty. Name at least one, such as firm.")
    with _folder(out) as folder:
        days = days_to_replay(_day(first), _day(last), weeks)
        list(replays.backtest(loaded, days, folder, names))

        def rows(table: str, strategy: str, day: date) -> pl.DataFrame:
            if table == "backtest":
                frame = Store(folder).read(table, loaded.name, day, strategy).drop("strategy")
            else:
                frame = Store(replays.strategy_runs(loaded, folder, strategy).out).rows(
                    table, loaded.name, day
                )
            return frame.select(pl.lit(strategy).alias("strategy"), pl.lit(day).alias("day"), pl.all())

        return Backtest(
            **{
                table: pl.concat(rows(table, strategy, day) for strategy in names for day in days)
                for table in tables_of(Backtest)
            }
        )


def query(out: str | Path, sql: str) -> pl.DataFrame:
    """The rows of one SELECT, in DuckDB's SQL, over the tables in `out` and their views."""
    with readable(_address(out)) as store, views.connect(store) as db:
        return views.select(db, sql)


def _site(site: Site | str | Path, solver: str | None) -> Site:
    if solver not in (None, "highs", "cbc"):
        raise InputError(f"solver is {solver}, which is not known. Choose highs or cbc.")
    return (site if isinstance(site, Site) else load_site(site)).solved_by(solver)


def _day(day: date | str) -> date:
    try:
        return parse_day(str(day.date() if isinstance(day, datetime) else day))
    except ValueError as error:
        raise InputError(str(error)) from None


@contextmanager
def _folder(out: str | Path | None) -> Iterator[str | Path]:
    with TemporaryDirectory(prefix="flexops-") as scratch:
        yield scratch if out is None else _address(out)


def _address(out: str | Path) -> str:
    """As a shell would hand it to the command line."""
    return str(Path(out).expanduser() if str(out).startswith("~") else out)
