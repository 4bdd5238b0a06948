"""Every night, for all sites at once: pack past days, and prune the archive and the logs."""

import inspect
from datetime import UTC, datetime
from pathlib import Path

from airflow.configuration import AIRFLOW_HOME
from airflow.sdk import DAG, CronTriggerTimetable, get_parsing_context, task
from airflow.sdk.configuration import conf

from flexops.airflow import retention
from flexops.airflow.factory import REPLAY_TIMEOUT, TASK_DEFAULTS
from flexops.airflow.settings import out_of
from flexops.airflow.steps import final, log, no_vain_retry

DAG_ID = "housekeeping"


@task
def pack() -> None:
    """Move each past day's outbox and ledger into a few files. Nothing is lost."""
    from flexops.pipeline.housekeeping import pack_past_days

    done = pack_past_days(out_of(), datetime.now(UTC).date())
    log.info("Packed %s files.", done.files)
    if done.problems:
        raise final("\n".join(done.problems))


@task
def prune_archive() -> None:
    """Remove the web sources' replies that are older than `archive_days`, if that is set."""
    from flexops.pipeline import housekeeping

    since = _kept_since("archive_days")
    log.info("Removed %s files.", housekeeping.prune_archive(out_of(), since) if since else 0)


@task
def prune_logs() -> None:
    """Remove Airflow's logs that are older than `log_days`, if that is set."""
    if conf.get("flexops", "log_days", fallback=None) is None:
        log.info("This Airflow has no log_days under [flexops], so its logs are left alone.")
        return
    components = Path(AIRFLOW_HOME, "logs")
    retention.rotate(components, datetime.now(UTC))
    folders, since = (
        {components, Path(conf.get("logging", "base_log_folder") or components)},
        _kept_since("log_days"),
    )
    log.info("Removed %s files.", sum(retention.prune_logs(one, since) for one in folders) if since else 0)


def _kept_since(setting: str) -> datetime | None:
    with no_vain_retry():
        return retention.kept_since(
            setting, conf.get("flexops", setting, fallback="") or "", datetime.now(UTC)
        )


def housekeeping_dag() -> None:
    """Keeps the output folder and the logs small. It removes no row of a table, and nothing of the outbox.

    `archive_days` and `log_days`, under `[flexops]` in Airflow's configuration, say how long those are kept.
    """
    # A site's task parses this again, and needs only its own DAG.
    if get_parsing_context().dag_id not in (None, DAG_ID):
        return
    with DAG(
        DAG_ID,
        doc_md=inspect.cleandoc(housekeeping_dag.__doc__ or ""),
        description="All sites: packs past days, and prunes the archive and the logs, at 01:20 UTC",
        # Away from the hourly runs, which start on the hour or half an hour after it.
        schedule=CronTriggerTimetable("20 1 * * *", timezone="UTC"),
        catchup=False,
        max_active_runs=1,
        default_args=TASK_DEFAULTS | {"execution_timeout": REPLAY_TIMEOUT},
        tags={"flexops", DAG_ID},
    ):
        pack()
        prune_archive()
        prune_logs()
