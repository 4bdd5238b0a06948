"""The day-ahead steps after validation: baseline, a curve for each window, and the offers."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import polars as pl

from flexops.core.time import quarter_of
from flexops.market.curve_book import curve_offer, offers_frame
from flexops.model.model import CURVES_DIRECT_UP_TO
from flexops.model.problem import Problem, States
from flexops.model.schedule import Schedule
from flexops.pipeline.run import Run
from flexops.pipeline.steps import uncertainty
from flexops.pipeline.steps.inputs import read_inputs, read_unoffered
from flexops.pipeline.steps.peaks import peaks_until
from flexops.pipeline.steps.seals import (
    budget,
    claim,
    is_current,
    is_planner,
    note_time,
    overtaken,
    reading,
    seal,
    stored_baseline,
    stored_problem,
    write_sealed,
    writing,
)
from flexops.pipeline.timeline import expected_start
from flexops.pipeline.workers import workers
from flexops.planning.budget import Solve
from flexops.planning.day_ahead.baseline import plan_baseline
from flexops.planning.day_ahead.curve import plan_curve
from flexops.planning.day_ahead.exclusivity import Sale, exclusive_groups
from flexops.planning.day_ahead.window import curve_margin_kwh
from flexops.planning.tables import (
    SCENARIO_TABLES,
    Tables,
    baseline_tables,
    curve_tables,
    peaks_frame,
    peaks_from,
    states_frame,
)
from flexops.site.peaks import Peaks
from flexops.site.products import Window
from flexops.solver.optimiser import SolveStatus

_SIDE_BY_SIDE_FROM = 30
_DERIVED_TABLES = ("offers", "reserve_offers", "curves", "step_schedules", "step_profiles", "solves")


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
    """Stage 1. It voids whatever was derived from an earlier baseline."""
    problem = _validated(run, expected_start(run), peaks_from(start_peaks := _peaks_before(run)))
    planned = plan_baseline(problem, budget(run, before_offer=True))
    tables = {"start_state": states_frame(problem.start)} | baseline_tables(planned, problem)
    tables |= {"start_peaks": start_peaks} if len(start_peaks) else {}
    with run.store.locked(*run.place):
        if seal(_validated(run, problem.start, problem.peaks)) != seal(problem):
            raise overtaken(run)
        claim(run)
        for table in (*_DERIVED_TABLES, *SCENARIO_TABLES, "services", "start_peaks"):
            run.store.drop(table, *run.place)
        note_time(run, "baseline", ran_out=planned.solve.status == SolveStatus.TIME_LIMIT)
        write_sealed(run, tables, "baseline", problem)

    missed = {shortfall.owner for shortfall in planned.schedule.shortfalls if shortfall.owner[0]}
    return BaselinePlanned(planned.solve, len(missed), tables)


def _peaks_before(run: Run) -> pl.DataFrame:
    return peaks_frame(peaks_until(run, min(quarter_of(run.at), run.site.quarters(run.day).start)))


def _validated(run: Run, start: States, peaks: Peaks) -> Problem:
    with reading(run):
        return Problem(run.site, read_inputs(run), start, estimated=read_unoffered(run), peaks=peaks)


def curve(run: Run, window_id: str) -> CurveFound:
    """Stage 2, for one window."""
    with reading(run, "baseline") as basis:
        problem = stored_problem(run)
        planned = stored_baseline(run, problem)
    found = plan_curve(problem, planned, run.site.window(window_id), budget(run, before_offer=True))
    with writing(run, basis):
        note_time(run, f"curve-{window_id}", ran_out=not found.finished)
        write_sealed(run, curve_tables(found, problem.horizon), f"curve-{window_id}", problem)

    top = found.steps[-1]
    return CurveFound(window_id, top.energy_kwh, top.price_eur_per_kwh, found.finished)


def curves(run: Run, *, side_by_side: bool = False) -> Iterator[CurveFound]:
    """Every window, as Airflow would map them. `side_by_side` holds where it outweighs starting processes."""
    windows = [window.id for window in run.site.flexibility.windows]
    # A decomposed site fills the cores by itself.
    worthwhile = side_by_side and _SIDE_BY_SIDE_FROM <= len(run.site.members) <= CURVES_DIRECT_UP_TO
    with workers(min(len(windows), os.cpu_count() or 1) if worthwhile else 1) as pool:
        yield from pool.map(partial(curve, run), windows)


def offer(run: Run) -> OffersMade:
    """Round the curves into offers, and mark those that cannot be delivered together."""
    windows = run.site.flexibility.windows
    parts = {window: f"curve-{window.id}" for window in windows}
    with reading(run, "baseline", *parts.values()) as basis:
        problem = stored_problem(run)
        planned = stored_baseline(run, problem)
        curves = {
            window: run.store.read("curves", *run.place, part)
            for window, part in parts.items()
            if is_current(run, part, problem)
        }
        missing = [window.id for window in windows if window not in curves]
        # Its own curve may have failed, but another run's is still on the way.
        if missing and not is_planner(run):
            raise overtaken(run)
    offers, tops = [], {}
    for window, margin_kwh in _margins_kwh(run, problem, planned.schedule, curves).items():
        steps = curves[window]["price_eur_per_kwh", "energy_kwh"].rows()
        sure = [(price, min(kwh, steps[-1][1] - margin_kwh)) for price, kwh in steps]
        if made := curve_offer(window, sure, problem.horizon):
            offers.append(made)
            # The margin too must fit beside the other windows.
            top = made.steps[-1]
            tops[window] = Sale.at(
                steps[-1][0] if margin_kwh else top.price_eur_per_kwh, top.energy_kwh + margin_kwh
            )

    groups = exclusive_groups(problem, planned.schedule, tops, for_proofs := budget(run))
    exclusive = sorted(sorted(window.id for window in group) for group in groups if len(group) > 1)
    names = {window: f"group-{number}" for number, group in enumerate(exclusive, 1) for window in group}
    thresholds = {window.id: steps["price_eur_per_kwh"].to_list() for window, steps in curves.items()}
    with writing(run, basis):
        note_time(run, "offers", ran_out=bool(exclusive) and for_proofs.left <= 0)
        # The reserve was what the old offers left over. Void it first, in case this process dies.
        reserve = run.store.get_work(*run.place, "reserve")
        run.store.drop_work(*run.place, "reserve")
        if (
            not write_sealed(run, {"offers": offers_frame(offers, names, thresholds)}, "offers", problem)
            and reserve
        ):
            run.store.put_work(*run.place, "reserve", reserve)

    return OffersMade(len(offers), len(windows), exclusive, missing)


def _margins_kwh(
    run: Run, problem: Problem, planned: Schedule, curves: Mapping[Window, pl.DataFrame]
) -> dict[Window, float]:
    if not curves:
        return {}
    allowed_for = uncertainty.of_inputs(
        run, run.feed.forecast(problem.horizon), run.site.flexibility.confidence
    )
    margins = {}
    for window, steps in curves.items():
        cars_kw = {}
        if allowed_for.unavailable_share:
            top = run.store.read("step_schedules", *run.place, f"curve-{window.id}").filter(
                step=len(steps) - 1
            )
            cars_kw = {
                car: top.filter(member=car[0], asset=car[1])["power_kw"].to_numpy()
                for car in allowed_for.unavailable_share
            }
        margins[window] = curve_margin_kwh(window, problem.horizon, planned, allowed_for, cars_kw)
    return margins
