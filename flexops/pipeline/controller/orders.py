"""The BSP's activations, asked for every few seconds. Only the hourly runs store them."""

from dataclasses import replace
from datetime import date, datetime

from flexops.core.errors import FlexopsError
from flexops.core.orders import ACTIVATION_NOTICE, Order
from flexops.market.remote import RemoteMarket
from flexops.pipeline.run import LiveRuns
from flexops.products import PRODUCTS


class Activations:
    """One thread refreshes it while another reads it."""

    def __init__(self, runs: LiveRuns) -> None:
        self.problem: str | None = None
        self.unplanned: frozenset[Order] = frozenset()
        """Those that are not over, and that no hourly run has fetched."""
        self._runs = runs
        self._by_day: dict[date, tuple[Order, ...]] = {}

    def order_kw(self, now: datetime) -> float:
        """The change in consumption that reserve orders ask for now. Curves reach the tracker by the plan."""
        orders = (
            order
            for own in self._by_day.values()
            for order in own
            if not PRODUCTS[order.product].is_scheduled
        )
        return sum(order.sign * order.power_kw for order in orders if order.start <= now < order.end)

    def refresh(self, now: datetime) -> None:
        """If the BSP does not answer, the last orders stand."""
        if not self._runs.site.sells:
            return
        run = replace(self._runs).hourly(now)
        assert isinstance(run.market, RemoteMarket)
        by_day, stored, problem = {}, set[Order](), None
        for day in {at.astimezone(run.site.zone).date() for at in (now, now + ACTIVATION_NOTICE)}:
            by_day[day] = self._by_day.get(day, ())
            try:
                stored.update(own := (record := run.record(day)).orders.activations)
                by_day[day] = self._by_day.get(day, own)
                by_day[day] = run.market.orders_now(record).activations
            except FlexopsError as error:
                problem = f"No orders come from the BSP, so the last ones stand. {error}"
        self._by_day, self.problem = by_day, problem
        self.unplanned = frozenset(o for own in by_day.values() for o in own if o.end > now) - stored
