"""The day after: readings → delivery against the baseline → income and penalties → each member's bill."""

from typing import Any

from airflow.sdk import Param, PokeReturnValue, task
from airflow.sdk.exceptions import AirflowSkipException

from flexops.airflow.backfill_order import has_turn
from flexops.airflow.factory import REHEARSE, REPLAY_TIMEOUT, WAITING, daily, site_dag
from flexops.airflow.keys import settlement_key
from flexops.airflow.notices import tell_of_shortfall
from flexops.airflow.steps import Key, day_step, log, tell
from flexops.core.time import DAY
from flexops.site.schema import Site


@task(execution_timeout=REPLAY_TIMEOUT)
def close_day(key: Key) -> None:
    """Fetch the last orders, complete the readings, and replay the reference. A day never run is skipped."""
    from flexops.pipeline.settlement import closing

    with day_step(key) as run:
        if not run.record().was_run:
            log.info("%s was neither planned nor run, so there is nothing to settle.", run.day)
            raise AirflowSkipException
        tell(closing.close_day(run))


@task(on_success_callback=tell_of_shortfall, execution_timeout=REPLAY_TIMEOUT)
def settle(key: Key) -> str | None:
    """Delivery against the baseline as submitted, income and penalties, and each member's bill."""
    from flexops.airflow import shortfall
    from flexops.pipeline.settlement import bills

    with day_step(key) as run:
        result = bills.settle(run)
    tell(result)
    return shortfall.settled(result)


@task(on_failure_callback=None)
def report(key: Key | None) -> None:
    """Write the day's page, whatever became of the other tasks. It has no say in the run's state."""
    from flexops.pipeline import report

    if key is None:
        raise AirflowSkipException
    with day_step(key) as run:
        if not run.record().was_run:
            raise AirflowSkipException
        tell(report.write_report(run))


def settlement_dag(site: Site) -> None:
    """Settles the local day before, and first any earlier day whose late data has come.

    **A backfill's dates are those of its runs, and each settles the day before.** For the bills of 2 to 4
    March, go from 3 March 00:00 to 5 March 23:59, or give `flexops backfill` the delivery days themselves.
    It takes its days in order, first replays any hours that have not been run, and leaves a live day alone.

    A manual run may name a `day`, to settle it again, and may `rehearse`, to settle a rehearsed day.
    """
    with site_dag(
        "settlement",
        site,
        doc=settlement_dag.__doc__,
        description=f"{site.name}: settles yesterday at {site.schedule.settle_at:%H:%M}, {site.timezone}. "
        "So a backfill's dates are a day after its bills",
        schedule=daily(site, at=site.schedule.settle_at, useful_for=DAY),
        params={
            "day": Param(
                None,
                "The delivery day; yesterday if empty. A backfill ignores it, and settles the day before "
                "each of its dates.",
                type=["null", "string"],
                format="date",
            ),
            "current_site": Param(
                False, "On the site file as it is now, and not as it was run.", type="boolean"
            ),
            "rehearse": REHEARSE,
        },
    ):

        @task.sensor(**WAITING, execution_timeout=REPLAY_TIMEOUT)
        def start() -> PokeReturnValue:
            """Fix the delivery day, and settle outdated days again. A backfill waits, and replays."""
            if not has_turn(every=DAY):
                return PokeReturnValue(False)
            return PokeReturnValue(True, settlement_key(site))

        key: Any = start()
        close_day(key) >> settle(key) >> report(key).as_teardown()
