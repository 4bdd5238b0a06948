"""What the hourly plan is given: its horizon, what the site is committed to, and what it cannot know."""

from dataclasses import replace

import numpy as np
import polars as pl

from flexops.control.active_plan import ActivePlan
from flexops.core.orders import Order
from flexops.core.time import HOUR, Horizon, days_between
from flexops.market.uftp.records import ordered_limits_kw
from flexops.model.problem import Owner, Problem, States
from flexops.pipeline import uncertainty
from flexops.pipeline.feed import Feed, Forecast
from flexops.pipeline.hourly.core import HourInputs
from flexops.pipeline.run import Run
from flexops.pipeline.trade import standing_position
from flexops.planning.commitments import Bidding, Commitments, activations_among
from flexops.products import PRODUCTS
from flexops.site.peaks import Peaks


def hour_inputs(
    feed: Feed,
    known: Forecast,
    commitments: Commitments,
    *,
    states: States,
    unreliable: frozenset[Owner],
    peaks: Peaks,
    last_plan: ActivePlan,
    has_tracker: bool,
) -> HourInputs:
    site = feed.site
    problem = Problem(uncertainty.informed(feed, known), known.inputs, states, peaks=peaks)
    is_committed = site.reserve or site.services or site.connection or commitments.activations
    allowed_for = (
        replace(uncertainty.of_operation(feed, known), unreliable=unreliable) if is_committed else None
    )
    return HourInputs(site, problem, commitments, allowed_for, last_plan, has_tracker)


def horizon_of(run: Run) -> Horizon:
    """A replay stops short of a day that was run live."""
    horizon = run.site.hourly_horizon(run.at)
    live = (day for day in days_between(run.site.zone, run.at, horizon.end)[1:] if not run.may_write(day))
    return replace(horizon, end=min((run.site.quarters(day).start for day in live), default=horizon.end))


def commitments_of(run: Run, horizon: Horizon) -> Commitments:
    site, standing, tolerated = run.site, standing_position(run, horizon), np.zeros(len(horizon), bool)
    activations: list[Order] = []
    capacity: list[Order] = []
    for day in (days := days_between(site.zone, horizon.start, horizon.end)):
        whole, orders = site.quarters(day), run.record(day).orders
        activations += (activated := activations_among(orders, horizon))
        if any(PRODUCTS[order.product].is_scheduled for order in (*activated, *orders.activations)):
            tolerated |= horizon.share(whole.start, whole.end) > 0
        capacity += [one for one in orders.awards if PRODUCTS[one.product].pays_capacity and one.end > run.at]
    bidding = None
    if site.reserve:
        known_until = site.next_hour(run.at) if run.feed.is_hindsight else run.at + horizon.resolution
        closed_until = min(site.open_periods(run.at), default=site.next_hour(run.at) + HOUR)
        has_baseline = bool(np.isfinite(standing.day_ahead_kw[: 2 * HOUR // horizon.resolution]).any())
        bidding = Bidding(known_until, closed_until, standing.bid_kw, has_baseline)
    begun = [order for order in activations if order.shape == "free" and order.start < run.at]
    return Commitments(
        horizon,
        standing.baseline_kw,
        activations,
        capacity,
        bidding,
        {order: _delivered_kwh(run, order) for order in begun},
        np.where(tolerated, standing.day_ahead_kw, np.nan),
        ordered_limits_kw(site, run.store.state, days, horizon),
    )


def _delivered_kwh(run: Run, order: Order) -> float:
    so_far = replace(run.site.quarters(run.day), start=order.start, end=run.at)
    readings = (
        run.record().observed_readings().filter(pl.col("start").is_between(order.start, run.at, "left"))
    )
    change_kw = readings["net_kw"].sum() - standing_position(run, so_far).baseline_kw.sum()
    return float(order.sign * so_far.hours * change_kw)
