"""Telling a person of a failure, a threatened gate or a shortfall: in the log, and by a notifier."""

import json
import logging
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pkgutil import resolve_name
from typing import Any

from airflow.sdk.configuration import conf
from airflow.sdk.exceptions import AirflowFailException

from flexops.airflow.links import run_url
from flexops.airflow.purpose import mode_of
from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError
from flexops.pipeline.key import RunKey
from flexops.site.file import load_site
from flexops.site.schema import Site

FAILED, SHORTFALL = "RUN FAILED", "SHORTFALL"
_TOLD = "told_of_failure"
_MENDS = {
    "day_ahead": "Mend the cause, then clear the task and those after it before the gate.",
    "real_time": "Mend the cause and trigger a new run. The last set-points stay active until then.",
    "settlement": "Mend the cause, then clear the task and those after it.",
    "lead_time": "Mend the cause, then clear the task and those after it.",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Notice:
    """What a notifier's templates see as `notice`."""

    kind: str
    site: str
    day: date
    dag_id: str
    run_id: str
    advice: str
    """What happened, and what to do."""

    @property
    def subject(self) -> str:
        return _one_line(f"{self.kind}: {self.site}, {self.day}")

    @property
    def text(self) -> str:
        return _one_line(f"{self.kind}: run {self.run_id} of {self.site}, for {self.day}. {self.advice}")

    @property
    def url(self) -> str:
        return run_url(self.dag_id, self.run_id)


def notify(notice: Notice) -> None:
    """Never raises: the run matters more than the news of it."""
    log.critical("%s", notice.text)
    if not (path := conf.get("flexops", "notifier", fallback="")):
        return
    try:
        kwargs = json.loads(conf.get("flexops", "notifier_kwargs", fallback="") or "{}")
        resolve_name(path)(**kwargs)({"notice": notice})
    except Exception as error:
        # Only its kind, since its text may repeat a hook's secret address.
        log.error(
            "The notifier %s sent nothing: %s. Check notifier and notifier_kwargs under [flexops] in "
            "Airflow's configuration, and the connection that they name.",
            path,
            type(error).__name__,
        )


def tell_of_failure(site: Site, context: Any) -> None:
    """For a task that has no retry left."""
    ti, error = context["ti"], context.get("exception")
    name = f"{ti.task_id}_{ti.map_index}" if ti.map_index >= 0 else ti.task_id
    # Only our own errors are known to hold no secret.
    cause = str(error) if isinstance(error, AirflowFailException | FlexopsError) else "See its log."
    _tell(site, context, name, cause)
    # With no error this runs in the DAG processor, which cannot write an XCom.
    if error:
        ti.xcom_push(_TOLD, name)


def tell_of_killed_tasks(site: Site, context: Any) -> None:
    """For a run that has failed. Airflow calls no task back whose process was killed."""
    if not (ti := context.get("ti")):
        return
    dag, states = context["dag"], ti.get_task_states(ti.dag_id, run_ids=[ti.run_id])[ti.run_id]
    told = ti.xcom_pull(dag.task_ids, key=_TOLD)
    quiet = [task.task_id for task in dag.tasks if not task.on_failure_callback]
    for name, state in states.items():
        if state == "failed" and name not in told + quiet:
            _tell(site, context, name, "It was stopped, killed or lost, perhaps for want of memory.")


def _tell(site: Site, context: Any, task: str, cause: str) -> None:
    """Whoever starts a rehearsal or a backfill watches it."""
    if mode_of(context["dag_run"]) is not Mode.LIVE:
        return
    ti = context["ti"]
    key = ti.xcom_pull("start")
    job = ti.dag_id.partition(".")[0]
    day = date.fromisoformat(key["day"]) if key else datetime.now(site.zone).date()
    advice = f"The task {task} of {job} failed: {cause.rstrip('.')}. {_MENDS[job]}"
    notify(Notice(FAILED, site.name, day, ti.dag_id, ti.run_id, advice))


def tell_of_broken_site(folder: str, error: str, context: Any) -> None:
    ti, advice = context["ti"], f"Nothing is planned or sent until the site file is mended: {error}"
    notify(Notice(FAILED, folder, datetime.now(UTC).date(), ti.dag_id, ti.run_id, advice))


def tell_of_shortfall(context: Any) -> None:
    """For a task that returns what falls short, if anything. Nothing here can undo its success."""
    ti = context["ti"]
    if mode_of(context["dag_run"]) is Mode.LIVE and (advice := ti.xcom_pull(ti.task_id)):
        key = RunKey.model_validate(ti.xcom_pull("start"))
        notify(Notice(SHORTFALL, load_site(key.site_path).name, key.day, ti.dag_id, ti.run_id, advice))


def _one_line(text: str) -> str:
    return " ".join(text.split())
