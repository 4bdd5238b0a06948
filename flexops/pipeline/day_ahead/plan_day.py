"""All the day-ahead steps, one after the other, where Airflow does not run them."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime

from flexops.ledger.entry import Kind
from flexops.pipeline.day_ahead import inputs, plans, reserve
from flexops.pipeline.day_ahead.drafts import own_plan
from flexops.pipeline.day_ahead.order import DAY_AHEAD
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.run import Run
from flexops.pipeline.trade import note_sent


def day_ahead_steps(
    run: Run, until: str | None = None, *, bids_from: datetime | None = None
) -> Iterator[object]:
    """What each step returns, as it ends. `until` names the last one to run."""
    steps: dict[str, Callable[[], Iterable[object]]] = {
        "ingest": lambda: [inputs.ingest(run)],
        "validate": lambda: [inputs.validate(run)],
        "baseline": lambda: [plans.baseline(run)],
        "curve": lambda: plans.curves(run, run.site.flexibility.windows),
        "offer": lambda: [plans.offer(run)],
        "submit": lambda: [send(run, "curves")],
        "reserve": lambda: [reserve.offer_reserve(run, bids_from)],
        "submit_reserve": lambda: [send(run, "reserve")],
    }
    for name in DAY_AHEAD:
        yield from steps[name]()
        if name == until:
            break
    if not run.market.sends and run.draft(Kind.BASELINE):
        note_sent(run, run.day, own_plan(run))


def plan_day(run: Run, until: str | None = None, *, bids_from: datetime | None = None) -> list[object]:
    return list(day_ahead_steps(run, until, bids_from=bids_from))
