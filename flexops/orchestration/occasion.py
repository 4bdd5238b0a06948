"""What an Airflow run is for: which delivery day, and whether it is in earnest."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

from flexops.site.time import DAY


@dataclass(frozen=True)
class Occasion:
    day: date
    mode: Literal["live", "rehearsal", "replay"]
    """The value of a `Mode`, whose module the scheduler must not load: it brings polars."""

    @classmethod
    def day_ahead(cls, dag_run: Any, zone: ZoneInfo) -> Self:
        """Read a run, as either the scheduler or a task sees it."""
        due = dag_run.logical_date or dag_run.run_after
        tomorrow = datetime.fromtimestamp(due.timestamp(), zone).date() + DAY
        if dag_run.run_type == "backfill":
            return cls(tomorrow, "replay")
        asked = dag_run.conf or {}
        day = date.fromisoformat(asked["day"]) if asked.get("day") else tomorrow
        return cls(day, "rehearsal" if asked.get("rehearse") else "live")
