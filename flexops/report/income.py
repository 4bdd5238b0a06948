"""A day's income, by the firmest figure there is so far."""

from dataclasses import dataclass

import polars as pl

from flexops.core.basis import Basis
from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.fields import Quantity, Series
from flexops.report.stored import StoredDay
from flexops.site.inputs import Inputs

_VALUE = pl.col("energy_kwh") * pl.col("price_eur_per_kwh")


@dataclass(frozen=True)
class Income:
    eur: float
    stage: str
    """`offered`, `awarded` or `settled`."""
    detail: str
    is_simulated: bool


def income_of(stored: StoredDay) -> Income | None:
    """Always income, so that the three stages compare."""
    is_simulated = stored.basis is not Basis.LIVE
    for row in stored["results"].to_dicts():
        charges = "penalties and imbalance" if row["imbalance_eur"] else "penalties"
        detail = f"Income after {charges}, before extra costs."
        return Income(row["income_eur"], "settled", detail, is_simulated)
    if len(awards := stored["awards"]):
        detail = "Income if all is delivered, before costs and reserve activations."
        return Income(awards.select(_VALUE.sum()).item(), "awarded", detail, is_simulated)
    curves, reserve = _curves_eur(stored["offers"]), _capacity_eur(stored)
    if len(stored["offers"]) or reserve:
        detail = "Income if all is bought at its asking price, before costs and reserve activations."
        return Income(curves + reserve, "offered", detail, is_simulated)
    return None


def _curves_eur(offers: pl.DataFrame) -> float:
    """Each window's top step; of windows that exclude each other, only the best."""
    alone = pl.when(pl.col("exclusive_group").is_null()).then("window")
    return float(offers.group_by("exclusive_group", alone).agg(eur=_VALUE.max())["eur"].sum())


def _capacity_eur(stored: StoredDay) -> float:
    site = stored.site
    if site.reserve is None or stored["reserve_offers"].is_empty():
        return 0.0
    return sum(_offered_eur(stored, side, site.reserve.capacity_price_of(side)) for side in DIRECTIONS)


def _offered_eur(stored: StoredDay, direction: Direction, price: Quantity) -> float:
    horizon, series = stored.site.horizon(stored.day), {}
    if isinstance(price, Series):
        known = stored["inputs"].filter(series=price.series).drop_nulls("value").sort("start")
        if len(known) != len(horizon):
            return 0.0
        series[price.series] = known["value"].to_numpy()
    offered = dict(stored["reserve_offers"].select("start", f"{direction}_kw").iter_rows())
    prices = zip(horizon.clock_hours, Inputs(horizon, series).values(price), strict=True)
    return float(sum(offered.get(hour, 0) * eur * horizon.hours for hour, eur in prices))
