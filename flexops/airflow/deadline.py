"""The alert that is raised when a live run has not succeeded shortly before its gate."""

from dataclasses import asdict, dataclass
from datetime import datetime, time, timedelta
from types import SimpleNamespace
from typing import Any, ClassVar, Self
from zoneinfo import ZoneInfo

from airflow.sdk.definitions.callback import AsyncCallback
from airflow.sdk.definitions.deadline import BaseDeadlineReference, DeadlineAlert
from asgiref.sync import sync_to_async

from flexops.airflow.notices import Notice, notify
from flexops.airflow.purpose import day_to_plan, mode_of
from flexops.airflow.settings import ALERT
from flexops.core.basis import Mode
from flexops.core.time import DAY, instant
from flexops.site.schema import Site


@dataclass
class GateDeadline(BaseDeadlineReference):
    """When a run's offers close. Backfills and rehearsals have no such time."""

    timezone: str
    clock: str
    required_kwargs: ClassVar[set[str]] = {"dag_id", "run_id"}

    def _evaluate_with(self, *, session: Any, dag_id: str, run_id: str) -> datetime | None:
        from airflow.models import DagRun

        zone = ZoneInfo(self.timezone)
        run = session.query(DagRun).filter_by(dag_id=dag_id, run_id=run_id).one()
        if mode_of(run) is not Mode.LIVE:
            return None
        return instant(day_to_plan(run, zone) - DAY, time.fromisoformat(self.clock), zone)

    def serialize_reference(self) -> dict[str, Any]:
        return super().serialize_reference() | asdict(self)

    @classmethod
    def deserialize_reference(cls, reference_data: dict[str, Any]) -> Self:
        return cls(reference_data["timezone"], reference_data["clock"])


def gate_alert(site: Site) -> DeadlineAlert:
    gate = f"{site.schedule.gate:%H:%M}"
    return DeadlineAlert(
        name="gate",
        reference=GateDeadline(site.timezone, gate),
        interval=-timedelta(minutes=site.schedule.alert_minutes),
        callback=AsyncCallback(warn_of_gate, {"site": site.name, "timezone": site.timezone, "gate": gate}),
    )


async def warn_of_gate(site: str, timezone: str, gate: str, context: dict[str, Any]) -> None:
    run = SimpleNamespace(**context["dag_run"])
    run.logical_date = datetime.fromisoformat(run.logical_date or run.run_after)
    advice = f"It has not succeeded, and its gate is at {gate} {timezone}. Look at its tasks now."
    notice = Notice(ALERT, site, day_to_plan(run, ZoneInfo(timezone)), run.dag_id, run.dag_run_id, advice)
    # In a thread, so that a slow notifier holds up no other site's alert.
    await sync_to_async(notify, thread_sensitive=False)(notice)
