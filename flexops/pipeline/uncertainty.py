"""What a run learns from the past that it may see: forecast errors, drivers' habits and activations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flexops.core.direction import SIGNS, ByDirection
from flexops.core.fields import Quantity, Role, Series
from flexops.core.time import QUARTERS_A_DAY, Floats, quarter_of
from flexops.forecast.seasonal import RECENT_DAYS
from flexops.model.problem import Owner
from flexops.pipeline.feed import Feed, Forecast
from flexops.planning.reserve.margins import exposure, margin_kw, scenario_margin_kw, unavailable_share
from flexops.planning.uncertainty import PAST_DAYS, Balancing, PremiumTier, Uncertainty, foreseen, learned
from flexops.site.products import Reserve
from flexops.site.schema import Site
from flexops.site.series import first_use

# Each way. One earns much less, and a third adds nothing but another copy of the site.
_TIERS = 2


def of_inputs(feed: Feed, known: Forecast, confidence: float) -> Uncertainty:
    """What a commitment must allow for, to hold at this confidence."""
    margins, chances = _margins(feed, known, confidence), _chances_plugged(feed.site, known)
    return Uncertainty(margins, unavailable_share(chances, confidence))


def of_operation(feed: Feed, known: Forecast) -> Uncertainty:
    """That, and what the reserve market may bring."""
    if (reserve := feed.site.reserve) is None:
        return of_inputs(feed, known, feed.site.flexibility.confidence)
    found = of_inputs(feed, known, reserve.confidence)
    margins = {
        direction: np.maximum(kw, scenario_margin_kw(feed.site, known.inputs, direction))
        for direction, kw in found.margin_kw.items()
    }
    tiers = _tiers(feed, known, reserve)
    found = replace(found, margin_kw=margins, tiers=tiers, is_foreseen=feed.is_hindsight)
    if reserve.imbalance_price is not None and not reserve.rules.has_gate_baseline:
        past = _past(feed, known)
        spread = np.abs(past(reserve.imbalance_price) - past(reserve.reference_price))
        if np.isfinite(spread).any():
            return replace(found, imbalance_price=float(np.nanmean(spread)))
    return found


def informed(feed: Feed, known: Forecast) -> Site:
    """The site, with each asset as its own history shapes it."""

    def past(quantity: Quantity) -> Floats | None:
        forecast = isinstance(quantity, Series) and known.unknown[quantity.series].any()
        return _past(feed, known)(quantity) if forecast else None

    members = tuple(
        member.model_copy(update={"assets": tuple(asset.informed_by(past) for asset in member.assets)})
        for member in feed.site.members
    )
    return feed.site.model_copy(update={"members": members})


def new_members(feed: Feed) -> list[str]:
    """Those with no history, or under a day of it on a link. No commitment may rest on their forecast."""
    site, now = feed.site, quarter_of(feed.at)
    uses = (first_use(site, name) for name in feed.unheard_of(site.horizon(feed.day)))
    new = [use.member.id for use in uses if use.member]
    for member in site.members if site.control.link else ():
        new += [member.id] * bool(
            np.isfinite(feed.past(now, RECENT_DAYS, member.load_kw)).sum() < QUARTERS_A_DAY
        )
    return list(dict.fromkeys(new))


def _past(feed: Feed, known: Forecast) -> Callable[[Quantity], Floats]:
    return lambda quantity: feed.past(known.inputs.horizon.start, PAST_DAYS, quantity)


def _margins(feed: Feed, known: Forecast, confidence: float) -> ByDirection:
    horizon, found = known.inputs.horizon, {}
    for direction in SIGNS:
        weights = exposure(feed.site, direction)
        forecast = (
            abs(w) * np.abs(known.inputs.series[name]) * known.unknown[name] for name, w in weights.items()
        )
        errors = feed.past_errors(horizon, weights)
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


def _tiers(feed: Feed, known: Forecast, reserve: Reserve) -> list[PremiumTier]:
    """In the paper's market an activation is bid at cost, and only hindsight can plan to gain from one."""
    horizon = known.inputs.horizon
    quarters = replace(horizon, step_minutes=15)
    if feed.is_hindsight:
        tiers = foreseen(_balancing(reserve, feed.forecast(quarters).inputs.values), _TIERS)
    elif reserve.rules.bids_only_awards:
        return []
    else:
        tiers = learned(_balancing(reserve, _past(feed, known)), len(quarters), _TIERS)
    return [tier.over(len(quarters) // len(horizon)) for tier in tiers]


def _balancing(reserve: Reserve, values: Callable[[Quantity], Floats]) -> Balancing:
    prices = reserve.reference_price, reserve.up_price, reserve.down_price
    return Balancing.of(reserve.activated_side(values), *map(values, prices))
