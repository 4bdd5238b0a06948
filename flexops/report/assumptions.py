"""The assumptions behind a backtest's figures, each with the money that it made."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flexops.core.direction import DIRECTIONS
from flexops.core.fields import Series
from flexops.report.benefit import Benefit
from flexops.site.control import SimulatorErrors
from flexops.site.products import Reserve
from flexops.site.schema import Site

_CENT = 0.005


class Assumption(NamedTuple):
    text: str
    eur: float | None = None
    """The money that rests on it, where that can be told."""


def assumptions(benefit: Benefit) -> Sequence[Assumption]:
    """Those with a figure come first, from the largest down."""
    site = benefit.site
    found = [*_of_selling(benefit), *_of_scheduling(benefit), *of_the_plant(site)]
    found += of_the_days(site) if benefit.is_sampled else ()
    if any(member.meter and member.assets for member in site.members):
        text = "A recorded meter stands for the strategy none. Others add their simulated change to it."
        found.append(Assumption(f"{text} For a device that it never saw, use `flexops compare`."))
    counted = [one for one in found if one.eur is None or abs(one.eur) >= _CENT]
    return sorted(counted, key=lambda one: -abs(one.eur or 0))


def _of_selling(benefit: Benefit) -> Iterator[Assumption]:
    site, sold = benefit.site, benefit.selling
    if sold is None:
        return
    yield Assumption(
        f"Curves are bought and activated every day, at {site.sandbox.curve_price or 0:g} EUR/kWh. That is "
        "no market's price: it is sandbox.curve_price.",
        sold["curves_eur"],
    )
    if site.reserve:
        yield from _of_reserve(site, site.reserve, sold)
    yield Assumption(
        "Energy and heat left in store are worth what the next day's plan would give for them.",
        sold["stored_eur"],
    )


def _of_reserve(site: Site, reserve: Reserve, sold: dict[str, Any]) -> Iterator[Assumption]:
    prices = [reserve.capacity_price_of(direction) for direction in DIRECTIONS]
    recorded = all(isinstance(price, Series) for price in prices)
    yield Assumption(
        f"{site.sandbox.capacity_share:.0%} of the capacity on offer is awarded wherever its price is "
        f"reached, at {'the recorded prices' if recorded else 'the fixed price in the site file'}. Offers "
        f"from {reserve.min_kw:g} kW are taken, and the BSP keeps no fee.",
        sold["capacity_eur"],
    )
    yield Assumption(
        "A bid is activated whenever the balancing price passes it, and the site moves no price.",
        sold["reserve_eur"],
    )
    if reserve.rules.has_gate_baseline and (sold["awarded_kwh"] or sold["called_kwh"]):
        yield Assumption("A new baseline before each gate costs nothing beyond the tariff.")
    if reserve.imbalance_price is None and (kwh := sold["stray_kwh"] + sold["excess_kwh"]) >= 0.05:
        yield Assumption(f"Leaving the baseline by {kwh:,.1f} kWh is free, since no imbalance_price is set.")


def _of_scheduling(benefit: Benefit) -> Iterator[Assumption]:
    yield Assumption(
        "Unmanaged, cars charge on arrival, batteries store only their own meter's surplus, appliances "
        "start at once, and heating follows its thermostat. The equipment is already paid for.",
        sum(benefit.scheduling_by_day.values()),
    )


def of_the_days(site: Site) -> Iterator[Assumption]:
    if site.peak_charges:
        yield Assumption("Days that are part of a month set its peak, and bear their share of its charge.")


def of_the_plant(site: Site) -> Iterator[Assumption]:
    if site.simulator == SimulatorErrors():
        yield Assumption("Devices are exactly as the site file says, always answer, and obey at once.")
    if any(asset.wears_for_free for asset in site.assets.values()):
        yield Assumption("Wear is free where a battery, or a car that feeds back, has no wear_eur_per_kwh.")
