"""A listener that makes the pool of solves as Airflow starts. Tasks in a missing pool would wait for ever."""

import os
from contextlib import suppress

from airflow.listeners import hookimpl

from flexops.airflow.settings import MOST_SOLVER_SLOTS, SOLVER_POOL


@hookimpl
def on_starting(component: object) -> None:
    """A pool that is there keeps the operator's size."""
    # A task starts too, but cannot reach the database.
    if type(component).__name__ != "Job":
        return
    from airflow.models.pool import Pool
    from airflow.utils.session import create_session
    from sqlalchemy.exc import IntegrityError

    # The scheduler, the DAG processor and the triggerer may all try at once.
    with suppress(IntegrityError), create_session() as session:
        if not Pool.get_pool(SOLVER_POOL, session=session):
            slots, description = min(os.cpu_count() or 1, MOST_SOLVER_SLOTS), "Solves that may run at once"
            session.add(Pool(pool=SOLVER_POOL, slots=slots, description=description, include_deferred=False))
