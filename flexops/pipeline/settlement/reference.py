"""The reference: the day under the strategy `none`, which reschedules as the site did and sells nothing.

It keeps its own state from day to day. It plans on the file and the forecasts that the site had, and is as
wrong about its state as the site was. What the sensors found that no model foresaw, such as a car's trip,
happened to it too. So only selling sets the two apart.

A second reference has no pool either: what each member would have done alone.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import polars as pl

from flexops.assets.asset import STORED, Asset
from flexops.control.active_plan import ActivePlan
from flexops.core.numbers import DECIMALS
from flexops.core.time import Horizon
from flexops.ledger.entry import Entry
from flexops.model.problem import Owner, States, whole_state
from flexops.pipeline.feed import Feed, Forecast
from flexops.pipeline.hourly.core import plan_hour
from flexops.pipeline.hourly.inputs import hour_inputs
from flexops.pipeline.hourly.steps import unreliable_in
from flexops.pipeline.modelling import ModelledDay, Stretch, Turn, model_day
from flexops.pipeline.peaks import ALONE, REFERENCE, peaks_until, with_readings
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.versions import Version, run_at
from flexops.planning.commitments import Commitments
from flexops.planning.tables import states_from
from flexops.plant.plant import Instructions
from flexops.settlement.holdings import Midnights, states_in
from flexops.site.peaks import Peaks
from flexops.site.schema import Site
from flexops.site.strategy import NONE, under_strategy
from flexops.site.timeline import as_rescheduled
from flexops.store.conform import conformed


def reference_day(run: Run, versions: Sequence[Version], real: ModelledDay) -> ModelledDay:
    is_sold = run.record().has("awards") or any(one.run.site.sells for one in versions)
    return _unsold_day(run, versions, real) if is_sold else real


def alone_day(
    run: Run, versions: Sequence[Version], real: ModelledDay, reference: ModelledDay
) -> ModelledDay | None:
    """None if no device would run otherwise for want of the pool. Members with none are the reference."""
    differing = {
        member.id
        for one in versions
        for member in (one.run.site.members if one.run.site.pool else ())
        for asset in member.assets
        # PV alone is capped only where feeding in costs.
        if not asset.is_solar
        or (
            asset.can_be_capped
            and one.whole_day.inputs.values(one.run.site.tariff_of(member).sell or 0).min() < 0
        )
    }
    if not differing:
        return None
    sites = [one.run.site for one in versions]
    if any(one.connection or one.services or not one.pool for one in sites):
        differing = {member.id for site in sites for member in site.members}
    alone, differs = _unsold_day(run, versions, real, differing), pl.col("member").is_in(differing)
    rows = pl.concat([alone.rows.filter(differs), reference.rows.filter(~differs)], how="diagonal")
    return replace(alone, rows=rows)


def _only(site: Site, alone: Collection[str] | None) -> Site:
    members = [member for member in site.members if alone and member.id in alone]
    return site.with_members(members) if members else site


def _unsold_day(
    run: Run, versions: Sequence[Version], real: ModelledDay, alone: Collection[str] | None = None
) -> ModelledDay:
    """Until the day's first reschedule, it does as the site did. `alone` are modelled outside the pool."""
    is_alone = alone is not None
    record, assets = run.record(), {o: asset for one in versions for o, asset in one.run.site.assets.items()}
    reschedules = {entry.run.at: entry for entry in record.reschedules}
    lead = _lead_from_day_before(run, assets, "alone_closing" if is_alone else "reference_closing")

    def beside(states: States) -> States:
        """As far from the site as the day before left it."""
        return _corrected(assets, states, lead)[0]

    # A linked site sells nothing on its first days. It then ran as `none` would, and needs no model of that.
    has_sold = any(map(record.has, ("submitted_baseline", "energy_bids", "activations")))
    if not reschedules or (versions[-1].run.site.control.link and not (has_sold or is_alone)):
        return ModelledDay(real.rows, Midnights(*map(beside, real.states)))
    first, day = min(reschedules), record.quarters
    so_far, lacking = [real.rows.filter(pl.col("start") < first)], list[tuple[datetime, str, float]]()
    peaks, plan = (
        peaks_until(run_at(versions, first), day.start, ALONE if is_alone else REFERENCE),
        ActivePlan(),
    )

    def steer(horizon: Horizon, before: Stretch | None) -> Turn:
        nonlocal plan
        own, start = run_at(versions, horizon.start), horizon.start
        state = beside(real.began_in[start])
        if before:
            so_far.append(before.rows)
            measured = _changes(whole_state(own.site, real.ended_in[start]), real.began_in[start])
            state, lacking_kwh = _corrected(assets, whole_state(own.site, before.end), measured)
            lacking.extend((start, member, kwh) for member, kwh in lacking_kwh.items() if kwh)
        if entry := reschedules.get(start):
            believed = states_from(run.rows_of(entry, "states"))
            state = _with_conditions(own.site.assets, state, believed)
            peaks_now = with_readings(own.site, peaks, replace(day, end=start), pl.concat(so_far))
            plan = _rescheduled(own, entry, _changes(real.began_in[start], state), peaks_now, plan, alone)
        told = Instructions(plan, [0.0] * (len(horizon) + 1), before.in_flight if before else ())
        return Turn(own, replace(own.plant.twin, site=_only(own.site, alone)), state, told)

    rest = model_day(day, [start for start in real.began_in if start >= first], steer)
    closing = {**beside(real.states.closing), **rest.states.closing}
    return ModelledDay(
        _uncovered(pl.concat([so_far[0], rest.rows]), lacking),
        Midnights(beside(real.states.opening), closing),
    )


