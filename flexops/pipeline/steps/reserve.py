"""The day-ahead step that offers mFRR capacity."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
import polars as pl

from flexops.core.direction import SIGNS, ByDirection
from flexops.core.flag import Flag
from flexops.model.problem import Problem
from flexops.pipeline.flags import raise_flags
from flexops.pipeline.run import Run
from flexops.pipeline.steps import uncertainty
from flexops.pipeline.steps.seals import (
    budget,
    note_time,
    reading,
    require,
    stored_baseline,
    stored_problem,
    write_sealed,
    writing,
)
from flexops.planning.day_ahead.exclusivity import Sale
from flexops.planning.reserve.expected import expected_offer, utilisation
from flexops.planning.reserve.firm import CapacityOffer, CurveSales, SoldHours, biddable, plan_firm
from flexops.planning.tables import solves_frame
from flexops.site.products import Reserve, Window
from flexops.solver.optimiser import SolveStatus


@dataclass(frozen=True)
class ReserveOffered:
    method: str | None = None
    """None for a site that sells no reserve."""
    kw: ByDirection = field(default_factory=dict)
    battery_share: float | None = None
    """The part of the batteries that `method: expected` offers."""


def offer_reserve(run: Run, bids_from: datetime | None = None) -> ReserveOffered:
    """An award obliges to bid, so no hour is offered that begins before `bids_from`."""
    reserve = run.site.reserve
    if reserve is None:
        return ReserveOffered()
    with reading(run, "baseline", "offers") as basis:
        problem = stored_problem(run)
        require(run, "offers", problem)
        curves = curve_sales(run, run.store.read("offers", *run.place))
    if reserve.method == "expected":
        offer = _expected(run, problem, reserve, curves)
    else:
        known = run.feed.forecast(problem.horizon)
        allowed_for = uncertainty.of_operation(run, known)
        offer = plan_firm(problem, stored_baseline(run, problem).schedule, curves, allowed_for, budget(run))
    if bids_from:
        bid = np.array([hour >= bids_from for hour in SoldHours.of(problem.horizon).starts])
        offer = replace(offer, kw={direction: bid * kw for direction, kw in offer.kw.items()})
    with writing(run, basis):
        was_stopped = any(solve.status == SolveStatus.TIME_LIMIT for solve in offer.solves)
        note_time(run, "reserve", ran_out=offer.ran_out_of_time or was_stopped)
        _store_offer(run, problem, offer)
        raise_flags(run, "reserve", _why_none(offer), hourly=False)

    share = utilisation(run.site) if reserve.method == "expected" else None
    return ReserveOffered(reserve.method, offer.kw, share)


def _why_none(offer: CapacityOffer) -> list[Flag]:
    if offer.ran_out_of_time:
        message = "Time ran out before any reserve was proven, so none is offered. Plan earlier."
        return [Flag("out_of_time", message)]
    return [Flag("no_reserve", f"No reserve is offered. {offer.obstacle}")] if offer.obstacle else []


def _store_offer(run: Run, problem: Problem, offer: CapacityOffer) -> None:
    assert run.site.reserve
    hours = {"start": SoldHours.of(problem.horizon).starts} | {f"{d}_kw": kw for d, kw in offer.kw.items()}
    hours |= {f"{d}_min_price_eur_per_kwh": price for d, price in (offer.min_price or {}).items()}
    frame = pl.DataFrame(hours).with_columns(method=pl.lit(run.site.reserve.method))
    write_sealed(run, {"solves": solves_frame(offer.solves), "reserve_offers": frame}, "reserve", problem)


def curve_sales(run: Run, steps: pl.DataFrame) -> CurveSales:
    """From rows of offers or awards, each window's last being its top step."""
    tops: dict[Window, Sale] = {}
    groups: dict[object, set[Window]] = defaultdict(set)
    for step in steps.to_dicts():
        window = run.site.window(step["window"])
        tops[window] = Sale.at(step["price_eur_per_kwh"], step["energy_kwh"])
        groups[step.get("exclusive_group") or window].add(window)
    return CurveSales(tops, [frozenset(group) for group in groups.values()])


def _expected(run: Run, problem: Problem, reserve: Reserve, curves: CurveSales) -> CapacityOffer:
    hours, offered = SoldHours.of(problem.horizon), expected_offer(problem, budget(run))
    gross = dict(zip(SIGNS, np.array([offered[hour] for hour in hours.starts]).T, strict=True))
    net = {
        d: (kw - hours.largest(curves.taken_kw(problem.horizon, d))).clip(min=0) for d, kw in gross.items()
    }
    return CapacityOffer({direction: biddable(kw, reserve) for direction, kw in net.items()})
