"""The day-ahead steps after validation: baseline, a curve for each window, and the offers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from flexops.core.flag import Flag
from flexops.core.time import Floats, quarter_of
from flexops.ledger.entry import Entry, Kind
from flexops.model.model import CURVES_DIRECT_UP_TO
from flexops.model.problem import Problem, States, possible
from flexops.model.schedule import Schedule
from flexops.pipeline import uncertainty
from flexops.pipeline.day_ahead.drafts import append, budget, own_plan, planned, required, validated_problem
from flexops.pipeline.peaks import peaks_until
from flexops.pipeline.run import Run
from flexops.planning.budget import Solve
from flexops.planning.day_ahead.baseline import Baseline, plan_baseline
from flexops.planning.day_ahead.curve import Curve, plan_curve
from flexops.planning.day_ahead.window import Sale, curve_margin_kwh, exclusive_groups
from flexops.planning.tables import (
    DAY_END,
    Tables,
    baseline_tables,
    curve_tables,
    peaks_frame,
    peaks_from,
    states_frame,
    states_from,
)
from flexops.products.curves import curve_book, curve_offer, offers_frame
from flexops.site.pool import FIXED, PROPORTIONAL
from flexops.site.products import Window
from flexops.solver.optimiser import SolveStatus
from flexops.solver.subproblems import in_parallel
from flexops.store.conform import conformed


@dataclass(frozen=True)
class BaselinePlanned:
    solve: Solve
    assets_short: int
    """How many miss a limit or a target."""
    tables: Tables


@dataclass(frozen=True)
class CurveFound:
    window: str
    top_kwh: float
    top_price_eur_per_kwh: float
    finished: bool


@dataclass(frozen=True)
class OffersMade:
    offers: int
    windows: int
    exclusive: list[list[str]]
    """Groups of windows of which only one can be accepted."""
    missing: list[str]
    """The windows that have no curve."""


def baseline(run: Run) -> BaselinePlanned:
    """Stage 1."""
    peaks = peaks_frame(peaks_until(run, min(quarter_of(run.at), run.site.quarters(run.day).start)))
    problem = replace(validated_problem(run), start=expected_start(run), peaks=peaks_from(peaks))
    rests_on, found = own_plan(run, Kind.BASELINE), plan_baseline(problem, budget(run, before_offer=True))
    tables = {"start_state": states_frame(problem.start)} | baseline_tables(found, problem)
    tables |= {"start_peaks": peaks} if len(peaks) else {}
    is_cut_short, flags = found.solve.status == SolveStatus.TIME_LIMIT, list(_key_error(problem, found))
    append(run, Kind.BASELINE, tables, rests_on, is_cut_short=is_cut_short, flags=flags)
    missed = {shortfall.owner for shortfall in found.schedule.shortfalls if shortfall.owner[0]}
    return BaselinePlanned(found.solve, len(missed), tables)


def _key_error(problem: Problem, found: Baseline) -> Iterator[Flag]:
    """How far the schedule's cost by the key is from the least that the equations allow."""
    exact, least = found.schedule.cost_eur, found.solve.bound_eur
    if (keys := {FIXED, PROPORTIONAL} & set(problem.pool.key)) and 0.005 <= abs(exact - least) < math.inf:
        yield Flag(
            "key_not_linear",
            f"The pool's {max(keys)} key is not linear here, so a cheaper plan may exist. By the "
            f"key this one costs {exact:z,.2f} EUR, {abs(exact - least):,.2f} from the linear optimum.",
            cost_eur=abs(exact - least),
            minor=True,
        )


def expected_start(run: Run) -> States:
    """The state that the day before was expected to leave, as far as was known at the run's time."""
    known = [entry for entry in run.record().before.reschedules if entry.run.at < run.at]
    return possible(run.site, states_from(run.rows_of(known[-1], "states"), *DAY_END)) if known else {}


def curve(run: Run, window_id: str) -> CurveFound:
    """Stage 2, for one window."""
    return curves(run, [run.site.window(window_id)])[0]


