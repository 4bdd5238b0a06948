"""The ways of running a site that a backtest compares, each as a change to the site."""

import re
from typing import Any

from flexops.core.dated import entries
from flexops.core.errors import InputError
from flexops.core.fields import suggestion
from flexops.site.community import Billing
from flexops.site.products import Flexibility
from flexops.site.schema import Site

UNMANAGED, NONE, FIRM, EXPECTED, HINDSIGHT = STRATEGIES = (
    "unmanaged",
    "none",
    "firm",
    "expected",
    "hindsight",
)
NO_CURVE_PRICE = (
    "No curve was sold, since a replay knows no price for it. Set sandbox.curve_price, in EUR/kWh."
)


def lacks_curve_price(site: Site) -> bool:
    return bool(site.flexibility.windows) and site.sandbox.curve_price is None


def own_strategy(site: Site) -> str:
    return site.reserve.method if site.reserve else FIRM if site.sells else NONE


def under_strategy(site: Site, strategy: str) -> Site:
    """`expected` may name its range, as in `expected:0.3-0.7`."""
    name, _, soc_range = strategy.partition(":")
    if name not in STRATEGIES or (soc_range and name != EXPECTED):
        raise InputError(f"There is no strategy called {strategy}. {suggestion(name, STRATEGIES)}")
    if name in (UNMANAGED, NONE):
        # Unmanaged devices cost more than the reference, and each member bears its own part of that.
        no_sales = {"reserve": None, "flexibility": Flexibility(), "market": None}
        billing = site.billing if name == NONE else Billing(sharing="equal")
        return site.model_copy(update=no_sales | {"billing": billing})
    if site.reserve is None:
        if name == EXPECTED:
            raise InputError(f"{site.name} has no reserve section, which the strategy {strategy} needs.")
        return site
    expected = site.reserve.expected.model_copy(update=_soc_range(soc_range) if soc_range else {})
    method = EXPECTED if name == EXPECTED else FIRM
    return site.model_copy(
        update={"reserve": site.reserve.model_copy(update={"method": method, "expected": expected})}
    )


def with_peak_share(site: Site, share: float) -> Site:
    """For days that stand for a month, of which they are this share. They bear as much of its peak charge."""
    if share == 1 or not site.peak_charges:
        return site

    def prorated(given: Any) -> tuple[Any, ...]:
        return tuple(
            one.model_copy(update={"peak": one.peak.prorated(share)}) if one.peak else one
            for one in entries(given)
        )

    members = tuple(member.model_copy(update={"tariff": prorated(member.tariff)}) for member in site.members)
    return site.model_copy(update={"tariff": prorated(site.tariff), "members": members})


def _soc_range(text: str) -> dict[str, float]:
    match = re.fullmatch(r"(\d(?:\.\d+)?)-(\d(?:\.\d+)?)", text)
    if not match or not 0 <= float(match[1]) < float(match[2]) <= 1:
        raise InputError(f"{text} is no range of state of charge. Write it like expected:0.3-0.7.")
    return {"soc_min": float(match[1]), "soc_max": float(match[2])}
