"""Plans as the frames of their tables, and the baseline back from them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from flexops.assets.asset import STORED
from flexops.core.frames import cells, starts
from flexops.core.time import Floats, Horizon
from flexops.model.community import services_due
from flexops.model.problem import Owner, Problem, States
from flexops.model.scenarios import Hedged, Outcome
from flexops.model.schedule import AssetSchedule, MeterSchedule, Schedule, Shortfall, emissions_kg
from flexops.planning.budget import Solve
from flexops.planning.day_ahead.baseline import Baseline
from flexops.planning.day_ahead.curve import Curve
from flexops.planning.day_ahead.window import hours_of
from flexops.site.peaks import Peaks, PeaksSoFar

Tables = dict[str, pl.DataFrame]

DAY_END = ("day_end_kwh", "day_end_other_state")
"""The columns of `states` that say what a plan expected at midnight."""
_WATT = 0.001

_METER_COLUMNS = ("buy_kw", "sell_kw", "pool_in_kw", "pool_out_kw", "cost_eur", "own_cost_eur")
_ASSET_COLUMNS = ("power_kw", "setpoint_kw", "stored_kwh", "temperature_c", "heat_kw", "gas_kw")


def by_period(horizon: Horizon, groups: Iterable[Mapping[str, Any]], numbers: Sequence[str]) -> pl.DataFrame:
    """A row for each group and period. `numbers` are arrays or None; the other entries are labels."""
    groups, periods = list(groups), len(horizon)
    if not groups:
        return pl.DataFrame()
    group, period = np.divmod(np.arange(len(groups) * periods, dtype=np.uint32), periods)
    labels = dict.fromkeys(name for one in groups for name in one if name not in numbers)
    columns = [pl.Series(name, [one.get(name) for one in groups], strict=False)[group] for name in labels]
    columns.append(starts(horizon)[period])
    absent = np.full(periods, np.nan)
    for name in numbers:
        values = np.concatenate([absent if one[name] is None else one[name] for one in groups])
        columns.append(pl.Series(name, values + 0.0, nan_to_null=True))
    return pl.DataFrame(columns)


def profile_frame(horizon: Horizon, **columns: Floats) -> pl.DataFrame:
    return pl.DataFrame({"start": starts(horizon), **columns})


def meters_frame(schedule: Schedule, horizon: Horizon) -> pl.DataFrame:
    meters, names = sorted(schedule.meters.items()), ("net_kw", *_METER_COLUMNS)
    groups = ({"member": member} | {name: getattr(meter, name) for name in names} for member, meter in meters)
    return by_period(horizon, groups, names)


def assets_frame(schedule: Schedule, horizon: Horizon) -> pl.DataFrame:
    assets = sorted(schedule.assets.items())
    groups = (
        {"member": member, "asset": asset, "type": plan.type}
        | {name: getattr(plan, name) for name in _ASSET_COLUMNS}
        for (member, asset), plan in assets
    )
    return by_period(horizon, groups, _ASSET_COLUMNS)


def shortfalls_frame(shortfalls: Iterable[Shortfall], horizon: Horizon) -> pl.DataFrame:
    groups = (
        {
            "member": shortfall.owner[0] or None,
            "asset": shortfall.owner[1] if shortfall.owner[0] else None,
            "service": None if shortfall.owner[0] else shortfall.owner[1],
            "field": shortfall.field,
            "unit": shortfall.unit,
            "forced": shortfall.forced,
            "amount": shortfall.amount,
        }
        for shortfall in shortfalls
    )
    frame = by_period(horizon, groups, ["amount"])
    return frame if frame.is_empty() else frame.filter(pl.col("amount") > 0)


def states_frame(states: States, stored: str = STORED, other: str = "other_state") -> pl.DataFrame:
    """Stored energy has a column of its own. Any other state variables share one, as JSON."""
    rows = []
    for (member, asset), state in sorted(states.items()):
        rest = {name: value for name, value in state.items() if name != STORED}
        rows.append((member, asset, state.get(STORED), json.dumps(rest) if rest else None))
    return pl.DataFrame(rows, {"member": str, "asset": str, stored: float, other: str}, orient="row")


def states_from(frame: pl.DataFrame, stored: str = STORED, other: str = "other_state") -> States:
    return {
        (member, asset): ({} if kwh is None else {STORED: kwh}) | json.loads(rest or "{}")
        for member, asset, kwh, rest in cells(frame, "member", "asset", stored, other)
        if kwh is not None or rest
    }


def peaks_frame(peaks: Peaks) -> pl.DataFrame:
    rows = [(member, str(day), kw) for member, own in peaks.items() for day, kw in own.daily_kw.items()]
    return pl.DataFrame(sorted(rows), {"member": str, "date": str, "peak_kw": float}, orient="row")


def peaks_from(frame: pl.DataFrame, column: str = "peak_kw") -> dict[str, PeaksSoFar]:
    daily_kw: dict[str, dict[date, float]] = {}
    for member, day, kw in frame.select("member", "date", column).rows():
        daily_kw.setdefault(member, {})[date.fromisoformat(day)] = kw
    return {member: PeaksSoFar(own) for member, own in daily_kw.items()}


def solves_frame(solves: Iterable[Solve]) -> pl.DataFrame:
    return pl.DataFrame([asdict(solve) for solve in solves], infer_schema_length=None)


def baseline_tables(baseline: Baseline, problem: Problem) -> Tables:
    schedule, horizon = baseline.schedule, problem.horizon
    profile = profile_frame(horizon, net_kw=schedule.net_kw)
    if (co2_kg := emissions_kg(problem, schedule)) is not None:
        profile = profile.with_columns(co2_kg=co2_kg)
    optional = _scenario_tables(schedule.outcomes, horizon) if isinstance(schedule, Hedged) else {}
    if problem.site.services:
        optional["services"] = _services_frame(baseline, problem)
    return optional | {
        "meters": meters_frame(schedule, horizon),
        "schedules": assets_frame(schedule, horizon),
        "shortfalls": shortfalls_frame(schedule.shortfalls, horizon),
        "solves": solves_frame([baseline.solve]),
        "baseline": profile,
    }


def _services_frame(baseline: Baseline, problem: Problem) -> pl.DataFrame:
    rows = []
    for service in services_due(problem.under_contract):
        due = service.periods(problem.horizon.periods)
        excess_kw = (baseline.schedule.net_kw[due] - service.ceiling_kw).clip(0)
        met, asked = bool(excess_kw.max() < _WATT), abs(service.ceiling_kw)
        towards = 1 if service.min_export_kw is None else -1
        rows.append(
            {
                "service": service.id,
                "field": service.field,
                "asked_kw": asked,
                "possible_kw": asked if met else round(asked + towards * excess_kw.max(), 4) + 0.0,
                "met": met,
                "missed_kwh": 0.0 if met else problem.horizon.hours * excess_kw.sum(),
                "extra_cost_eur": baseline.service_eur.get(service.id),
            }
        )
    return pl.DataFrame(rows)


def _scenario_tables(outcomes: Sequence[Outcome], horizon: Horizon) -> Tables:
    days = [
        {name: getattr(outcome, name) for name in ("scenario", "probability", "cost_eur", "co2_kg")}
        | {"deviation_kwh": horizon.hours * np.abs(outcome.deviation_kw).sum().round(6)}
        for outcome in outcomes
    ]
    deviations = ({"scenario": o.scenario, "deviation_kw": o.deviation_kw} for o in outcomes)
    missed = [
        frame.with_columns(scenario=pl.lit(outcome.scenario))
        for outcome in outcomes
        if not (frame := shortfalls_frame(outcome.shortfalls, horizon)).is_empty()
    ]
    return {
        "scenarios": pl.DataFrame(days),
        "deviations": by_period(horizon, deviations, ["deviation_kw"]),
        "scenario_shortfalls": pl.concat(missed, how="vertical_relaxed") if missed else pl.DataFrame(),
    }


def curve_tables(curve: Curve, horizon: Horizon) -> Tables:
    window, hours = curve.window, hours_of(curve.window, horizon)
    steps = [
        {
            "direction": window.direction,
            "shape": window.shape,
            "step": number,
            "price_eur_per_kwh": float(step.price_eur_per_kwh),
            "energy_kwh": float(step.energy_kwh),
            "power_kw": step.energy_kwh / hours if window.shape == "flat" and hours else None,
            "cost_eur": step.cost_eur,
            "error_eur": curve.error_eur,
        }
        for number, step in enumerate(curve.steps)
    ]
    schedules = [step.schedule for step in curve.steps]
    tables = {
        "step_schedules": _numbered(assets_frame(schedule, horizon) for schedule in schedules),
        "step_profiles": _numbered(profile_frame(horizon, net_kw=schedule.net_kw) for schedule in schedules),
        "solves": solves_frame(curve.solves),
        "curves": pl.DataFrame(steps),
    }
    return {
        name: frame if frame.is_empty() else frame.with_columns(window=pl.lit(window.id))
        for name, frame in tables.items()
    }


def baseline_from(tables: Mapping[str, pl.DataFrame], horizon: Horizon) -> Baseline:
    """The inverse of `baseline_tables`, as far as later steps need it."""
    meters = {}
    for (member,), rows in tables["meters"].group_by("member", maintain_order=True):
        traded = MeterSchedule(*(rows[name].to_numpy() for name in _METER_COLUMNS))
        meters[str(member)] = replace(traded, netted_kw=rows["net_kw"].to_numpy() - traded.net_kw)
    assets: dict[Owner, AssetSchedule] = {
        (str(member), str(asset)): AssetSchedule(
            str(kind),
            rows["power_kw"].to_numpy(),
            rows["setpoint_kw"].to_numpy(),
            {} if (stored := _optional(rows[STORED])) is None else {STORED: stored},
            *(_optional(rows[name]) for name in _ASSET_COLUMNS[3:]),
        )
        for (member, asset, kind), rows in tables["schedules"].group_by(
            "member", "asset", "type", maintain_order=True
        )
    }
    shortfalls = _forced_from(tables["shortfalls"], horizon)
    schedule = Schedule(tables["baseline"]["net_kw"].to_numpy(), meters, assets, shortfalls)
    if "scenarios" in tables:
        outcomes = [
            Outcome(
                **day,
                deviation_kw=tables["deviations"].filter(scenario=day["scenario"])["deviation_kw"].to_numpy(),
                shortfalls=_forced_from(
                    tables["scenario_shortfalls"].filter(scenario=day["scenario"]), horizon
                ),
            )
            for day in tables["scenarios"]["scenario", "probability", "cost_eur", "co2_kg"].to_dicts()
        ]
        schedule = Hedged(**vars(schedule), outcomes=outcomes)
    return Baseline(schedule, Solve(**tables["solves"].row(0, named=True)))


def _forced_from(frame: pl.DataFrame, horizon: Horizon) -> list[Shortfall]:
    shortfalls = []
    limits = frame.filter("forced").group_by("member", "asset", "service", "field", "unit")
    for (member, asset, service, field, unit), rows in limits:
        amount = np.zeros(len(horizon))
        amount[[horizon.starts.index(start) for start in rows["start"]]] = rows["amount"]
        shortfalls.append(Shortfall((member or "", asset or service), field, unit, True, amount))
    return shortfalls


def _numbered(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    numbered = [
        frame.with_columns(step=number) for number, frame in enumerate(frames) if not frame.is_empty()
    ]
    return pl.concat(numbered) if numbered else pl.DataFrame()


def _optional(column: pl.Series) -> Floats | None:
    return None if column.has_nulls() else column.to_numpy()
