"""The reference: the day under the strategy `none`, which reschedules as the site did and sells nothing.

It keeps its own state from day to day. It plans on the file and the forecasts that the site had, and is as
wrong about its state as the site was. What the sensors found that no model foresaw, such as a car's trip,
happened to it too. So only selling sets the two apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise
from tempfile import TemporaryDirectory

import polars as pl

from flexops.assets.asset import STORED, Asset
from flexops.core.time import DAY
from flexops.model.problem import Owner, States
from flexops.pipeline.as_run import forecast_as_run, sites_by_reschedule
from flexops.pipeline.record import basis_of
from flexops.pipeline.run import Run
from flexops.pipeline.runs import StrategyRuns
from flexops.pipeline.steps import real_time
from flexops.pipeline.steps.dispatch import store_states
from flexops.pipeline.steps.peaks import REFERENCE, peaks_until, with_readings
from flexops.pipeline.steps.readings import ModelledDay, changes_between, modelled
from flexops.pipeline.timeline import states_at
from flexops.plant.plant import Plant, SimulatedPlant, SteeredModel, UnsteeredModel
from flexops.settlement.holdings import Midnights, states_in
from flexops.site.peaks import Peaks
from flexops.site.schema import Site
from flexops.site.strategy import NONE, under_strategy
from flexops.store.buffered import BufferedStore
from flexops.store.parquet import Store


@dataclass(frozen=True)
class _ReferenceRuns(StrategyRuns):
    plant: Plant = field(default_factory=SimulatedPlant)

    def _plant(self, store: Store) -> Plant:
        return self.plant


def _model_of(run: Run) -> Plant:
    """It has a tracker only if the site has, or the tracker's own savings would count against flexibility."""
    if run.plant.is_simulated:
        return SimulatedPlant()
    return SteeredModel(run.plant) if run.site.control.link else UnsteeredModel()


def reference_day(run: Run, real: ModelledDay) -> ModelledDay:
    """It is replayed in memory. Until the day's first reschedule, it does as the site did."""
    if not run.site.sells:
        return real
    day, sites, assets = run.site.quarters(run.day), sites_by_reschedule(run), run.site.assets
    left, times = _left_by_the_day_before(run), list(sites)

    def beside(states: States) -> States:
        """As far from the site as the day before left it."""
        known = {owner: own for owner, own in left.items() if owner in states}
        reference = {**states, **{owner: own.reference for owner, own in known.items()}}
        moved = changes_between({owner: own.real for owner, own in known.items()}, states)
        return _corrected(assets, reference, moved)[0]

    if not times or (run.site.control.link and _sold_nothing(run)):
        return ModelledDay(real.rows, Midnights(*map(beside, real.states)))
    parts, state = [real.rows.filter(pl.col("start") < times[0])], beside(real.states_at[times[0]])
    with TemporaryDirectory(prefix="flexops-") as nowhere:
        store, plant = BufferedStore(nowhere), _model_of(run)

        def run_at(site: Site, at: datetime) -> Run:
            unsold = under_strategy(site, NONE)
            return _ReferenceRuns(unsold, nowhere, NONE, run.store.state, store, plant).hourly(at)

        peaks = peaks_until(run, day.start, REFERENCE)
        for start, end in pairwise([*times, day.end]):
            corrections = real.corrections.get(start, {}) if start > times[0] else {}
            state, lacking_kwh = _corrected(assets, state, corrections)
            believed = states_at(run, start)
            state = _with_conditions(assets, state, believed)
            so_far = with_readings(run.site, peaks, replace(day, end=start), pl.concat(parts))
            lead = changes_between(real.states_at[start], state)
            _reschedule(run, run_at(sites[start], start), believed, lead, so_far)
            stretch = modelled(run_at(run.site, start), replace(day, start=start, end=end), state)
            parts.append(_uncovered(stretch.rows, start, lacking_kwh))
            state = stretch.end
    return ModelledDay(pl.concat(parts), Midnights(beside(real.states.opening), state))


def _sold_nothing(run: Run) -> bool:
    """As on a linked site's first days. It then ran as `none` would, and no model of that is needed."""
    return all(run.rows(table).is_empty() for table in ("submitted_baseline", "energy_bids", "activations"))


def _reschedule(real: Run, hour: Run, believed: States, lead: States, peaks: Peaks) -> None:
    """From the state that the site believed itself in, plus the reference's lead over it."""
    assets = hour.site.assets
    believed = {owner: state for owner, state in believed.items() if owner in assets}
    state, _ = _corrected(assets, believed, {owner: lead[owner] for owner in believed if owner in lead})
    store_states(hour, {"simulated": state})
    known = forecast_as_run(real, real_time.horizon_of(hour))
    is_whole = known is not None and hour.site.series().keys() <= known.inputs.series.keys()
    real_time.plan_hour(hour, known if is_whole else None, peaks)


@dataclass(frozen=True)
class _Left:
    real: Mapping[str, float]
    reference: Mapping[str, float]


def _left_by_the_day_before(run: Run) -> dict[Owner, _Left]:
    """Nothing unless that was settled on the same basis: a live day owes a simulated one nothing."""
    before = run.day - DAY
    if run.rows("results", before)["basis"].to_list() != [basis_of(run)]:
        return {}
    real, reference = (
        states_in(run.rows("holdings", before), name) for name in ("closing", "reference_closing")
    )
    assets = run.site.assets
    # An asset may have been replaced by one of another type.
    same = (
        owner
        for owner in real
        if owner in assets and real[owner].keys() == assets[owner].start_state().keys()
    )
    return {owner: _Left(real[owner], reference[owner]) for owner in same}


def _corrected(assets: Mapping[Owner, Asset], states: States, by: States) -> tuple[States, dict[str, float]]:
    """With what each member's batteries and cars lacked for it, in kWh."""
    corrected, lacking_kwh = dict(states), dict[str, float]()
    for owner, changes in by.items():
        wanted = {name: value + changes.get(name, 0) for name, value in states[owner].items()}
        corrected[owner] = assets[owner].nearest_possible(wanted)
        if assets[owner].holds_electricity:
            lacking_kwh[owner[0]] = lacking_kwh.get(owner[0], 0) + corrected[owner][STORED] - wanted[STORED]
    return corrected, lacking_kwh


def _with_conditions(assets: Mapping[Owner, Asset], states: States, seen: States) -> States:
    """A car is at its charger or away, whatever the strategy."""
    return {
        owner: {name: value for name, value in states.get(owner, {}).items() if name not in asset.conditions}
        | {name: value for name, value in seen.get(owner, {}).items() if name in asset.conditions}
        for owner, asset in assets.items()
        if owner in states or owner in seen
    }


def _uncovered(rows: pl.DataFrame, start: datetime, lacking_kwh: dict[str, float]) -> pl.DataFrame:
    if not lacking_kwh:
        return rows
    lacking = pl.col("member").replace_strict(lacking_kwh, default=0.0, return_dtype=pl.Float64)
    return rows.with_columns(pl.col("uncovered_kwh") + lacking * (pl.col("start") == start))