def _rescheduled(
    run: Run, real: Entry, lead: States, peaks: Peaks, last_plan: ActivePlan, alone: Collection[str] | None
) -> ActivePlan:
    """From the state that the site believed itself in, plus the reference's lead over it."""
    record, at = run.record(), real.run.at
    is_corrected = run.key.current_site or record.is_corrected
    site = under_strategy(record.site_of(None if is_corrected else real.version, run.runs.site), NONE)
    site = _only(as_rescheduled(site.model_copy(update={"pool": None}) if alone else site, at), alone)
    feed, horizon = Feed.of(site, run.day, at, run.store.state), site.hourly_horizon(at)
    believed = {o: state for o, state in states_from(run.rows_of(real, "states")).items() if o in site.assets}
    hour = hour_inputs(
        feed,
        Forecast.from_frame(run.rows_of(real, "series"), horizon, site.series()) or feed.forecast(horizon),
        Commitments(horizon, np.full(len(horizon), np.nan)),
        states=_corrected(site.assets, believed, lead)[0],
        unreliable=unreliable_in(run, record.behind(real)[0]),
        peaks=peaks,
        last_plan=last_plan,
        has_tracker=run.plant.has_tracker,
    )
    tables = plan_hour(hour).tables
    return ActivePlan(at, {name: conformed(name, rows, mode=run.mode.value) for name, rows in tables.items()})


def _lead_from_day_before(run: Run, assets: Mapping[Owner, Asset], column: str) -> States:
    """Nothing unless that was settled on the same basis: a live day owes a simulated one nothing."""
    record = run.record()
    if record.before.rows("results")["basis"].to_list() != [record.basis(run.site)]:
        return {}
    real, reference = (states_in(record.before.rows("holdings"), name) for name in ("closing", column))
    # An asset may have been replaced by one of another type.
    same = {o: own for o, own in real.items() if o in assets and own.keys() == assets[o].start_state().keys()}
    return _changes(same, reference)


def _changes(before: States, after: States) -> States:
    return {
        owner: {name: after[owner][name] - value for name, value in own.items() if name in after[owner]}
        for owner, own in before.items()
        if owner in after
    }


def _corrected(assets: Mapping[Owner, Asset], states: States, by: States) -> tuple[States, dict[str, float]]:
    """With what each member's batteries and cars lacked for it, in kWh."""
    corrected, lacking_kwh = dict(states), dict[str, float]()
    for owner in (owner for owner in by if owner in states):
        wanted = {
            name: round(value + by[owner].get(name, 0), DECIMALS) for name, value in states[owner].items()
        }
        corrected[owner] = assets[owner].nearest_possible(wanted)
        if assets[owner].holds_electricity and STORED in wanted:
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


def _uncovered(rows: pl.DataFrame, lacking: Sequence[tuple[datetime, str, float]]) -> pl.DataFrame:
    if not lacking:
        return rows
    more = pl.DataFrame(lacking, ["start", "member", "lacking_kwh"], orient="row")
    both = rows.join(more, ["start", "member"], "left", maintain_order="left")
    return both.with_columns(pl.col("uncovered_kwh") + pl.col("lacking_kwh").fill_null(0)).drop("lacking_kwh")
