"""What the site did: measured where it has meters, and simulated under its plans where it has none."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise

import numpy as np
import polars as pl

from flexops.control.breaches import breaches
from flexops.control.measured import as_setpoints, at_measured_power, under_measured_sun
from flexops.control.simulator import NO_ERRORS, Trace, follow, simulate, unmanaged
from flexops.core.fields import Series
from flexops.core.flag import Flag
from flexops.core.time import DAY, Horizon
from flexops.model.problem import Problem, States
from flexops.pipeline.flags import raise_flags
from flexops.pipeline.run import Run
from flexops.pipeline.steps.in_force import (
    in_periods,
    keep_on_their_way,
    on_their_way,
    plans_in_force,
    reserve_orders_kw,
    setpoints_in_force,
)
from flexops.pipeline.timeline import last_reschedule, possible, replace_between, reschedule_times, states_at
from flexops.planning.tables import by_period, states_from
from flexops.settlement.holdings import Midnights, states_in
from flexops.site.inputs import Inputs
from flexops.site.schema import Site
from flexops.sources.device_readings import LEAST_READ_SHARE

_NOTICEABLE_KWH = 0.25


@dataclass(frozen=True)
class Stretch:
    """The time from one reschedule to the next, as modelled."""

    rows: pl.DataFrame
    """Of the `readings` table, before any meter has had its word."""
    end: States
    flags: list[Flag]


@dataclass(frozen=True)
class ModelledDay:
    rows: pl.DataFrame
    states: Midnights
    flags: list[Flag] = field(default_factory=list)
    """Those of its last stretch, which no hourly run of the day has seen."""
    states_at: Mapping[datetime, States] = field(default_factory=dict)
    """At the start of each stretch."""
    corrections: Mapping[datetime, States] = field(default_factory=dict)
    """What measurement added to the modelled state, at each reschedule."""


def read_until(run: Run, until: datetime) -> States:
    """Extend `readings` from the last reschedule, and give the state that this leaves."""
    horizon, start = _since_last_reschedule(run, until)
    if not len(horizon):
        return start
    stretch = modelled(run, horizon, start)
    rows = with_meters(run, horizon, stretch.rows)
    replace_between(run, "readings", horizon.start, until, rows)
    raise_flags(run, "simulate", [*stretch.flags, *breaches_in(run.site, horizon, rows)])
    return stretch.end


def modelled_day(run: Run) -> ModelledDay:
    """The whole day again, under the plans that were in force and on all that is on record by now."""
    day, times = run.site.quarters(run.day), reschedule_times(run)
    before, state = _since_last_reschedule(run, day.start)
    if len(before):
        state = modelled(run, before, state).end
    stretches, starts, corrections = [], {}, {}
    for start, end in pairwise(sorted({day.start, *times, day.end})):
        # A simulated state that rested on estimates is not taken over, or energy would come from nowhere.
        if start in times and (start == day.start or not run.plant.is_simulated):
            found = _whole(run, states_at(run, start))
            if not run.plant.is_simulated:
                corrections[start] = changes_between(state, found)
            state = found
        starts[start] = state
        stretches.append(modelled(run, replace(day, start=start, end=end), state))
        state = stretches[-1].end
    rows = pl.concat(stretch.rows for stretch in stretches)
    return ModelledDay(rows, Midnights(starts[day.start], state), stretches[-1].flags, starts, corrections)


def replayed_day(run: Run) -> ModelledDay:
    """As `modelled_day`, but sooner, for a day that has just been replayed from its first hour."""
    day = run.site.quarters(run.day)
    horizon, start = _since_last_reschedule(run, day.end)
    last = modelled(run, horizon, start)
    earlier = as_modelled(run.rows("readings").filter(pl.col("start") < horizon.start))
    rows = pl.concat([earlier.select(last.rows.columns), last.rows], how="vertical_relaxed")
    return ModelledDay(rows, Midnights(_whole(run, states_at(run, day.start)), last.end), last.flags)


def unmanaged_day(run: Run, first_opening: States | None) -> ModelledDay:
    """With no plan at all, from the state that the day before left unless another is given."""
    day = run.site.quarters(run.day)
    left = states_in(run.rows("holdings", run.day - DAY), "closing")
    problem, origin = _as_it_was(run, day, _whole(run, left if first_opening is None else first_opening))
    trace = unmanaged(problem, run.site.simulator)
    return ModelledDay(_rows(run.site, trace, day, origin), Midnights(problem.start, trace.states_after(-1)))


def modelled(run: Run, horizon: Horizon, start: States) -> Stretch:
    record = run.plant.recorded(horizon)
    problem, origin = _as_it_was(run, horizon, start, is_linked=record is not None)
    if record is not None:
        trace = _as_measured(run, problem, record)
    elif not run.plant.is_simulated:
        # Beside real hardware, the simulator only predicts.
        trace = follow(problem, setpoints_in_force(run, horizon), NO_ERRORS)
    elif last_reschedule(run, horizon.end):
        trace = _tracked(run, problem)
    else:
        trace = follow(problem, setpoints_in_force(run, horizon), run.site.simulator)
    rows = _rows(run.site, trace, horizon, origin)
    return Stretch(rows, trace.states_after(-1), list(_not_followed(trace, horizon)))


def changes_between(before: States, after: States) -> States:
    return {
        owner: {name: after[owner][name] - value for name, value in own.items() if name in after[owner]}
        for owner, own in before.items()
    }


def as_modelled(readings: pl.DataFrame) -> pl.DataFrame:
    """Stored readings, with the model's power in place of a meter's."""
    return readings.with_columns(net_kw="modelled_kw")


def with_meters(run: Run, horizon: Horizon, rows: pl.DataFrame) -> pl.DataFrame:
    """A meter's own word replaces the simulator's. Where it is silent, the reading is only an estimate."""
    meters = {member.id: member.meter for member in run.site.members if member.meter}
    if not meters:
        return rows
    values = run.feed.in_hindsight().measured(horizon, set(meters.values()))
    metered = by_period(
        horizon, ({"member": m, "metered": values[name]} for m, name in meters.items()), ["metered"]
    )
    origin = pl.when(pl.col("member").is_in(list(meters))).then(pl.lit("estimated")).otherwise("origin")
    return (
        rows.join(metered, on=["member", "start"], how="left", maintain_order="left")
        .with_columns(
            net_kw=pl.coalesce("metered", "net_kw"),
            origin=pl.when(pl.col("metered").is_null()).then(origin).otherwise(pl.lit("measured")),
        )
        .drop("metered")
    )


def breaches_in(site: Site, horizon: Horizon, readings: pl.DataFrame) -> Iterator[Flag]:
    """Each member's readings must be whole, and in the order of time."""
    net_kw: dict[str, list[float]] = {}
    for member, kw in zip(readings["member"].to_list(), readings["net_kw"].to_list(), strict=True):
        net_kw.setdefault(member, []).append(kw)
    return breaches(site, horizon, {member: np.array(kw) for member, kw in net_kw.items()})


