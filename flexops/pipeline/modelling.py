"""What the site did: measured where it has meters, and modelled under its plans where it has none."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from cachetools import LRUCache

from flexops.assets.asset import RUNNING
from flexops.control.active_plan import ActivePlan, DayAheadSetpoints
from flexops.control.breaches import breaches, unmet_needs
from flexops.control.simulator import AssetTrace, Trace
from flexops.control.tracker import Commands
from flexops.core.direction import SIGNS
from flexops.core.errors import InputError
from flexops.core.fields import Series
from flexops.core.flag import Flag
from flexops.core.time import HOUR, Floats, Horizon, days_between
from flexops.ledger.day import HOURLY_PLAN, DayRecord
from flexops.ledger.entry import Entry, Kind
from flexops.model.problem import Owner, Problem, States, whole_state
from flexops.pipeline.feed import Forecast
from flexops.pipeline.run import Run
from flexops.planning.tables import by_period, states_from
from flexops.plant.plant import Instructions, Plant
from flexops.products import PRODUCTS
from flexops.settlement.holdings import Midnights
from flexops.site.schema import Site

_NOTICEABLE_KWH = 0.25


class Stretch(NamedTuple):
    """A time under one plan and one version of the site file, as modelled."""

    rows: pl.DataFrame
    """Of the `readings` table, before any meter has had its word."""
    end: States
    in_flight: Sequence[Commands]
    flags: list[Flag]
    assets: Mapping[Owner, AssetTrace]


_stretches: LRUCache[Hashable, tuple[Plant, Stretch]] = LRUCache(32)


class Turn(NamedTuple):
    """How a stretch begins."""

    run: Run
    plant: Plant
    """Its site is what is modelled."""
    state: States
    told: Instructions


@dataclass(frozen=True)
class ModelledDay:
    rows: pl.DataFrame
    states: Midnights
    """Of an asset that came or went, those at its first and last moments."""
    flags: list[Flag] = field(default_factory=list)
    """Those of its last stretch, which no hourly run of the day has seen."""
    began_in: Mapping[datetime, States] = field(default_factory=dict)
    ended_in: Mapping[datetime, States] = field(default_factory=dict)
    """By the start and by the end of each stretch. Where they differ, a measurement corrected the model."""
    stretches: Sequence[Stretch] = ()


Steer = Callable[[Horizon, Stretch | None], Turn]
"""From a stretch's time, and the stretch before it."""


def model_day(day: Horizon, edges: Sequence[datetime], steer: Steer) -> ModelledDay:
    """The one way to model a day, be it as it was run, under the reference's plans or with none."""
    stretches: list[Stretch] = []
    began_in, ended_in = {}, {}
    for start, end in pairwise([*edges, day.end]):
        horizon = replace(day, start=start, end=end)
        turn = steer(horizon, stretches[-1] if stretches else None)
        stretches.append(model_stretch(turn, horizon))
        began_in[start], ended_in[end] = whole_state(turn.run.site, turn.state), stretches[-1].end
    midnights = Midnights(_last_seen(list(began_in.values())[::-1]), _last_seen(list(ended_in.values())))
    rows = pl.concat(stretch.rows for stretch in stretches)
    return ModelledDay(rows, midnights, stretches[-1].flags, began_in, ended_in, stretches)


def model_stretch(turn: Turn, horizon: Horizon) -> Stretch:
    """On all that is on record by now. The plant waits for no late source."""
    site, known, told = turn.plant.site, turn.run.feed.in_hindsight().forecast(horizon), turn.told
    problem = Problem(site, known.inputs, whole_state(site, turn.state))
    is_guessed = any(known.unknown[name].any() for name in modelled_series(site))
    if turn.plant.is_real or told.plan.entry is None:
        return _modelled(turn, problem, is_guessed)
    # A replay's settlement asks again for what its hourly runs have just modelled.
    values = b"".join(own.tobytes() for own in known.inputs.series.values())
    key = told.plan.entry, horizon, values, is_guessed, repr((problem.start, told.orders_kw, told.in_flight))
    plant, stretch = _stretches.get(key, (None, None))
    if not (stretch and plant and plant.site is site and type(plant) is type(turn.plant)):
        _stretches[key] = turn.plant, (stretch := _modelled(turn, problem, is_guessed))
    return stretch


def _modelled(turn: Turn, problem: Problem, is_guessed: bool) -> Stretch:
    site, horizon, trace = problem.site, problem.horizon, turn.plant.model(problem, turn.told)
    rows = _rows(site, trace, horizon, "estimated" if is_guessed else turn.plant.origin)
    in_flight = trace.sent[len(trace.sent) - site.simulator.command_delay_minutes :]
    flags = [*unmet_needs(problem, trace), *_not_followed(trace, horizon)]
    end = dict(trace.states_after(-1))
    for owner in (owner for owner, asset in site.assets.items() if asset.least_running_share):
        # An edit may give it a start cost while it runs.
        end[owner] = {RUNNING: abs(trace.assets[owner].usage.last), **end.get(owner, {})}
    return Stretch(rows, end, in_flight, flags, trace.assets)


def as_told(
    run: Run, horizon: Horizon, reschedule: Entry | None, in_flight: Sequence[Commands]
) -> Instructions:
    """The plan of this reschedule, and the activations that were heard while they could be delivered."""
    ahead = replace(horizon, end=horizon.end + horizon.resolution)
    orders_kw = np.zeros(len(ahead))
    for day in days_between(run.site.zone, ahead.start, ahead.end):
        rows = run.rows("activations", day)
        columns = (
            rows[name].to_list() for name in ("product", "direction", "start", "end", "energy_kwh", "unheard")
        )
        for product, direction, start, end, kwh, is_unheard in zip(*columns, strict=True):
            if start < ahead.end and end > ahead.start and not (is_unheard or PRODUCTS[product].is_scheduled):
                orders_kw += ahead.share(start, end) * SIGNS[direction] * kwh / ((end - start) / HOUR)
    return Instructions(active_plan(run, reschedule, ahead), orders_kw.tolist(), in_flight)


