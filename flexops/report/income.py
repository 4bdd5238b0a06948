"""A day's income, by the firmest figure there is so far."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from flexops.core.basis import Basis
from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.fields import Quantity, Series
from flexops.report.stored import StoredDay
from flexops.settlement.rounding import apportioned
from flexops.site.inputs import Inputs

_VALUE = pl.col("energy_kwh") * pl.col("price_eur_per_kwh")
_SIGNS = {"curves_eur": 1, "capacity_eur": 1, "reserve_eur": 1, "penalty_eur": -1, "imbalance_eur": -1}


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


def shown_income(results: Mapping[str, Any]) -> dict[str, float]:
    """A day's or a backtest's income and its parts, in whole cents that add up."""
    parts = apportioned(sign * (results[name] or 0) for name, sign in _SIGNS.items())
    shown = {name: sign * own / 100 for (name, sign), own in zip(_SIGNS.items(), parts, strict=True)}
    return shown | {"income_eur": sum(parts) / 100}


def rounding_eur(stored: StoredDay, *parts: str) -> float:
    """What these parts of the day's income are shown above their amounts. Other tables follow that."""
    rows = stored["results"].to_dicts()
    return float(sum(shown_income(row)[name] - (row[name] or 0) for row in rows for name in parts))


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
