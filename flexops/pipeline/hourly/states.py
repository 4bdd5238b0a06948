"""The assets' state at a run: measured where that can be believed, and otherwise simulated or predicted."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import polars as pl

from flexops.assets.asset import STORED, Asset, State
from flexops.control.watch import Gauge, watched
from flexops.core.errors import InputError
from flexops.core.fields import Quantity, Series
from flexops.core.flag import Flag
from flexops.core.frames import with_constants
from flexops.core.signals import named
from flexops.core.time import HOUR, Floats, Horizon
from flexops.ledger.entry import Kind
from flexops.model.problem import Owner, States, Surroundings, whole_state
from flexops.pipeline.feed import Feed, Forecast
from flexops.pipeline.modelling import (
    Stretch,
    breaches_in,
    commands_frame,
    model_stretch,
    since_reschedule,
    with_meters,
)
from flexops.pipeline.run import Run
from flexops.pipeline.uncertainty import new_members
from flexops.planning.tables import states_frame, states_from
from flexops.plant.state import Measured
from flexops.site.inputs import Inputs
from flexops.store.conform import no_rows, with_rows


@dataclass(frozen=True)
class Observed:
    origin: str
    assets: int
    flags: list[Flag]


def observe_states(run: Run, flags: list[Flag]) -> Observed:
    """Append the readings since the last reschedule, and the state that the next one starts from."""
    assets, last = run.site.assets, run.record().reschedule_before(run.at)
    stretch, horizon = _since_last_reschedule(run)
    modelled = dict(whole_state(run.site, stretch.end))
    watchful = {owner: asset for owner, asset in assets.items() if asset.conditions}
    around = _around_now(run, watchful.values())
    for owner, asset in watchful.items():
        if conditions := asset.conditions_after(lambda quantity: _recent(around, quantity)):
            modelled[owner] = {**modelled.get(owner, {}), **conditions}
    found, before = run.plant.measure(run.at), run.rows_of(last, "states") if last else no_rows("states")
    gauges = _gauges(before, assets, modelled, found) if found.has_sensors else {}
    states = _believed(modelled, found, gauges, assets) if found.has_sensors else {"simulated": modelled}
    # Nothing reads the charge of a car that is unplugged, so that is not missed.
    predicted = (o for o in states.get("predicted", ()) if not assets[o].is_out(run.at, run.site.zone))
    silent = (o for o in predicted if STORED not in found.states.get(o, {}))
    unread = [o for o in silent if not found.names_all_faults and 0 not in found.states.get(o, {}).values()]
    frozen, new = [owner for owner, gauge in sorted(gauges.items()) if gauge.frozen], new_members(run.feed)
    # An asset that was never measured is meant to run on its predicted state.
    fallen_silent = (owner for owner in unread if owner in gauges and owner not in found.states)
    unreliable = {*found.unreliable, *frozen, *fallen_silent, *(owner for owner in assets if owner[0] in new)}
    problems = [
        *found.problems,
        *[f"No reading for {named(unread)}: the predicted state is used."] * bool(unread),
    ]
    flags = [*flags, *(Flag("missing_reading", problem) for problem in problems)]
    flags += [_frozen(owner, gauges[owner]) for owner in frozen]
    flags += _surprises(
        run, watchful, {owner: state for own in states.values() for owner, state in own.items()}
    )
    tables = {
        "readings": stretch.rows,
        "states": with_constants(_states_frame(states, gauges), at=run.at),
        "unreliable": pl.DataFrame(sorted(unreliable), ["member", "asset"], orient="row"),
        "commands_in_flight": commands_frame(stretch.in_flight),
    }
    run.append(Kind.OBSERVE, with_rows(tables), start=horizon.start, end=run.at, flags=flags + stretch.flags)
    origin = next(iter(states))
    return Observed(origin, len(states[origin]), flags)


def _since_last_reschedule(run: Run) -> tuple[Stretch, Horizon]:
    """On the site as it then was, unless the sources no longer fit that."""
    record = run.record()
    if (last := record.reschedule_before(run.at)) and last.version != run.version:
        with suppress(InputError):
            return _metered_stretch(run.under(record.site_of(last.version, run.runs.site)))
    return _metered_stretch(run)


def _metered_stretch(run: Run) -> tuple[Stretch, Horizon]:
    turn, horizon = since_reschedule(run, run.at)
    if not len(horizon):
        return Stretch(pl.DataFrame(), turn.state, (), [], {}), horizon
    stretch = model_stretch(turn, horizon)
    rows = with_meters(run, horizon, stretch.rows)
    return stretch._replace(rows=rows, flags=[*stretch.flags, *breaches_in(run.site, horizon, rows)]), horizon


def _states_frame(by_origin: Mapping[str, States], gauges: Mapping[Owner, Gauge]) -> pl.DataFrame:
    origins = dict(sorted((owner, origin) for origin, states in by_origin.items() for owner in states))
    columns = [pl.Series("origin", list(origins.values()), pl.String)]
    for name in Gauge._fields if gauges else ():
        columns.append(pl.Series(name, [getattr(gauges.get(owner), name, None) for owner in origins]))
    return states_frame({owner: by_origin[origin][owner] for owner, origin in origins.items()}).hstack(
        columns
    )


def _around_now(run: Run, assets: Collection[Asset]) -> Forecast:
    """These assets' series in the last two quarter-hours, and in the one that begins."""
    day = run.site.quarters(run.day)
    horizon = replace(day, start=run.at - 2 * day.resolution, end=run.at + day.resolution)
    # Where the records begin now, there is nothing recent.
    return _own_series(run.feed, horizon, assets) or Forecast(Inputs(horizon, {}), {})


