"""When to ask Airflow for a reschedule between the hours."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from flexops.control.steered_member import ActiveQuarter
from flexops.control.steering import drift
from flexops.core.orders import Order
from flexops.core.signals import DeviceStatus
from flexops.core.time import HOUR, QUARTER


class Replanning:
    """It asks once for each order and seldom for anything else, so that a dead Airflow gets no queue."""

    def __init__(self, patience: timedelta) -> None:
        self._patience = patience
        self._orders: frozenset[Order] = frozenset()
        self._asked_at: dict[timedelta, datetime] = {}
        """By the pause that each kind of reason keeps."""
        self._amiss_since: datetime | None = None

    def reason(
        self,
        now: datetime,
        active: ActiveQuarter | None,
        statuses: Sequence[DeviceStatus],
        unplanned: frozenset[Order],
        is_written: bool,
    ) -> str | None:
        is_new, self._orders = not unplanned <= self._orders, unplanned
        if is_new:
            return "the BSP has sent an order"
        reason = "there is no plan" if active is None else drift(active, statuses) if is_written else None
        self._amiss_since = (self._amiss_since or now) if reason else None
        if self._amiss_since is None or (active and now - self._amiss_since < self._patience):
            return None
        pause = QUARTER if active else HOUR
        if pause in self._asked_at and now - self._asked_at[pause] < pause:
            return None
        self._asked_at[pause] = now
        return reason
