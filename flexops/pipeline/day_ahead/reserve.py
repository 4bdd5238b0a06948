"""The day-ahead step that offers mFRR capacity."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
import polars as pl

from flexops.core.direction import SIGNS, ByDirection
from flexops.core.flag import Flag
from flexops.ledger.entry import Kind
from flexops.model.model import DIRECT_UP_TO
from flexops.model.problem import Problem
from flexops.pipeline import uncertainty
from flexops.pipeline.day_ahead.drafts import append, budget, own_plan, planned, required
from flexops.pipeline.feed import forget_histories
from flexops.pipeline.run import Run
from flexops.planning.day_ahead.window import CurveSales, Sale
from flexops.planning.reserve.expected import expected_offer, utilisation
from flexops.planning.reserve.firm import CapacityOffer, SoldHours, biddable, plan_firm
from flexops.planning.tables import solves_frame
from flexops.products.reserve import reserve_book
from flexops.site.products import Reserve, Window
from flexops.solver.optimiser import SolveStatus
from flexops.store.conform import conformed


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
    rests_on, (problem, start) = own_plan(run, Kind.RESERVE), planned(run)
    curves = curve_sales(run, run.rows_of(required(run, Kind.OFFER), "offers"))
    if reserve.method == "expected":
        offer = _expected(run, problem, reserve, curves)
    else:
        allowed_for = uncertainty.of_operation(run.feed, run.feed.forecast(problem.horizon))
        if len(run.site.members) > DIRECT_UP_TO:
            forget_histories()
        offer = plan_firm(problem, start.schedule, curves, allowed_for, budget(run))
    if bids_from:
        bid = np.array([hour >= bids_from for hour in SoldHours.of(problem.horizon).starts])
        offer = replace(offer, kw={direction: bid * kw for direction, kw in offer.kw.items()})
    hours = {"start": SoldHours.of(problem.horizon).starts} | {f"{d}_kw": kw for d, kw in offer.kw.items()}
    hours |= {f"{d}_min_price_eur_per_kwh": price for d, price in (offer.min_price or {}).items()}
    frame = conformed("reserve_offers", pl.DataFrame(hours), method=reserve.method)
    book = reserve_book(run.site, run.day, run.rows_of(required(run, Kind.BASELINE), "baseline"), frame)
    is_cut_short = offer.ran_out_of_time or any(one.status == SolveStatus.TIME_LIMIT for one in offer.solves)
    tables = {"solves": solves_frame(offer.solves), "reserve_offers": frame}
    append(
        run,
        Kind.RESERVE,
        tables,
        rests_on,
        book=book.digest,
        is_cut_short=is_cut_short,
        flags=_why_none(offer),
    )
    share = utilisation(run.site) if reserve.method == "expected" else None
    return ReserveOffered(reserve.method, offer.kw, share)


def _why_none(offer: CapacityOffer) -> list[Flag]:
    if offer.ran_out_of_time:
        message = "Time ran out before any reserve was proven, so none is offered. Plan earlier."
        return [Flag("out_of_time", message)]
    return [Flag("no_reserve", f"No reserve is offered. {offer.obstacle}")] if offer.obstacle else []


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
