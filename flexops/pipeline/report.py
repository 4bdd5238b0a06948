"""The step that writes the day's page."""

from dataclasses import dataclass
from pathlib import Path

from flexops.pipeline.run import Run
from flexops.report.day import day_page
from flexops.report.library import save_page
from flexops.report.stored import StoredDay

PAGE = "day"


@dataclass(frozen=True)
class Reported:
    address: Path | str


def write_report(run: Run) -> Reported:
    """From whatever stands by now. A table that was lost is published again on the way."""
    run.ledger.publish_lost(run.day)
    page = day_page(
        StoredDay(run.store, run.runs.site, run.day), run.clock.now(), replay=not run.market.sends
    )
    return Reported(save_page(run.store, PAGE, *run.place, page))