def active_plan(run: Run, reschedule: Entry | None, horizon: Horizon) -> ActivePlan:
    tables = {table: run.rows_of(reschedule, table) for table in HOURLY_PLAN} if reschedule else {}
    is_covered = reschedule and reschedule.end and reschedule.end >= horizon.end
    days = [] if is_covered else days_between(run.site.zone, horizon.start, horizon.end)
    day_ahead = [setpoints for day in days for setpoints in _day_ahead_setpoints(run.record(day))]
    entry = reschedule.id if reschedule and is_covered else None
    return ActivePlan(reschedule.run.at if reschedule else None, tables, day_ahead, entry)


def since_reschedule(run: Run, until: datetime) -> tuple[Turn, Horizon]:
    """From the last one before this time. Where there was none, from the day's start and day-ahead plan."""
    record = run.record()
    last = record.reschedule_before(until)
    horizon = replace(record.quarters, start=last.run.at if last else record.quarters.start, end=until)
    if last:
        state = states_from(run.rows_of(last, "states"))
        in_flight = commands_from(run, record.behind(last)[0])
    else:
        active = [plan for plan in record.plans if (plan.counts_from or until) <= horizon.start][-1:]
        baselines = [one for plan in active for one in record.behind(plan) if one.kind is Kind.BASELINE]
        state, in_flight = states_from(run.rows_of(baselines[0], "start_state")) if baselines else {}, []
    return Turn(run, run.plant, state, as_told(run, horizon, last, in_flight)), horizon


def commands_frame(in_flight: Sequence[Commands]) -> pl.DataFrame:
    """Each minute has a row for the community, and one for each asset."""
    rows: list[tuple[object, ...]] = []
    for minute, one in enumerate(in_flight):
        rows.append((minute, None, None, None, False, one.net_kw))
        rows += [(minute, *owner, kw, owner in one.switched, None) for owner, kw in one.setpoints_kw.items()]
    names = "minute", "member", "asset", "setpoint_kw", "switched", "net_kw"
    return pl.DataFrame(rows, names, orient="row", infer_schema_length=None)


def commands_from(run: Run, observation: Entry) -> list[Commands]:
    found: list[Commands] = []
    if "commands_in_flight" not in observation.tables:
        return found
    for rows in run.rows_of(observation, "commands_in_flight").partition_by("minute"):
        assets = rows[1:]["member", "asset", "setpoint_kw", "switched"].rows()
        switched = frozenset((member, asset) for member, asset, _, has_switched in assets if has_switched)
        found.append(
            Commands(
                {(member, asset): kw for member, asset, kw, _ in assets}, rows["net_kw"][0] or 0, switched
            )
        )
    return found


def with_meters(run: Run, horizon: Horizon, rows: pl.DataFrame) -> pl.DataFrame:
    """A meter's own word replaces the model's. Where it is silent, the reading is only an estimate."""
    if not (meters := run.site.meters()):
        return rows
    read = run.feed.in_hindsight().metered(horizon)
    usual_kw = _usual_kw(run, horizon, read)
    each = (
        {
            "member": member,
            "metered": read.inputs.values(series),
            "is_due": 1.0 * read.unknown[series.series],
            "usual": usual_kw[member],
        }
        for member, series in meters.items()
    )
    metered = by_period(horizon, each, ["metered", "is_due", "usual"])
    is_due, is_read = pl.col("is_due") == 1, pl.col("metered").is_not_null()
    origin = (
        pl.when(is_due).then(pl.lit("estimated")).when(is_read).then(pl.lit("measured")).otherwise("origin")
    )
    return (
        rows.join(metered, on=["member", "start"], how="left", maintain_order="left")
        .with_columns(
            net_kw=pl.coalesce("metered", "usual", "net_kw"),
            origin=origin,
        )
        .drop("metered", "is_due", "usual")
    )


def _usual_kw(run: Run, horizon: Horizon, read: Forecast) -> dict[str, Floats]:
    """A model with no series of the load knows less than the meter's own past does."""
    usual_kw = {member.id: np.full(len(horizon), np.nan) for member in run.site.members}
    for member in run.site.members:
        series = member.meter_series
        if series and not isinstance(member.load_kw, Series) and np.isnan(read.inputs.values(series)).any():
            with suppress(InputError):
                usual_kw[member.id] = (
                    run.feed.in_hindsight().forecast(horizon, [series.series]).inputs.values(series)
                )
    return usual_kw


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


def _day_ahead_setpoints(record: DayRecord) -> Iterator[DayAheadSetpoints]:
    for plan in record.plans:
        for entry in (entry for entry in record.behind(plan) if entry.kind is Kind.BASELINE):
            baseline, schedules = (record.journals.rows(entry, table) for table in ("baseline", "schedules"))
            period = (record.quarters.end - record.quarters.start) / len(baseline)
            yield DayAheadSetpoints(schedules, period, plan.counts_from or plan.run.at)


def _last_seen(each: Sequence[States]) -> States:
    seen: dict[Owner, dict[str, float]] = {}
    for states in each:
        for owner, state in states.items():
            seen.setdefault(owner, {}).update(state)
    return seen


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
