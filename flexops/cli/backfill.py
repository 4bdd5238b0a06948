"""`flexops backfill`"""

import os
from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexops.cli.options import First, Last, SitePath
from flexops.cli.show import say
from flexops.cli.up import DEFAULT_HOME
from flexops.core.errors import FlexopsError, InputError

if TYPE_CHECKING:
    from flexops.site.schema import Site

_BILLS, _PROVISIONAL, _NO_BILLS = "Bills", "Provisional bills", "No bills"


def backfill(
    site: SitePath,
    first: First,
    last: Last,
    home: Annotated[Path, typer.Option(help="The home that `flexops up` was given.")] = DEFAULT_HOME,
) -> None:
    """Plan, replay and settle past delivery days in the Airflow that is running. Nothing is sent."""
    from flexops.airflow.settings import OUT_VARIABLE, SITES_VARIABLE
    from flexops.airflow.sites import dag_id, owner_of
    from flexops.core.time import DAY
    from flexops.deploy.home import Home
    from flexops.pipeline.foresight import require_known
    from flexops.pipeline.replay.spans import days_to_replay
    from flexops.pipeline.run import ReplayRuns
    from flexops.site.file import load_site

    own = load_site(site)
    days = days_to_replay(first, last, None)
    # In an Airflow of one's own, the environment says it all.
    if (airflow := Home(home.resolve())).is_configured or not {
        SITES_VARIABLE,
        OUT_VARIABLE,
    } <= os.environ.keys():
        os.environ.update(airflow.environment())
    served = owner_of(root := Path(os.environ[SITES_VARIABLE]), dag_id("settlement", own.name))
    if not served or served.file.resolve() != own.file.resolve():
        raise InputError(f"{own.file} is not among the sites that Airflow runs, which are in {root}.")

    require_known(ReplayRuns(own, os.environ[OUT_VARIABLE]), first)

    # Airflow reads the environment as it is imported.
    os.environ["AIRFLOW__LOGGING__LOGGING_LEVEL"] = "ERROR"
    from flexops.deploy.backfill import follow_backfill, start_backfill

    number = start_backfill(own, first, last)
    say(f"Backfill {number} of {own.name} has started. Ctrl+C stops the watching, and not the backfill.")
    failed = set()
    for count, ended in enumerate(follow_backfill(own, number), 1):
        failed |= {ended.day} if ended.has_failed else set()
        outcome = f"failed: see {ended.url}" if ended.has_failed else _outcome(own, ended.day).lower()
        say(f"{count} of {len(days)}  {ended.day}  {outcome}")

    by_outcome = defaultdict(list)
    for day in days:
        by_outcome[_outcome(own, day)].append(day)
    for outcome, alike in by_outcome.items():
        say(f"{outcome}: {_spans(alike)}.")
    if _outcome(own, after := last + DAY) in (_BILLS, _PROVISIONAL) and last not in failed:
        say(f"Backfill again from {after}: its bills were made before these, and do not follow on from them.")
    if lacking := failed.union(by_outcome[_NO_BILLS]):
        raise FlexopsError(f"The backfill did not settle {_spans(lacking)}.")


def _outcome(site: "Site", day: date) -> str:
    from flexops.airflow.settings import OUT_VARIABLE
    from flexops.ledger.upgrade import open_ledger

    record = open_ledger(os.environ[OUT_VARIABLE], site.name, site.timezone).day(day)
    if not record.settled:
        return _NO_BILLS
    bills = _PROVISIONAL if record.settled.is_provisional else _BILLS
    return f"{bills} from the live run, left alone" if record.is_live else bills


def _spans(days: Iterable[date]) -> str:
    from flexops.core.time import unbroken

    return ", ".join(
        f"{span[0]} to {span[-1]}" if span[1:] else str(span[0]) for span in unbroken(sorted(days))
    )
