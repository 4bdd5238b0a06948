"""Planning, backtesting, comparing and querying, for notebooks and scripts. Nothing here sends an offer."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import polars as pl

from flexops.api.results import Backtest, Comparison, Plan, tables_of
from flexops.core.errors import InputError
from flexops.core.time import parse_day
from flexops.ledger.readable import readable
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.replay import backtest as replays
from flexops.pipeline.replay.compare import Comparing
from flexops.pipeline.replay.spans import days_to_replay
from flexops.pipeline.run import ReplayRuns
from flexops.pipeline.workers import CORES
from flexops.report.investment import DISCOUNT_RATE, Appraisal, Investment, require_a_rate
from flexops.site import file
from flexops.site.schema import Site
from flexops.site.variants import variants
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


def compare(
    sites: Site | str | Path | Sequence[Site | str | Path],
    first: date | str,
    last: date | str,
    *,
    vary: Mapping[str, Sequence[object]] | Sequence[str] | str = (),
    weeks: int | None = None,
    discount_rate: float = DISCOUNT_RATE,
    out: str | Path | None = None,
    solver: SolverName | None = None,
    jobs: int = CORES,
) -> Comparison:
    """Replay variants of a site and set them against the first, as `flexops compare` does.

    `vary` is like `{"shared/battery.capacity_kwh": [0, 10, 20]}`, or the texts that `--vary` takes. The
    tables are also kept in `out` if that is given, and a second call then resumes.
    """
    require_a_rate(discount_rate)
    given = [sites] if isinstance(sites, Site | str | Path) else sites
    if isinstance(vary, Mapping):
        vary = [f"{field}={','.join(map(_as_text, values))}" for field, values in vary.items()]
    each = variants([_site(site, solver) for site in given], [vary] if isinstance(vary, str) else vary)
    with _folder(out) as folder:
        comparing = Comparing(each, days_to_replay(_day(first), _day(last), weeks), folder)
        list(comparing.replay(max(jobs, 1)))
        found = Investment(each, comparing.gains(), discount_rate)
    columns = {name: pl.String if name == "variant" else pl.Float64 for name in Appraisal._fields}
    return Comparison(found.rows, pl.DataFrame(found.appraisals, columns, orient="row"))


def query(out: str | Path, sql: str) -> pl.DataFrame:
    """The rows of one SELECT, in DuckDB's SQL, over the tables in `out` and their views."""
    with readable(_address(out)) as store, views.connect(store, sql) as db:
        return views.select(db, sql)


def _site(site: Site | str | Path, solver: str | None) -> Site:
    if solver not in (None, "highs", "cbc"):
        raise InputError(f"solver is {solver}, which is not known. Choose highs or cbc.")
    return (site if isinstance(site, Site) else load_site(site)).solved_by(solver)


def _as_text(value: object) -> str:
    return (
        "+".join(map(_as_text, value))
        if isinstance(value, tuple)
        else "none"
        if value is None
        else str(value)
    )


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
