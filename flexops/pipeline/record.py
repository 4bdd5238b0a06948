"""What a stored day rests on, and keeping all but live runs away from a live one."""

from datetime import date

from flexops.core.basis import Basis
from flexops.core.errors import InputError
from flexops.pipeline.as_run import keep_as_planned
from flexops.pipeline.key import Mode
from flexops.pipeline.run import Run
from flexops.store.basis import stored_basis, was_live


def was_run_live(run: Run, day: date) -> bool:
    return was_live(run.store, run.site.name, day, in_rehearsal=run.mode is Mode.REHEARSAL)


def is_on_record(run: Run, *days: date) -> bool:
    """Whether one of these days was run live and this run is not: a record that it may not change."""
    return run.mode is not Mode.LIVE and any(was_run_live(run, day) for day in days)


def claim_day(run: Run) -> None:
    """Call it before a day's first table is written."""
    require_not_on_record(run)
    if run.mode is Mode.LIVE:
        keep_as_planned(run)


def require_not_on_record(run: Run) -> None:
    if is_on_record(run, run.day):
        raise InputError(
            f"{run.store.root} holds {run.day} of {run.site.name} as it was run live, and only a live run "
            "may replace that. Name another folder."
        )


def basis_of(run: Run) -> Basis:
    """By how the day was run, whichever run asks."""
    rehearsing = run.mode is Mode.REHEARSAL
    return stored_basis(run.store, *run.place, in_sandbox=run.site.sells_to_sandbox, in_rehearsal=rehearsing)
