"""The key that one run's tasks pass to each other. It loads neither polars nor a solver."""

from datetime import date, datetime

from pydantic import BaseModel, ConfigDict, Field

from flexops.core.basis import Mode
from flexops.ledger.entry import Job

REHEARSALS = "rehearsals"
"""The part of the output folder that rehearsals write to, so that they never replace what was sold."""


class RunKey(BaseModel):
    """Airflow's database keeps these as JSON, so the fields' names are a stored format."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    site_path: str
    day: date
    at: datetime
    out: str
    mode: Mode
    id: str = Field(default_factory=lambda key: f"{key['at']:%y%m%d%H%M%S}")
    job: Job = Job.REAL_TIME
    dag_run: str | None = None
    current_site: bool = False
    """Whether to settle on the site file as it is now, and not as the day was run."""
    shift_seconds: float = 0
    """Keeps all tasks and their retries on one clock."""