def _surprises(run: Run, assets: Mapping[Owner, Asset], now: States) -> Iterator[Flag]:
    """Against the forecast of an hour ago, since the present one already goes by what has happened."""
    measured = {o: asset for o, asset in assets.items() if now.get(o, {}).keys() & set(asset.conditions)}
    day, feed = run.site.quarters(run.day), replace(run.feed, as_of=run.feed.as_of and run.at - HOUR)
    if expected := _own_series(
        feed, replace(day, start=run.at, end=run.at + day.resolution), measured.values()
    ):
        for (member, name), asset in measured.items():
            if surprise := asset.surprise(Surroundings(expected.inputs, now[member, name])):
                yield Flag("unexpected", f"{member}/{name} {surprise}. The plan goes by what is measured.")


def _own_series(feed: Feed, horizon: Horizon, assets: Collection[Asset]) -> Forecast | None:
    """None if they cannot be forecast."""
    quantities = (getattr(asset, name) for asset in assets for name in asset.roles())
    if not (names := sorted({quantity.series for quantity in quantities if isinstance(quantity, Series)})):
        return Forecast(Inputs(horizon, {}), {})
    try:
        return feed.forecast(horizon, names)
    except InputError:
        return None


def _recent(around: Forecast, quantity: Quantity) -> Floats | None:
    unknown = around.unknown.get(quantity.series) if isinstance(quantity, Series) else None
    return (
        around.inputs.values(quantity)[:2] if unknown is not None and unknown[2] and not unknown[1] else None
    )


def _gauges(
    rows: pl.DataFrame, assets: Mapping[Owner, Asset], modelled: States, found: Measured
) -> dict[Owner, Gauge]:
    """`rows` are the last reschedule's states."""
    read = rows.drop_nulls(Gauge._fields[0])["member", "asset", *Gauge._fields].rows()
    last, before = {(member, asset): Gauge(*rest) for member, asset, *rest in read}, states_from(rows)
    gauges = {}
    for owner, state in modelled.items():
        if STORED in state:
            change_kwh = state[STORED] - before.get(owner, {}).get(STORED, state[STORED])
            reading_kwh = found.states.get(owner, {}).get(STORED)
            if gauge := watched(assets[owner], last.get(owner), reading_kwh, change_kwh):
                gauges[owner] = gauge
    return gauges


def _believed(
    modelled: States, found: Measured, gauges: Mapping[Owner, Gauge], assets: Mapping[Owner, Asset]
) -> dict[str, States]:
    by_origin: dict[str, dict[Owner, State]] = {"measured": {}, "predicted": {}}
    for owner in {**modelled, **found.states}:
        read = dict(found.states.get(owner, {}))
        state = {**modelled.get(owner, {}), **read}
        if (gauge := gauges.get(owner)) and gauge.frozen:
            state[STORED] = gauge.predicted_kwh
            read.pop(STORED, None)
        by_origin["measured" if read.keys() - set(assets[owner].conditions) else "predicted"][owner] = state
    return {**by_origin}


def _frozen(owner: Owner, gauge: Gauge) -> Flag:
    return Flag(
        "frozen_reading",
        f"{owner[0]}/{owner[1]} still reads {gauge.reading_kwh:.2f} kWh, though its set-points should have "
        f"moved it. The predicted {gauge.predicted_kwh:.2f} kWh is used, and no bid rests on it until the "
        "reading changes. Check the sensor, and that the device follows its set-points.",
        subject=f"{owner[0]}/{owner[1]}",
    )
