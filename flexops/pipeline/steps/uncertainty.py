"""What a run learns from the past that it may see: forecast errors, drivers' habits and activations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flexops.core.direction import SIGNS, ByDirection
from flexops.core.fields import Quantity, Role, Series
from flexops.core.time import Floats
from flexops.model.problem import Owner
from flexops.pipeline.feed import Forecast
from flexops.pipeline.run import Run
from flexops.planning.activation_probability import PAST_DAYS, Balancing, PremiumTier, foreseen, learned
from flexops.planning.reserve.margins import exposure, margin_kw, scenario_margin_kw, unavailable_share
from flexops.planning.uncertainty import Uncertainty
from flexops.site.products import Reserve
from flexops.site.schema import Site

# Each way. One earns much less, and a third adds nothing but another copy of the site.
_BANDS = 2


def of_inputs(run: Run, known: Forecast, confidence: float) -> Uncertainty:
    """What a promise must allow for, to hold at this confidence."""
    margins, chances = _margins(run, known, confidence), _chances_plugged(run.site, known)
    return Uncertainty(margins, unavailable_share(chances, confidence))


def of_operation(run: Run, known: Forecast) -> Uncertainty:
    """That, and what the reserve market may bring."""
    if (reserve := run.site.reserve) is None:
        return of_inputs(run, known, run.site.flexibility.confidence)
    found = of_inputs(run, known, reserve.confidence)
    margins = {
        direction: np.maximum(kw, scenario_margin_kw(run.site, known.inputs, direction))
        for direction, kw in found.margin_kw.items()
    }
    bands = _bands(run, known, reserve)
    found = replace(found, margin_kw=margins, tiers=bands, is_foreseen=run.feed.is_hindsight)
    if reserve.imbalance_price is not None and reserve.baseline == "day_ahead":
        past = _past(run, known)
        spread = np.abs(past(reserve.imbalance_price) - past(reserve.reference_price))
        if np.isfinite(spread).any():
            return replace(found, imbalance_price=float(np.nanmean(spread)))
    return found


def informed(run: Run, known: Forecast) -> Site:
    """The site, with each asset as its own history shapes it."""

    def past(quantity: Quantity) -> Floats | None:
        forecast = isinstance(quantity, Series) and known.unknown[quantity.series].any()
        return _past(run, known)(quantity) if forecast else None

    members = tuple(
        member.model_copy(update={"assets": tuple(asset.informed_by(past) for asset in member.assets)})
        for member in run.site.members
    )
    return run.site.model_copy(update={"members": members})


def _past(run: Run, known: Forecast) -> Callable[[Quantity], Floats]:
    return lambda quantity: run.feed.past(known.inputs.horizon.start, PAST_DAYS, quantity)


def _margins(run: Run, known: Forecast, confidence: float) -> ByDirection:
    horizon, found = known.inputs.horizon, {}
    for direction in SIGNS:
        weights = exposure(run.site, direction)
        forecast = (
            abs(w) * np.abs(known.inputs.series[name]) * known.unknown[name] for name, w in weights.items()
        )
        errors = run.feed.past_errors(horizon, weights)
        found[direction] = margin_kw(errors, confidence, sum(forecast, np.zeros(len(horizon))))
    return found


def _chances_plugged(site: Site, known: Forecast) -> dict[Owner, Floats]:
    """1 wherever it is known, since the plan then has the car's true share."""
    return {
        (use.member.id, use.asset.id): np.where(
            known.unknown[use.quantity.series], known.inputs.values(use.quantity).clip(0, 1), 1
        )
        for use in site.uses()
        if use.role is Role.PLUGGED and isinstance(use.quantity, Series) and use.member and use.asset
    }


def _bands(run: Run, known: Forecast, reserve: Reserve) -> list[PremiumTier]:
    """In the paper's market an activation is bid at cost, and only hindsight can plan to gain from one."""
    horizon = known.inputs.horizon
    prices = reserve.direction, reserve.reference_price, reserve.up_price, reserve.down_price
    quarters = replace(horizon, step_minutes=15)
    if run.feed.is_hindsight:
        bands = foreseen(Balancing.of(*map(run.feed.forecast(quarters).inputs.values, prices)), _BANDS)
    elif reserve.is_papers_market:
        return []
    else:
        bands = learned(Balancing.of(*map(_past(run, known), prices)), len(quarters), _BANDS)
    return [band.over(len(quarters) // len(horizon)) for band in bands]
