"""The order of the day-ahead steps. The DAG, the command line and replays all follow this table."""

from collections.abc import Mapping

DAY_AHEAD: Mapping[str, tuple[str, ...]] = {
    "ingest": (),
    "validate": ("ingest",),
    "baseline": ("validate",),
    "curve": ("baseline",),
    "offer": ("baseline", "curve"),
    "submit": ("offer",),
    "reserve": ("offer",),
    "submit_reserve": ("submit", "reserve"),
}
"""Each step, with those that it waits for. Airflow runs side by side what it can; others go down the rows."""
