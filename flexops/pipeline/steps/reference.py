"""The reference: the day under the strategy `none`, which reschedules as the site does and sells nothing.

It keeps its own state from day to day. What the sensors found that no model foresaw, such as a car's trip,
happened to it too.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from tempfile import TemporaryDirectory

import polars as pl

from flexops.assets.asset import STORED, Asset
from flexops.assets.physics import clamp
from flexops.core.time import DAY
from flexops.devices.plant import Plant, SimulatedPlant, UnsteeredModel
from flexops.model.problem import Owner, States
from flexops.pipeline.record import basis_of
from flexops.pipeline.run import Run
from flexops.pipeline.runs import StrategyRuns
from flexops.pipeline.steps import real_time
from flexops.pipeline.steps.dispatch import store_states
from flexops.pipeline.steps.readings import ModelledDay, modelled
from flexops.pipeline.timeline import reschedule_times, states_at
from flexops.settlement.holdings import Midnights, states_in
from flexops.site.strategy import NONE, under_strategy
from flexops.store.buffered import BufferedStore


@dataclass(frozen=True)
class _ReferenceRuns(StrategyRuns):
    is_tracked: bool = True
    """Only if the site itself is, or the tracker's own savings would count against flexibility."""

    def _plant(self) -> Plant:
        return SimulatedPlant() if self.is_tracked else UnsteeredModel()


def reference_day(run: Run, real: ModelledDay) -> ModelledDay:
    """It is replayed in memory, each hour on what was known by then."""
    day, times = run.site.quarters(run.day), reschedule_times(run)
    if not (run.site.sells and times):
        return real
    assets = run.site.assets
    corrections = dict(real.corrections)
    if (carried := _carried_over(run)) is None:
        # The two part at the first reschedule.
        state, corrections[times[0]] = real.states_at[times[0]], {}
    else:
        state = {owner: {**own, **carried.get(owner, {})} for owner, own in real.states.opening.items()}
        times = sorted({day.start, *times})

    parts, opening = [real.rows.filter(pl.col("start") < times[0])], real.states.opening
    with TemporaryDirectory(prefix="flexops-") as nowhere:
        site, store = under_strategy(run.site, NONE), BufferedStore(nowhere)
        runs = _ReferenceRuns(site, nowhere, NONE, run.store.state, store, run.plant.is_simulated)
        for start, end in pairwise([*times, day.end]):
            state, lacking_kwh = _corrected(assets, state, corrections.get(start, {}))
            opening = state if start == day.start else opening
            hour, state = runs.hourly(start), _with_conditions(run, start, assets, state)
            store_states(hour, {"simulated": state})
            real_time.reschedule(hour)
            stretch = modelled(hour, replace(day, start=start, end=end), state)
            # What comes before the opening belongs to neither day.
            parts.append(stretch.rows if start == day.start else _uncovered(stretch.rows, start, lacking_kwh))
            state = stretch.end
    return ModelledDay(pl.concat(parts), Midnights(opening, state))


def _carried_over(run: Run) -> States | None:
    """None unless the day before was settled on the same basis: a live day owes a simulated one nothing."""
    before = run.day - DAY
    if run.rows("results", before)["basis"].to_list() != [basis_of(run)]:
        return None
    return states_in(run.rows("holdings", before), "reference_closing")


def _corrected(assets: dict[Owner, Asset], states: States, by: States) -> tuple[States, dict[str, float]]:
    """With what each member's batteries and cars lacked for it, in kWh."""
    corrected, lacking_kwh = {owner: dict(state) for owner, state in states.items()}, dict[str, float]()
    for owner, changes in by.items():
        ranges = {s.variable: (s.scale * s.least, s.scale * s.most) for s in assets[owner].sensors()}
        for name in changes.keys() & ranges.keys() - set(assets[owner].conditions):
            wanted = states[owner][name] + changes[name]
            corrected[owner][name] = clamp(wanted, *ranges[name])
            if name == STORED and assets[owner].holds_electricity:
                lacking_kwh[owner[0]] = lacking_kwh.get(owner[0], 0) + corrected[owner][name] - wanted
    return corrected, lacking_kwh


def _with_conditions(run: Run, at: datetime, assets: dict[Owner, Asset], states: States) -> States:
    """A car is at its charger or away, whatever the strategy."""
    seen = states_at(run, at)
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
