"""The day before: plan, and send the offers. `DAY_AHEAD` says which task waits for which."""

from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import Param, TriggerRule, get_current_context, task
from airflow.sdk.exceptions import AirflowSkipException

from flexops.airflow.deadline import gate_alert
from flexops.airflow.factory import REHEARSE, daily, site_dag, solving
from flexops.airflow.keys import day_ahead_key
from flexops.airflow.retries import for_offers
from flexops.airflow.retry_policy import retrying
from flexops.airflow.steps import Key, day_step, log, require_accepted, tell, until_gate
from flexops.pipeline.day_ahead.order import DAY_AHEAD
from flexops.site.schema import Site


@task
def ingest(key: Key) -> None:
    """Read the day's load, PV and prices from the site's sources, and keep them as used."""
    from flexops.pipeline.day_ahead import inputs

    with day_step(key) as run:
        tell(inputs.ingest(run))


@task
def validate(key: Key) -> None:
    """Check the inputs. An error stops the day before any solve; warnings travel with it."""
    from flexops.pipeline.day_ahead import inputs

    with day_step(key) as run:
        validated = inputs.validate(run)
    for warning in validated.warnings:
        log.warning(warning)
    tell(validated)


@task
def baseline(key: Key) -> list[str]:
    """Stage 1: the cheapest schedule with no flexibility sold. Returns the windows to price."""
    from flexops.pipeline.day_ahead import plans

    with day_step(key) as run:
        tell(plans.baseline(run))
        return [window.id for window in run.site.flexibility.windows]


@task(map_index_template="{{ window }}")
def curve(key: Key, window: str) -> None:
    """Stage 2: how much one window can offer at each price."""
    from flexops.pipeline.day_ahead import plans

    get_current_context()["window"] = window  # type: ignore[typeddict-unknown-key]
    with day_step(key) as run:
        tell(plans.curve(run, window))


@task
def offer(key: Key) -> None:
    """Gather the curves that finished, check that they can be delivered together, and write the tables."""
    from flexops.pipeline.day_ahead import plans

    with day_step(key) as run:
        tell(plans.offer(run))


@task
def submit(key: Key) -> None:
    """Send the curves, unless they wait for their reserve. A rejection or a closed gate fails the run."""
    from flexops.pipeline.day_ahead.send import send

    with day_step(key) as run, until_gate(run, run.site.gate(run.day)):
        require_accepted(send(run, "curves"))


@task
def reserve(key: Key) -> None:
    """The mFRR capacity to offer in each hour, from what the curves leave."""
    from flexops.pipeline.day_ahead import reserve

    with day_step(key) as run:
        tell(reserve.offer_reserve(run))


@task
def submit_reserve(key: Key) -> None:
    """Send the reserve offer, once the BSP holds the curves that it is net of."""
    from flexops.pipeline.day_ahead.send import send

    with day_step(key) as run, until_gate(run, run.site.gate(run.day)):
        require_accepted(send(run, "reserve"))


@task(on_failure_callback=None)
def report(key: Key | None) -> None:
    """Write the day's page, whatever became of the other tasks. It has no say in the run's state."""
    from flexops.pipeline import report

    if key is None:
        raise AirflowSkipException
    with day_step(key) as run:
        tell(report.write_report(run))


def day_ahead_dag(site: Site) -> None:
    """Plans the next local day, and sends its bidding curves and its reserve to the BSP before the gate.

    **A backfill's dates are those of its runs, and each plans the day after.** It sends nothing.

    Once the gate has closed, a day whose offers were sent is not planned again.
    A manual run may name a `day`, and may `rehearse`:
    it then starts its clock at the planning time, and goes to the sandbox whatever the site's market.
    """
    with site_dag(
        "day_ahead",
        site,
        doc=day_ahead_dag.__doc__,
        description=f"{site.name}: plans at {site.schedule.plan_at:%H:%M} for the "
        f"{site.schedule.gate:%H:%M} gate, {site.timezone}. So a backfill's dates are a day before its plans",
        schedule=daily(site, at=site.schedule.plan_at, useful_for=site.schedule.planning_span),
        deadline=gate_alert(site),
        params={
            "day": Param(
                None,
                "The delivery day; tomorrow if empty. A backfill ignores it, and plans the day after each of "
                "its dates.",
                type=["null", "string"],
                format="date",
            ),
            "rehearse": REHEARSE,
        },
    ):

        @task(multiple_outputs=False)
        def start() -> Key:
            """Fix the delivery day, and whether the run is live, a rehearsal or a replay."""
            return day_ahead_key(site)

        key: Any = start()
        windows = baseline.override(**solving(site))(key)
        curves = curve.override(**solving(site), doc_md=curve.__doc__).partial(key=key).expand(window=windows)
        tasks: dict[str, Any] = {
            "ingest": ingest(key),
            "validate": validate(key),
            "baseline": windows,
            "curve": curves,
            "offer": offer.override(**solving(site))(key),
            "submit": submit.override(**retrying(for_offers(site)))(key),
            "reserve": reserve.override(**solving(site))(key),
            "submit_reserve": submit_reserve.override(**retrying(for_offers(site)))(key),
        }
        curves_done = EmptyOperator(
            task_id="curves_done",
            trigger_rule=TriggerRule.ALL_DONE,
            doc_md="Waits for every curve, so that one failed window does not hold back the others.",
        )
        finish = EmptyOperator(
            task_id="finish",
            trigger_rule=TriggerRule.NONE_FAILED,
            doc_md="Fails the run if any window failed, even though the others were sent.",
        )
        ends = tasks | {"curve": curves >> curves_done}
        for name, waits_for in DAY_AHEAD.items():
            for earlier in waits_for:
                ends[earlier] >> tasks[name]
        [curves, tasks["submit_reserve"]] >> finish
        [tasks["submit"], tasks["reserve"], finish] >> report(key).as_teardown()