def modelled_series(site: Site) -> set[str]:
    """Those that the simulator reads: loads, sun, weather, driving and the like."""
    uses = (use for use in site.uses() if use.member and not use.field.startswith("tariff."))
    return {use.quantity.series for use in uses if isinstance(use.quantity, Series)}


def _since_last_reschedule(run: Run, until: datetime) -> tuple[Horizon, States]:
    """With the state at its start. Where there was none, it begins with the day and its day-ahead plan."""
    day, since = run.site.quarters(run.day), last_reschedule(run, until)
    start = states_at(run, since) if since else states_from(run.rows("start_state"))
    return replace(day, start=since or day.start, end=until), _whole(run, start)


def _whole(run: Run, states: States) -> States:
    return Problem(run.site, Inputs(run.site.quarters(run.day), {}), possible(run, states)).whole_start


def _as_it_was(run: Run, horizon: Horizon, start: States, *, is_linked: bool = False) -> tuple[Problem, str]:
    """The inputs, and the origin of readings that rest on them. The plant waits for no late source."""
    known = run.feed.in_hindsight().forecast(horizon)
    guessed = any(known.unknown[name].any() for name in modelled_series(run.site))
    if run.plant.is_simulated and not is_linked:
        # A condition was true of one moment. The series say what came after it.
        assets = run.site.assets
        start = {
            owner: {name: value for name, value in state.items() if name not in assets[owner].conditions}
            for owner, state in start.items()
            if owner in assets
        }
    elif run.site.control.state:
        guessed = True
    return Problem(run.site, known.inputs, start), "estimated" if guessed else "simulated"


