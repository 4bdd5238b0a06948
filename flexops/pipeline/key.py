"""The key that one run's tasks pass to each other. It loads neither polars nor a solver."""

from datetime import date, datetime
from enum import StrEnum

from pydantic import BaseModel, ConfigDict

REHEARSALS = "rehearsals"
"""The part of the output folder that rehearsals write to, so that they never replace what was sold."""


class Mode(StrEnum):
    LIVE = "live"
    """On the real clock, with the site's market and hardware."""
    REHEARSAL = "rehearsal"
    """On a shifted clock, with the sandbox and a simulated plant."""
    REPLAY = "replay"
    """On a shifted clock, with a simulated market and plant: backfills, backtests and the command line."""


class RunKey(BaseModel):
    """Airflow's database keeps these as JSON, so the fields' names are a stored format."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    site_path: str
    day: date
    at: datetime
    out: str
    mode: Mode
    shift_seconds: float = 0
    """Keeps all tasks and their retries on one clock."""