def curves(run: Run, windows: Sequence[Window]) -> list[CurveFound]:
    """Side by side, as Airflow would map them."""
    if not windows:
        return []
    rests_on, (problem, start) = own_plan(run, Kind.CURVE), planned(run)

    def plan(window: Window) -> Curve:
        return plan_curve(problem, start, window, budget(run, before_offer=True))

    # A decomposed site fills the cores by itself.
    is_small, tops = len(run.site.members) <= CURVES_DIRECT_UP_TO, []
    for found in in_parallel(plan, windows) if is_small else map(plan, windows):
        tables, name, top = curve_tables(found, problem.horizon), found.window.id, found.steps[-1]
        append(run, Kind.CURVE, tables, rests_on, part=name, is_cut_short=not found.finished)
        tops.append(CurveFound(name, top.energy_kwh, top.price_eur_per_kwh, found.finished))
    return tops


def offer(run: Run) -> OffersMade:
    """Round the curves into offers, and mark those that cannot be delivered together."""
    windows = run.site.flexibility.windows
    rests_on, (problem, start) = own_plan(run, Kind.OFFER), planned(run)
    found = {entry.part: entry for entry in rests_on if entry.kind is Kind.CURVE}
    entries = {window: found[window.id] for window in windows if window.id in found}
    curves = {window: run.rows_of(entry, "curves") for window, entry in entries.items()}
    missing = [window.id for window in windows if window not in curves]
    offers, tops = [], {}
    for window, margin_kwh in _margins_kwh(run, problem, start.schedule, entries).items():
        steps = curves[window]["price_eur_per_kwh", "energy_kwh"].rows()
        sure = [(price, min(kwh, steps[-1][1] - margin_kwh)) for price, kwh in steps]
        if made := curve_offer(window, sure, problem.horizon):
            offers.append(made)
            # The margin too must fit beside the other windows.
            top = made.steps[-1]
            sale = Sale.at(steps[-1][0] if margin_kwh else top.price_eur_per_kwh, top.energy_kwh + margin_kwh)
            tops[window] = replace(
                sale, change_kw=_change_kw(_top_step(run, entries[window]), start.schedule)
            )

    groups = exclusive_groups(problem, start.schedule, tops, for_proofs := budget(run))
    exclusive = sorted(sorted(window.id for window in group) for group in groups if len(group) > 1)
    names = {window: f"group-{number}" for number, group in enumerate(exclusive, 1) for window in group}
    thresholds = {window.id: steps["price_eur_per_kwh"].to_list() for window, steps in curves.items()}
    frame = conformed("offers", offers_frame(offers, names, thresholds))
    book = curve_book(run.site, run.day, run.rows_of(required(run, Kind.BASELINE), "baseline"), frame)
    is_cut_short = bool(missing) or (bool(exclusive) and for_proofs.left <= 0)
    append(run, Kind.OFFER, {"offers": frame}, rests_on, book=book.digest, is_cut_short=is_cut_short)
    return OffersMade(len(offers), len(windows), exclusive, missing)


def _top_step(run: Run, curve: Entry) -> pl.DataFrame:
    return run.rows_of(curve, "step_schedules").filter(pl.col("step") == pl.col("step").max())


def _change_kw(step: pl.DataFrame, baseline: Schedule) -> dict[str, Floats]:
    """By member."""
    changes: dict[str, Floats] = {}
    for member, asset, kw in step.group_by("member", "asset", maintain_order=True).agg("power_kw").rows():
        changes[member] = np.array(kw) - baseline.assets[member, asset].power_kw + changes.get(member, 0.0)
    return changes


def _margins_kwh(
    run: Run, problem: Problem, schedule: Schedule, curves: Mapping[Window, Entry]
) -> dict[Window, float]:
    if not curves:
        return {}
    allowed_for = uncertainty.of_inputs(
        run.feed, run.feed.forecast(problem.horizon), run.site.flexibility.confidence
    )
    margins = {}
    for window, entry in curves.items():
        cars_kw = {}
        if allowed_for.unavailable_share:
            top = _top_step(run, entry)
            cars_kw = {
                car: top.filter(member=car[0], asset=car[1])["power_kw"].to_numpy()
                for car in allowed_for.unavailable_share
            }
        margins[window] = curve_margin_kwh(window, problem.horizon, schedule, allowed_for, cars_kw)
    return margins
