"""How much to hold back for forecast errors, and for cars that may be away."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import NormalDist

import numpy as np

from flexops.core.direction import SIGNS, Direction
from flexops.core.fields import Role, Series
from flexops.core.time import Floats
from flexops.model.problem import Owner
from flexops.site.inputs import Inputs
from flexops.site.schema import Site, Use

_FEWEST_DAYS = 3
_BLIND_SHARE = 0.5


def exposure(site: Site, direction: Direction) -> dict[str, float]:
    """Weights on the series whose excess over their forecast works against a change in this direction."""
    weights: dict[str, float] = defaultdict(float)
    for use, sign in _against(site, direction):
        if isinstance(use.quantity, Series):
            weights[use.quantity.series] += sign * use.quantity.scale
    return dict(weights)


def scenario_margin_kw(site: Site, inputs: Inputs, direction: Direction) -> Floats:
    """How far the worst of the site's scenarios works against a change in this direction."""
    worst = np.zeros(len(inputs.horizon))
    for scenario in site.scenarios:
        excess = {Role.LOAD: scenario.load - 1, Role.PV: scenario.pv - 1}
        parts = (
            sign * excess[use.role] * inputs.values(use.quantity) for use, sign in _against(site, direction)
        )
        worst = np.maximum(worst, sum(parts))
    return worst


def _against(site: Site, direction: Direction) -> Iterator[tuple[Use, int]]:
    """Loads and panels, with 1 where more works against the change, and -1 where less does.

    More sun than forecast cannot spoil a downward change where the panels can be capped.
    """
    for use in site.uses():
        if use.role is Role.LOAD:
            yield use, -SIGNS[direction]
        elif use.role is Role.PV and not (direction == "down" and use.asset and use.asset.can_be_capped):
            yield use, SIGNS[direction]


def margin_kw(errors: Floats, confidence: float, forecast_kw: Floats) -> Floats:
    """For each period, the error that is exceeded only in 1 - confidence of cases.

    `errors` has a row for each past day. A few weeks give each period's spread but not its tail,
    so the tail comes from all periods' errors together, each divided by its own spread. With
    hardly any history, half of whatever had to be forecast is held back.
    """
    seen = np.isfinite(errors).sum(axis=0)
    spread = np.sqrt(np.nansum(errors**2, axis=0) / seen.clip(min=1))
    usable = (seen >= _FEWEST_DAYS) & (spread > 1e-9)
    tail = np.nanquantile(errors[:, usable] / spread[usable], confidence) if usable.any() else 0.0
    return np.where(seen >= _FEWEST_DAYS, max(float(tail), 0) * spread, _BLIND_SHARE * forecast_kw)


def unavailable_share(chances: Mapping[Owner, Floats], confidence: float) -> dict[Owner, Floats]:
    """The share of each car's power that is not counted on, given its chance of being plugged in.

    The number of cars present is taken as normal, and each bears its part of the spread. So a lone car
    counts only while it is nearly sure to be there, and a large fleet for nearly all that is expected.
    """
    spread = np.sqrt(np.sum([chance * (1 - chance) for chance in chances.values()], axis=0))
    deviations = NormalDist().inv_cdf(confidence)
    return {
        owner: np.minimum(deviations * (1 - chance) / spread.clip(min=1e-9), 1)
        for owner, chance in chances.items()
        if (chance < 1).any()
    }
