"""Closing a day: its last orders, its readings, and what it would have been without flexibility."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.core.text import listed
from flexops.core.time import Horizon
from flexops.ledger.entry import Kind
from flexops.market.transport import Caveats
from flexops.model.problem import Problem
from flexops.pipeline.modelling import (
    ModelledDay,
    Stretch,
    Turn,
    as_told,
    breaches_in,
    commands_from,
    model_day,
    model_stretch,
    since_reschedule,
    with_meters,
)
from flexops.pipeline.peaks import unbilled_meters
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.reference import alone_day, reference_day
from flexops.pipeline.settlement.stored_value import marginal_values
from flexops.pipeline.settlement.usage import actual_frame, usage_frame
from flexops.pipeline.settlement.versions import Version, run_at, versions_of
from flexops.pipeline.trade import fetch_orders
from flexops.planning.tables import states_from
from flexops.quality.findings import refused_constants
from flexops.quality.series_checks import never_exporting
from flexops.quality.suites import accepted_on, series_traits
from flexops.settlement.holdings import holdings_frame
from flexops.site.strategy import NO_CURVE_PRICE, lacks_curve_price
from flexops.store.conform import conformed, no_rows, with_rows

_NO_CHANGE_KW = 1e-6
_PLACE = ["start", "member"]


@dataclass(frozen=True)
class Closed:
    readings: dict[str, int]
    """How many there are of each origin."""
    flags: list[Flag]


def close_day(run: Run) -> Closed:
    """All is worked out anew, so that data which came late counts as if it had not."""
    run.require_may_write()
    caveats = fetch_orders(versions_of(run)[-1].run, run.day).caveats
    versions = versions_of(run)
    _require_billable(run, versions)
    real = day_as_run(run, versions)
    reference = reference_day(run, versions, real)
    return append_closed(run, versions, real, reference, alone_day(run, versions, real, reference), caveats)


def _require_billable(run: Run, versions: Sequence[Version]) -> None:
    for one in versions:
        if refused := refused_constants(one.run.site, one.horizon, no_rows("inputs")):
            raise InputError(
                f"{run.site.file}: {run.day} is not billed. {refused[0]} Then settle it with current_site."
            )
    lost = series_where(
        run,
        actual_series(run, versions),
        pl.col("known_then") & ~pl.col("known") & pl.col("accepted_then").ne_missing(True),
    )
    # Values that are still there, and now fail a check, only make the day provisional.
    if lost := sorted(set(lost) - faults_of(versions, lost).keys()):
        raise InputError(
            f"{run.day} was settled on values of {listed(lost)} that the sources no longer hold, so its "
            "bills stand. Put those values back to settle it again."
        )


def faults_of(versions: Sequence[Version], names: Sequence[str]) -> dict[str, str]:
    """The cause for each of these series that has values on the day which fail a check."""
    causes: dict[str, str] = {}
    for one in versions:
        own = [name for name in names if name in series_traits(one.run.site)]
        found = one.run.feed.in_hindsight().unusable(one.horizon, own) if own else {}
        causes = {name: why.cause for name, why in found.items() if why.is_read} | causes
    return causes


def day_as_run(run: Run, versions: Sequence[Version]) -> ModelledDay:
    """Under the plans that were active, and on all that is on record by now."""
    record = run.record()
    day, reschedules = record.quarters, {entry.run.at: entry for entry in record.reschedules}

    def steer(horizon: Horizon, before: Stretch | None) -> Turn:
        own, entry = run_at(versions, horizon.start), reschedules.get(horizon.start)
        if before:
            state, in_flight = before.end, before.in_flight
        elif entry:
            state, in_flight = {}, commands_from(run, record.behind(entry)[0])
        else:
            turn, since = since_reschedule(own, day.start)
            state, in_flight = model_stretch(turn, since)[1:3] if len(since) else (turn.state, ())
        # A simulated state that rested on estimates is not taken over, or energy would come from nowhere.
        if entry and (own.plant.is_real or not before):
            state = {**state, **states_from(run.rows_of(entry, "states"))}
        told = as_told(own, horizon, entry or record.reschedule_before(horizon.start), in_flight)
        return Turn(own, own.plant, state, told)

    return model_day(day, sorted({*reschedules, *(one.horizon.start for one in versions)}), steer)


def append_closed(
    run: Run,
    versions: Sequence[Version],
    real: ModelledDay,
    reference: ModelledDay,
    alone: ModelledDay | None,
    caveats: Caveats,
    seen: tuple[ModelledDay, ModelledDay | None] | None = None,
) -> Closed:
    """A draft of `readings`, `reference` and `holdings`, with the values that they rest on.

    If a replay's meters were recorded on another site, `seen` is that one's reference, and its day alone.
    """
    seen_in_pool, seen_alone = (seen[0].rows, (seen[1] or seen[0]).rows) if seen else (None, None)
    record, series = run.record(), actual_series(run, versions)
    metered = [_at_the_meters(one, real.rows, reference.rows, seen_in_pool) for one in versions]
    readings, without = (pl.concat(frames) for frames in zip(*metered, strict=True))
    whole_days = [(Problem(one.run.site, one.whole_day.inputs), float(len(one.horizon))) for one in versions]
    before = record.before
    held_before = before.rows("holdings") if before.settled else before.joined([], "holdings")
    marginal = marginal_values(versions[-1].run, real, reference, alone or reference)
    tables = {
        "readings": readings,
        "reference": without,
        "holdings": holdings_frame(
            whole_days, real.states, reference.states, (alone or reference).states, held_before, marginal
        ),
        "series": series,
        "all_usage": usage_frame(run, versions, real),
        "group_cover": pl.DataFrame(dict(caveats.covered_kw or {})),
    }
    tables |= with_rows({"actual": actual_frame(real)})
    if alone:
        tables["alone"] = pl.concat(
            _at_the_meters(one, real.rows, alone.rows, seen_alone)[1] for one in versions
        )
    flags = [*caveats.flags, *_changed_members(versions), *real.flags]
    for one, (rows, _) in zip(versions, metered, strict=True):
        flags += _unseen_breaches(one, rows)
    meters = never_exporting(versions[-1].run.site, versions[-1].run.feed.in_hindsight().last_week)
    flags += [Flag(found.check, str(found.message)) for found in meters]
    if record.mode is Mode.REPLAY:
        flags += [Flag("no_curve_price", NO_CURVE_PRICE)] * lacks_curve_price(versions[-1].run.site)
    run.append(
        Kind.CLOSE,
        tables,
        list(filter(None, [record.latest(Kind.ORDERS), *record.plans[-1:], *record.reschedules])),
        flags=flags,
        version=run.version if run.key.current_site else record.versions[-1][1],
        corrects_site=(run.key.current_site or record.is_corrected) and run.mode is not Mode.REPLAY,
        follows=record.opens_on.settled and record.opens_on.settled.id,
        lacking=caveats.lacking,
    )
    return Closed(dict(sorted(readings["origin"].value_counts().rows())), flags)


def actual_series(run: Run, versions: Sequence[Version]) -> pl.DataFrame:
    """Each series and meter as it is on record now."""
    frames = []
    for version in versions:
        horizon, own = version.horizon, version.run
        try:
            known, metered = version.whole_day, own.feed.in_hindsight().metered(horizon)
        except InputError as error:
            if own.site.written == run.site.written:
                raise
            raise InputError(
                f"{run.day} is settled on the site file as it was run, which the sources no longer fit. Put "
                f"back what it read, or settle it with current_site. {error}"
            ) from None
        accepted = pl.col("series").is_in(accepted_on(own.site, run.day))
        frames += [
            rows.with_columns(accepted=accepted)
            for rows in (known.frame(horizon), metered.frame())
            if len(rows)
        ]
    frames += unbilled_meters(versions[-1].run)
    rows = pl.concat([no_rows("series"), *(conformed("series", frame) for frame in frames)])
    return rows.unique(["series", "start"], keep="first", maintain_order=True)


def series_where(run: Run, now: pl.DataFrame, change: pl.Expr) -> list[str]:
    """Those that have changed so since the day was settled. The columns of that time end in `_then`."""
    record = run.record()
    if not (record.settled and record.closed):
        return []
    # A day that kept none counts as having known nothing.
    then = run.rows_of(record.closed, "series")
    both = now.join(then if len(then) else now.with_columns(known=False), ["series", "start"], suffix="_then")
    return sorted(set(both.filter(change)["series"]))


def _at_the_meters(
    version: Version, real: pl.DataFrame, reference: pl.DataFrame, seen: pl.DataFrame | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The two differ only by what flexibility changed in the assets, so nobody's own use is refunded."""
    horizon, run = version.horizon, version.run
    is_inside = pl.col("start").is_between(horizon.start, horizon.end, "left")
    real, reference = (rows.filter(is_inside).sort("start", "member") for rows in (real, reference))
    readings = with_meters(run, horizon, real)
    change_kw, is_measured = real["net_kw"] - reference["net_kw"], readings["origin"] == "measured"
    is_meters = is_measured | (readings["net_kw"] != real["net_kw"])
    if not run.plant.is_metered:
        # A recorded meter never saw what was simulated, so it stands for the reference.
        known = reference if seen is None else reference.update(seen[*_PLACE, "net_kw"], _PLACE)
        unseen_kw = real["net_kw"] - known["net_kw"]
        is_changed = is_measured & (unseen_kw.abs() > _NO_CHANGE_KW)
        readings = readings.with_columns(
            net_kw=readings["net_kw"] + unseen_kw * is_meters,
            origin=pl.when(is_changed).then(pl.lit("simulated")).otherwise("origin"),
        )
    without = pl.when(is_meters).then(readings["net_kw"] - change_kw).otherwise("net_kw")
    return readings, reference.with_columns(net_kw=without)


def _unseen_breaches(version: Version, readings: pl.DataFrame) -> Iterator[Flag]:
    """The hourly runs saw neither the last stretch nor data that came late."""
    horizon, run = version.horizon, version.run
    record, since = run.record(), horizon.start
    is_late = any(m.meter for m in run.site.members) or "estimated" in record.observed_readings()["origin"]
    if record.reschedules and not is_late:
        since = max(record.reschedules[-1].run.at, since)
    if since < horizon.end:
        yield from breaches_in(
            run.site, replace(horizon, start=since), readings.filter(pl.col("start") >= since)
        )


def _changed_members(versions: Sequence[Version]) -> Iterator[Flag]:
    each = [{member.id for member in one.run.site.members} for one in versions]
    if changed := sorted(set.union(*each) - set.intersection(*each)):
        message = f"{listed(changed)} joined or left during the day. Each is billed for its own time."
        yield Flag("members_changed", message, minor=True)
