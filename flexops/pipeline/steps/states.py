"""The assets' state at a run: measured where that can be believed, and otherwise simulated or predicted."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime

import polars as pl

from flexops.assets.asset import STORED, Asset, State
from flexops.control.disturbances import Disturbances
from flexops.control.gauge import Gauge, watched
from flexops.core.errors import InputError
from flexops.core.fields import Quantity, Series
from flexops.core.flag import Flag
from flexops.core.time import HOUR, MINUTE, Floats, Horizon
from flexops.model.problem import Owner, States, Surroundings
from flexops.pipeline.feed import Feed, Forecast
from flexops.pipeline.flags import named
from flexops.pipeline.record import is_on_record
from flexops.pipeline.run import Run
from flexops.pipeline.steps.dispatch import store_states
from flexops.pipeline.steps.readiness import new_members
from flexops.pipeline.steps.readings import read_until
from flexops.pipeline.steps.trade import fetch_orders
from flexops.pipeline.timeline import last_reschedule, rows_between
from flexops.planning.tables import states_from
from flexops.plant.state import Measured
from flexops.site.inputs import Inputs
from flexops.store.conform import no_rows


@dataclass(frozen=True)
class Observed:
    origin: str
    assets: int
    flags: list[Flag]


def observe_states(run: Run) -> Observed:
    """Extend `readings` to now, and store the state that the reschedule starts from. It raises no flag."""
    assets = run.site.assets
    since = last_reschedule(run, run.at)
    flags = _last_orders_of_the_day_before(run, since)
    modelled = dict(read_until(run, run.at))
    watchful = {owner: asset for owner, asset in assets.items() if asset.conditions}
    around = _around_now(run, watchful.values())
    for owner, asset in watchful.items():
        if conditions := asset.conditions_after(lambda quantity: _recent(around, quantity)):
            modelled[owner] = {**modelled.get(owner, {}), **conditions}

    if (found := run.plant.measure(run.at)) is None:
        states: dict[str, States] = {"simulated": modelled}
        store_states(run, states)
        if offline := _offline(run):
            flags.append(Flag("missing_reading", f"No reading for {named(offline)}: no bid rests on them."))
    else:
        gauges = _gauges(run, since, assets, modelled, found)
        states = _believed(modelled, found, gauges, assets)
        store_states(run, states, gauges)
        # Nothing reads the charge of a car that is unplugged, so that is not missed.
        silent = (o for o in states["predicted"] if STORED not in found.states.get(o, {}))
        unread = [owner for owner in silent if 0 not in found.states.get(owner, {}).values()]
        if run.site.control.link:
            # The controller knows better which sensors an asset should have.
            new = new_members(run)
            unsound, unread = {*found.unreliable, *(owner for owner in assets if owner[0] in new)}, []
        else:
            # An asset that was never measured is meant to run on its predicted state.
            unsound = (
                {*found.unreliable, *(o for o in unread if o in gauges and o not in found.states)}
                if found.states
                else set(assets)
            )
        _keep_unsound(run, unsound)
        flags += [Flag("missing_reading", problem) for problem in (*found.problems, *_unread(unread))]
        flags += [_frozen(owner, gauge) for owner, gauge in sorted(gauges.items()) if gauge.frozen]

    now = {owner: state for own in states.values() for owner, state in own.items()}
    flags += _surprises(run, watchful, now)
    origin = next(iter(states))
    return Observed(origin, len(states[origin]), flags)


def distrusted(run: Run) -> frozenset[Owner]:
    """The assets that this run found frozen, silent or not under control. No bid may rest on them."""
    frozen = (owner for owner, gauge in _stored_gauges(_state_rows(run, run.at)).items() if gauge.frozen)
    unsound = (
        [] if run.plant.is_simulated else json.loads(run.store.get_work(*_place_of_unsound(run)) or "[]")
    )
    return frozenset([*frozen, *map(tuple, unsound), *_offline(run)])


def _keep_unsound(run: Run, owners: Collection[Owner]) -> None:
    if owners:
        run.store.put_work(*_place_of_unsound(run), json.dumps(sorted(owners)).encode())
    else:
        run.store.drop_work(*_place_of_unsound(run))


def _place_of_unsound(run: Run) -> tuple[str, date, str]:
    return *run.place, f"unsound-{run.at:%d-%H%M}"


def _offline(run: Run) -> list[Owner]:
    """The simulated devices that did not answer in the last minute."""
    if not run.plant.is_simulated:
        return []
    last_minute = Horizon(run.at - MINUTE, run.at, 1, run.site.zone)
    return [
        (member.id, asset.id)
        for member in run.site.members
        if any(Disturbances(run.site.simulator, member.id, last_minute).offline())
        for asset in member.assets
    ]


def _last_orders_of_the_day_before(run: Run, since: datetime | None) -> list[Flag]:
    """Its last activations came after its last run, and the simulated tracker is about to need them."""
    day = since.astimezone(run.site.zone).date() if since else run.day
    is_due = day != run.day and run.site.reserve and run.plant.is_simulated and not is_on_record(run, day)
    return fetch_orders(run, day) if is_due else []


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
    period = replace(day, start=run.at, end=run.at + day.resolution)
    if expected := _own_series(feed, period, measured.values()):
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
    run: Run, since: datetime | None, assets: Mapping[Owner, Asset], modelled: States, found: Measured
) -> dict[Owner, Gauge]:
    rows = _state_rows(run, since) if since else no_rows("states")
    last, before = _stored_gauges(rows), states_from(rows)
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


def _state_rows(run: Run, at: datetime) -> pl.DataFrame:
    return rows_between(run, "states", at, at + MINUTE, by="at")


def _stored_gauges(rows: pl.DataFrame) -> dict[Owner, Gauge]:
    columns = (rows[name].to_list() for name in ("member", "asset", *Gauge._fields))
    rests = zip(*columns, strict=True)
    return {(member, asset): Gauge(*rest) for member, asset, *rest in rests if rest[0] is not None}


def _frozen(owner: Owner, gauge: Gauge) -> Flag:
    return Flag(
        "frozen_reading",
        f"{owner[0]}/{owner[1]} still reads {gauge.reading_kwh:.2f} kWh, though its set-points should have "
        f"moved it. The predicted {gauge.predicted_kwh:.2f} kWh is used, and no bid rests on it until the "
        "reading changes. Check the sensor, and that the device follows its set-points.",
        subject=f"{owner[0]}/{owner[1]}",
    )


def _unread(owners: Collection[Owner]) -> Iterator[str]:
    if owners:
        yield f"No reading for {named(owners)}: the predicted state is used."
