"""A day to settle, written by the hour."""

from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from flexops.core.frames import starts
from flexops.core.orders import Order, Orders, Standing
from flexops.model.problem import Problem
from flexops.settlement.day import settle_day
from flexops.settlement.frames import Spans
from flexops.site.inputs import Inputs
from flexops.site.schema import Site
from tests.sites import DAY, at, fields, home

RESERVE = {
    "capacity_price": 0.01,
    "reference_price": 0.05,
    "up_price": 0.25,
    "down_price": 0.02,
    "direction": 0,
    "shortfall_price": 0.5,
}
QUARTERS = Site.model_validate(fields(home())).quarters(DAY)


def order(product, direction, first, last, kw, price=0.25, shape="flat", horizon=QUARTERS):
    """`first` and `last` are hours since the day began."""
    start, end = (horizon.start + timedelta(hours=hours) for hours in (first, last))
    labels = {"product": product, "window": "w" if product == "curves" else None, "direction": direction}
    return Order(
        **labels, shape=shape, start=start, end=end, energy_kwh=kw * (last - first), price_eur_per_kwh=price
    )


def in_quarters(values):
    """From a value for each hour, or one for each quarter-hour."""
    return np.repeat(np.array(values, float), 96 // len(values))


def meters(horizon, net_kw, own=0.0):
    """`net_kw` is by member. `own` is spent in the first period."""
    net = np.array([np.repeat(kw, len(horizon) // len(kw)) for kw in net_kw.values()], float)
    columns = {"net_kw": net, "own_cost_eur": np.zeros_like(net), "stored_kwh": np.ones_like(net)}
    columns["own_cost_eur"][:, 0] = own
    keys = pl.DataFrame({"member": list(net_kw)}).join(starts(horizon).to_frame("start"), how="cross")
    values = {name: pl.Series(rows.ravel()) for name, rows in columns.items()}
    return keys.sort(pl.col("member").cast(pl.Enum(list(net_kw))), "start").with_columns(
        **values, uncovered_kwh=0.0
    )


def spans(*sites):
    """The day under one site file, or under two of which the second counts from 18:00."""
    edges = [QUARTERS.start, *[at(18)] * (len(sites) - 1), QUARTERS.end]
    horizons = (replace(QUARTERS, start=start, end=end) for start, end in pairwise(edges))
    return Spans(
        [
            Problem(Site.model_validate(site), Inputs(one, {}))
            for site, one in zip(sites, horizons, strict=True)
        ]
    )


def holdings(members, stored):
    """Each ends with `stored` kWh more than the reference, at 0.20 EUR."""
    level = dict.fromkeys(
        ("opening", "reference_opening", "reference_closing", "alone_opening", "alone_closing"), 0.0
    )
    prices = {"opening_price": 0.2, "closing_price": 0.2}
    return pl.DataFrame({"member": members, "closing": np.zeros(len(members)) + stored} | level | prices)


def settled(
    real,
    reference=None,
    awards=(),
    activations=(),
    bids=None,
    own=0.0,
    stored=0.0,
    gate_kw=None,
    sites=(),
    **top,
):
    """Unless given, the reference is zero. The day-ahead baseline is its sum."""
    day = spans(*sites or [fields(*(home(id=name) for name in real), **{"reserve": RESERVE} | top)])
    present = day.frame({})
    reference = reference or dict.fromkeys(real, np.zeros(24))
    day_ahead_kw = in_quarters(sum(reference.values()))
    bid_kw = {side: in_quarters((bids or {}).get(side, np.zeros(24))) for side in ("up", "down")}
    return settle_day(
        day,
        meters(QUARTERS, real, own).join(present, present.columns),
        meters(QUARTERS, reference).join(present, present.columns),
        holdings(list(real), stored),
        Orders(awards=tuple(awards), activations=tuple(activations)),
        Standing(day_ahead_kw, day_ahead_kw if gate_kw is None else in_quarters(gate_kw), bid_kw),
    )
