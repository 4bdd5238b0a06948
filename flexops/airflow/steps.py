"""Running a pipeline step inside an Airflow task.

The pipeline is imported only once a task runs: it brings polars and the solvers, which are slow to
load, and which hang in a process forked from one that has used them.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from airflow.sdk import Connection
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowNotFoundException,
    AirflowSkipException,
    AirflowTaskTimeout,
)

from flexops.core.errors import InputError
from flexops.pipeline.key import RunKey

if TYPE_CHECKING:
    from flexops.market.market import Submission
    from flexops.pipeline.run import Run

Key = dict[str, Any]

log = logging.getLogger("flexops.steps")


@contextmanager
def step(key: Key) -> Iterator["Run"]:
    """The run that a key names."""
    from flexops.pipeline.run import open_run

    with no_vain_retry():
        yield open_run(RunKey.model_validate(key), _password_of)


@contextmanager
def day_step(key: Key) -> Iterator["Run"]:
    """As `step`, but a backfill skips a day that was run live."""
    with step(key) as run:
        if not run.may_write():
            log.info("%s is left as it was run live.", run.day)
            raise AirflowSkipException
        yield run


@contextmanager
def hourly_step(key: Key) -> Iterator["Run"]:
    """As `step`, but a live run that was resumed or cleared too late must not act on the past."""
    with step(key) as run:
        if run.is_past(run.at + timedelta(hours=1)):
            raise final(
                f"This run was for {run.at:%Y-%m-%d %H:%M} UTC, and is out of date. Trigger a new one."
            )
        yield run


@contextmanager
def no_vain_retry() -> Iterator[None]:
    """A failure that trying again cannot mend is made final."""
    from flexops.market.transport import Rejected

    try:
        yield
    except (InputError, Rejected, AirflowTaskTimeout) as error:
        raise final(str(error)) from None


@contextmanager
def until_gate(run: "Run", gate: datetime) -> Iterator[None]:
    """A BSP that cannot be reached is tried again only while that can help. A later run learns the rest."""
    from flexops.market.transport import Unreachable

    try:
        yield
    except Unreachable as error:
        if run.clock.now() < gate:
            raise
        raise final(str(error)) from None


def final(cause: str) -> AirflowFailException:
    """A failure with no retry."""
    log.error("%s", cause)
    return AirflowFailException(cause)


def require_accepted(submission: "Submission") -> None:
    """Fail for good if there was an offer to make and the BSP does not hold it."""
    from flexops.market.outbox import SendStatus

    if submission.status in (
        SendStatus.REJECTED,
        SendStatus.UNKNOWN,
        SendStatus.NOT_RECEIVED,
        SendStatus.GATE_CLOSED,
    ):
        raise final(submission.summary)
    tell(submission)


def tell(result: object) -> None:
    """Log what a step returned."""
    from flexops.pipeline.wording import describe

    log.info("%s", describe(result))


def _password_of(connection: str) -> str | None:
    try:
        password: str | None = Connection.get(connection).password
    except AirflowNotFoundException:
        return None
    return password