def _as_measured(run: Run, problem: Problem, record: pl.DataFrame) -> Trace:
    """Linked hardware, or its model. What was not read was under its own control."""
    horizon = problem.horizon
    owners = [owner for owner, asset in run.site.assets.items() if asset.power_at(1)]
    names = "power_kw", "available_kw", "read_share"
    read = {owner: np.tile([[0], [np.nan], [0]], len(horizon)) for owner in owners}
    columns = record.select("start", "member", "asset", pl.col(names).fill_null(np.nan))
    for t, member, asset, *values in in_periods(columns, horizon, "member", "asset", *names):
        if (member, asset) in read:
            read[member, asset][:, t] = values

    problem = under_measured_sun(problem, {owner: own[1] for owner, own in read.items()})
    power_kw = {owner: own[0] for owner, own in read.items()}
    if unread := {owner: own[2] for owner, own in read.items() if own[2].min() < LEAST_READ_SHARE}:
        alone = unmanaged(problem).assets
        for owner, share in unread.items():
            mixed_kw = share * power_kw[owner] + (1 - share) * alone[owner].power_kw
            power_kw[owner] = np.where(share < LEAST_READ_SHARE, mixed_kw, power_kw[owner])
    planned_kw = setpoints_in_force(run, horizon)
    taken_kw = as_setpoints(problem, power_kw, planned_kw)
    if run.plant.is_simulated:
        plans = plans_in_force(run, horizon)
        trace = simulate(problem, plans, reserve_orders_kw(run, horizon), left_alone_kw=taken_kw)
    else:
        known_kw = {o: np.where(np.isnan(kw), planned_kw.get(o, kw), kw) for o, kw in taken_kw.items()}
        trace = follow(problem, planned_kw | known_kw)
    return at_measured_power(trace, power_kw)


def _tracked(run: Run, problem: Problem) -> Trace:
    horizon, errors = problem.horizon, run.site.simulator
    if not (delay := errors.command_delay_minutes):
        return simulate(problem, plans_in_force(run, horizon), reserve_orders_kw(run, horizon), errors)
    # The last commands are for the quarter-hour after, by the plan that stood before it began.
    ahead = replace(horizon, end=horizon.end + horizon.resolution)
    plans, orders_kw = plans_in_force(run, ahead), reserve_orders_kw(run, ahead)
    trace = simulate(problem, plans, orders_kw, errors, on_their_way(run, horizon.start))
    if last_reschedule(run, ahead.end) != horizon.end:
        keep_on_their_way(run, horizon.end, trace.sent[-delay:])
    return trace


def _not_followed(trace: Trace, horizon: Horizon) -> Iterator[Flag]:
    """An asset that misses most of what it was told."""
    for (member, name), asset in sorted(trace.assets.items()):
        if asset.refused_kwh > max(_NOTICEABLE_KWH, asset.asked_kwh / 2):
            yield Flag(
                "not_followed",
                f"{member}/{name} was told to move {asset.asked_kwh:.2f} kWh from {horizon.label(0)}, but "
                f"its own limits kept it {asset.refused_kwh:.2f} kWh from that.",
                energy_kwh=asset.refused_kwh,
                subject=f"{member}/{name}",
                start=horizon.start,
                until=horizon.end,
            )


def _rows(site: Site, trace: Trace, horizon: Horizon, origin: str) -> pl.DataFrame:
    groups = []
    for member in site.members:
        storage = (trace.assets[member.id, a.id].stored_kwh for a in member.assets if a.holds_electricity)
        stored_kwh = sum((kwh for kwh in storage if kwh is not None), np.zeros(len(horizon)))
        meter, labels = trace.meters[member.id], {"member": member.id, "origin": origin}
        groups.append({**labels, "stored_kwh": stored_kwh, "modelled_kw": meter.net_kw, **vars(meter)})
    return by_period(
        horizon, groups, ("net_kw", "modelled_kw", "own_cost_eur", "stored_kwh", "uncovered_kwh")
    )
