"""What the site has promised, read from the tables and the market."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

from flexops.core.orders import Order
from flexops.core.time import HOUR, Horizon
from flexops.market.uftp.records import ordered_limits_kw
from flexops.pipeline.run import Run
from flexops.pipeline.steps.trade import open_periods, standing_position, stored_orders
from flexops.pipeline.timeline import days_between, rows_between
from flexops.planning.commitments import Bidding, Commitments, activations_among


def next_hour(run: Run) -> datetime:
    return run.at - timedelta(minutes=run.at.astimezone(run.site.zone).minute) + HOUR


def commitments_of(run: Run, horizon: Horizon) -> Commitments:
    standing, tolerated = standing_position(run, horizon), np.zeros(len(horizon), bool)
    activations: list[Order] = []
    reserve: list[Order] = []
    for day in (days := days_between(run, horizon.start, horizon.end)):
        whole, orders = run.site.quarters(day), stored_orders(run, day)
        activations += (activated := activations_among(orders, horizon))
        if any(order.product == "curves" for order in (*activated, *orders.activations)):
            tolerated |= horizon.share(whole.start, whole.end) > 0
        reserve += [order for order in orders.awards if order.product == "reserve" and order.end > run.at]
    bidding = None
    if run.site.reserve:
        known_until = next_hour(run) if run.feed.is_hindsight else run.at + horizon.resolution
        closed_until = min(open_periods(run, next_hour(run)), default=next_hour(run) + HOUR)
        bidding = Bidding(known_until, closed_until, standing.bid_kw)
    begun = [order for order in activations if order.shape == "free" and order.start < run.at]
    return Commitments(
        horizon,
        standing.baseline_kw,
        activations,
        reserve,
        bidding,
        {order: _delivered_kwh(run, order) for order in begun},
        np.where(tolerated, standing.day_ahead_kw, np.nan),
        ordered_limits_kw(run.site, run.store.state, days, horizon),
    )


def _delivered_kwh(run: Run, order: Order) -> float:
    so_far = Horizon(order.start, run.at, run.site.quarters(run.day).step_minutes, run.site.zone)
    metered = rows_between(run, "readings", order.start, run.at).select(pl.sum("net_kw")).item()
    return float(order.sign * so_far.hours * (metered - standing_position(run, so_far).baseline_kw.sum()))
