"""Every hour: listen → observe → reschedule → publish set-points, and bid."""

from datetime import timedelta
from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import Param, PokeReturnValue, TriggerRule, task

from flexops.airflow.backfill_order import has_turn
from flexops.airflow.factory import REHEARSE, REPLAY_TIMEOUT, URGENT, WAITING, hourly, idle, site_dag
from flexops.airflow.keys import hourly_key
from flexops.airflow.notices import tell_of_shortfall
from flexops.airflow.retries import for_bids
from flexops.airflow.retry_policy import retrying
from flexops.airflow.steps import Key, final, hourly_step, log, require_accepted, tell, until_gate
from flexops.site.schema import Site


@task(on_success_callback=tell_of_shortfall)
def listen(key: Key) -> str | None:
    """Fetch awards and activations. If the BSP does not answer, the last ones stand."""
    from flexops.airflow import shortfall
    from flexops.pipeline.hourly import steps

    with hourly_step(key) as run:
        tell(listened := steps.listen(run))
    return shortfall.unmet(listened)


@task
def observe(key: Key) -> None:
    """Find what each asset holds: measured, simulated, or predicted for want of a reading."""
    from flexops.pipeline.hourly import steps

    with hourly_step(key) as run:
        tell(steps.observe(run))


@task(execution_timeout=timedelta(minutes=10), on_success_callback=tell_of_shortfall)
def reschedule(key: Key) -> str | None:
    """Deliver what is activated, keep headroom for what is awarded, and minimise cost."""
    from flexops.airflow import shortfall
    from flexops.pipeline.hourly import steps

    with hourly_step(key) as run:
        tell(plan := steps.reschedule(run))
    return shortfall.foreseen(plan)


@task
def publish(key: Key) -> None:
    """Post the set-points to the site's webhook, if it has one. With no usable reading at all, it fails."""
    from flexops.pipeline.hourly import steps

    with hourly_step(key) as run:
        published = steps.publish(run)
    if published.is_blind:
        raise final(published.flags[0].message)
    tell(published)


@task
def bid(key: Key) -> None:
    """Send the energy bids whose gate is next. A rejection or a missed gate fails the run."""
    from flexops.pipeline.hourly import steps

    with hourly_step(key) as run, until_gate(run, steps.last_bid_gate(run)):
        if submission := steps.bid(run):
            require_accepted(submission)
        else:
            log.info("There is nothing to bid.")


def real_time_dag(site: Site) -> None:
    """Reschedules the site on each hour, and whenever it is triggered, from the current quarter-hour.

    A backfill replays its hours in order, planning each day when that falls due, and sends nothing.
    A manual run may `rehearse`: it then starts its clock `at` any time, and trades with the sandbox.
    """
    with site_dag(
        "real_time",
        site,
        doc=real_time_dag.__doc__,
        description=f"{site.name}: reschedules and bids on each hour, {site.timezone}",
        schedule=hourly(site),
        defaults=URGENT,
        params={
            "at": Param(None, "A rehearsal's time; now if empty.", type=["null", "string"]),
            "rehearse": REHEARSE,
        },
    ):

        @task.sensor(**WAITING, execution_timeout=REPLAY_TIMEOUT)
        def start() -> PokeReturnValue:
            """Fix the quarter-hour. A backfill waits for the hour before, and plans the day if due."""
            if not has_turn(every=timedelta(hours=1)):
                return PokeReturnValue(False)
            return PokeReturnValue(True, hourly_key(site))

        listened = EmptyOperator(
            task_id="listened",
            trigger_rule=TriggerRule.ALL_DONE,
            doc_md="The site gets a schedule even if `listen` failed.",
        )
        finish = EmptyOperator(task_id="finish", doc_md="Fails the run if any task failed.")

        key: Any = start()
        orders = listen(key)
        published = (
            publish(key) if site.control.posts_plans else idle("publish", "no webhook takes its plans")
        )
        sending = bid.override(**retrying(for_bids(site)))
        bids = sending(key) if site.reserve else idle("bid", "the site sells no reserve")
        orders >> listened >> observe(key) >> reschedule(key) >> [published, bids] >> finish
        orders >> finish
