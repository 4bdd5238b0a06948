"""Running a pipeline step inside an Airflow task.

The pipeline is imported only once a task runs: it brings polars and the solvers, which are slow to
load, and which hang in a process forked from one that has used them.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airflow.sdk import Connection, get_current_context
from airflow.sdk.exceptions import AirflowFailException, AirflowNotFoundException, AirflowTaskTimeout

from flexops.errors import InputError
from flexops.orchestration.occasion import Occasion
from flexops.orchestration.settings import OUT_VARIABLE, REHEARSALS
from flexops.orchestration.sites import Found

if TYPE_CHECKING:
    from flexops.pipeline.run import Run
    from flexops.pipeline.submit import Submission

Key = dict[str, Any]

log = logging.getLogger("flexops.steps")


def day_ahead_key(found: Found) -> Key:
    """Settle once what this run is for, so that all its tasks and their retries agree."""
    from flexops.pipeline.run import Mode, Run

    occasion = Occasion.day_ahead(get_current_context()["dag_run"], found.site.zone)
    mode, out = Mode(occasion.mode), Path(os.environ[OUT_VARIABLE])
    log.info("Planning %s for %s (%s).", found.site.name, occasion.day, mode)
    return Run.day_ahead(
        found.folder, occasion.day, out / REHEARSALS if mode is Mode.REHEARSAL else out, mode
    ).key()


@contextmanager
def step(key: Key) -> Iterator["Run"]:
    """The run that a key names. A failure that trying again cannot mend is made final."""
    from flexops.market.transport import Rejected
    from flexops.pipeline.run import Run

    try:
        yield Run.from_key(key)
    except (InputError, Rejected, AirflowTaskTimeout) as error:
        raise final(str(error)) from None


def final(cause: str) -> AirflowFailException:
    """A failure with no retry."""
    log.error("%s", cause)
    return AirflowFailException(cause)


def require_accepted(submission: "Submission") -> None:
    """Fail for good if there was an offer to make and the BSP does not hold it."""
    from flexops.market.outbox import Status

    if submission.status not in (Status.ACCEPTED, Status.UNCHANGED, Status.NOTHING_TO_OFFER, Status.REPLAY):
        raise final(submission.summary)
    log.info(submission.summary)


def market_token(run: "Run") -> str | None:
    """The password of the site's Airflow connection, if it names one and this run goes to its market."""
    market = run.site.market
    if run.mode != "live" or not market or not market.connection:
        return None
    try:
        token = Connection.get(market.connection).password
    except AirflowNotFoundException:
        token = None
    if not token:
        raise InputError(
            f"{run.site_path}: market.connection is {market.connection}, but Airflow has no connection of "
            "that name with a password. Add it under Admin, Connections, with the token as its password."
        )
    return str(token)
