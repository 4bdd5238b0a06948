"""What selling in a window asks of the community."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import Terms
from flexops.core.time import Floats, Horizon
from flexops.model.block import Block
from flexops.model.model import Model
from flexops.model.problem import Owner
from flexops.model.schedule import Schedule
from flexops.planning.uncertainty import Uncertainty
from flexops.site.products import RequestedWindow, Window

# The baseline is a solver's answer, so it holds only to the solver's tolerance.
_ROUNDING_KW = 1e-9
_HALF_WATT_KW = 0.0005


def periods_of(window: Window, horizon: Horizon) -> NDArray[np.bool_]:
    return horizon.between(window.start, window.end)


def hours_of(window: Window, horizon: Horizon) -> float:
    return float(periods_of(window, horizon).sum() * horizon.hours)


def kw_per_kwh(window: Window, horizon: Horizon, baseline: Schedule) -> Floats:
    """What each kWh of a flat offer takes in each of its periods. All 0 if the baseline meets a request."""
    inside = periods_of(window, horizon)
    asked_kw = window.asked_kw(baseline.net_kw) if isinstance(window, RequestedWindow) else 1.0 * inside
    asked_kw = np.where(asked_kw < _HALF_WATT_KW, 0, asked_kw)[inside]
    return asked_kw / (asked_kw.sum() * horizon.hours or 1)


def offered_kwh(m: Block, net_kw: Terms, baseline: Schedule, window: Window) -> Terms:
    """The energy that the change from the baseline is worth to the buyer."""
    inside = periods_of(window, m.horizon)
    change = window.sign * (net_kw - baseline.net_kw)[inside]
    energy = m.variable("offered_kwh")
    if window.shape == "flat":
        m.at_most("block", energy * kw_per_kwh(window, m.horizon, baseline), change + _ROUNDING_KW)
    else:
        m.at_most("total", energy, m.horizon.hours * (change + _ROUNDING_KW).sum(keepdims=True))
    return energy


def curve_margin_kwh(
    window: Window,
    horizon: Horizon,
    baseline: Schedule,
    uncertainty: Uncertainty,
    cars_kw: Mapping[Owner, Floats],
) -> float:
    """What is held back from the top step for forecast errors, and for its cars that may be away."""
    lost = (uncertainty.unavailable_share[o] * (window.sign * kw).clip(min=0) for o, kw in cars_kw.items())
    kw = sum(lost, uncertainty.margin_kw[window.direction])[periods_of(window, horizon)]
    if not (profile := kw_per_kwh(window, horizon, baseline)).any():
        return 0
    # The margin follows a request's profile, so it is whole only where most is asked.
    return float((kw[profile > 0].max() if window.shape == "flat" else kw.mean()) / profile.max())


def stay_near_baseline(m: Block, net_kw: Terms, baseline: Schedule, windows: Iterable[Window]) -> None:
    """Keep within the tolerance outside the windows."""
    tolerance = m.problem.site.flexibility.tolerance_kw
    if tolerance is not None:
        outside = ~np.any([periods_of(window, m.horizon) for window in windows], axis=0)
        m.within(
            "tolerance",
            (net_kw - baseline.net_kw)[outside],
            -tolerance - _ROUNDING_KW,
            tolerance + _ROUNDING_KW,
        )


def hold_unmovable(model: Model, baseline: Schedule) -> None:
    """Keep each asset that may not move, and all of an estimated member's, on its baseline."""
    movable = model.problem.site.flexibility.movable
    m = Block(model.problem)
    for meter in model.community.meters:
        estimated = meter.member.id in model.problem.estimated
        for asset, operation in meter.operations:
            if estimated or (movable is not None and asset.type not in movable):
                plan = baseline.assets[owner := (meter.member.id, asset.id)]
                m.child(owner).equal(
                    "held",
                    operation.controlled_kw,
                    np.where(np.isnan(plan.setpoint_kw), plan.power_kw, plan.setpoint_kw),
                )
    model.program.add(m)
