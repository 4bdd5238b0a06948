"""The meters against the baseline and the orders: what was on target, and what is imbalance."""

import numpy as np
import polars as pl

from flexops.core.frames import starts
from flexops.core.orders import Standing
from flexops.core.time import Floats
from flexops.settlement.delivery import Delivery
from flexops.settlement.frames import Spans
from flexops.site.inputs import Inputs
from flexops.site.schema import Site

_ON_TARGET_SHARE = 0.1
_ON_TARGET_KW = 0.5
# Sheds floating-point error, by which a change at the very edge could miss its target.
_DECIMALS = 9


def deviations(spans: Spans, standing: Standing, delivery: Delivery, change_kw: Floats) -> pl.DataFrame:
    """The `quarter_hours` table. `change_kw` is the metered consumption less the baseline."""
    hours, order_kw = spans.horizon.hours, delivery.signs @ delivery.called_kw
    is_activated = delivery.activated_kw.any(axis=0)
    has_bid = (standing.bid_kw["up"] > 0) | (standing.bid_kw["down"] > 0)
    imbalance_kwh = hours * (change_kw - delivery.net_kw).round(_DECIMALS) + 0.0

    # An order for a window's total sets no target for any one quarter-hour of it.
    has_target = np.asarray(is_activated & ~delivery.activated_kw[delivery.is_free].any(axis=0))
    allowed_kw = np.maximum(_ON_TARGET_SHARE * np.abs(order_kw), _ON_TARGET_KW)
    is_near = (np.abs(change_kw - order_kw) - allowed_kw).round(_DECIMALS) <= 0

    frame = pl.DataFrame(
        {
            "start": starts(spans.horizon),
            "baseline_kw": standing.baseline_kw,
            "up_bid_kw": standing.bid_kw["up"],
            "down_bid_kw": standing.bid_kw["down"],
            "order_kw": order_kw + 0.0,
            "change_kw": change_kw,
            "delivered_kwh": hours * delivery.delivered_kw.sum(axis=0),
            "excess_kwh": hours * (np.sign(order_kw) * (change_kw - order_kw)).round(_DECIMALS).clip(0) + 0.0,
            "stray_kwh": np.where(has_bid & ~is_activated, hours * np.abs(change_kw), 0),
            "imbalance_kwh": imbalance_kwh,
            "imbalance_eur": spans.by_period(_imbalance_premium) * imbalance_kwh + 0.0,
            "on_target": pl.Series(is_near).set(pl.Series(~has_target), None),
        }
    )
    return frame.filter(pl.Series(np.isfinite(standing.baseline_kw)))


def _imbalance_premium(site: Site, inputs: Inputs) -> Floats:
    """The tariffs already bill the energy itself, so only the difference of the prices is left."""
    if (reserve := site.reserve) is None or reserve.imbalance_price is None:
        return np.zeros(len(inputs.horizon))
    return inputs.values(reserve.imbalance_price) - inputs.values(reserve.reference_price)
