"""How often Airflow tries a task again. One that sends goes on for as long as its gate is open."""

from datetime import timedelta
from math import ceil
from typing import NamedTuple

from flexops.core.time import HOUR
from flexops.site.schema import Site

# A lost worker says little of its task. This outlasts a quarter of an hour of them on Celery.
_AFTER_LOST_WORKERS = 7


class Retries(NamedTuple):
    times: int
    """After an error. Few, so that a person hears of it while there is time to mend it."""
    pause: timedelta

    @classmethod
    def throughout(cls, span: timedelta, pause: timedelta) -> "Retries":
        return cls(max(ceil(span / pause), DAILY.times), pause)

    @property
    def at_most(self) -> int:
        return max(self.times, _AFTER_LOST_WORKERS)

    def is_error_final(self, try_number: int, max_tries: int) -> bool:
        """Airflow's two counts run on when a task is cleared: `max_tries` then gains `at_most`."""
        tried_before_clearing = max(max_tries - self.at_most, 0)
        return try_number - tried_before_clearing > self.times


DAILY, HOURLY = Retries(2, timedelta(seconds=20)), Retries(2, timedelta(seconds=5))


def for_offers(site: Site) -> Retries:
    return Retries.throughout(site.schedule.planning_span, timedelta(seconds=30))


def for_bids(site: Site) -> Retries:
    """Until the gate of the next hour's last period."""
    span = min(2 * HOUR - site.rules.bid_period - timedelta(minutes=site.schedule.bid_gate_minutes), HOUR)
    return Retries.throughout(span, timedelta(seconds=15))
