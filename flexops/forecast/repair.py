"""The `inputs` table with stand-ins for what is late: the next source, a filled gap, or the forecast.

A period that nothing may stand in for keeps its fault, for the checks to report.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.dated import EARLIEST, LATEST
from flexops.core.fields import Role
from flexops.core.time import DAY, QUARTERS_A_DAY, Floats, Horizon
from flexops.forecast.faults import UNPUBLISHED
from flexops.forecast.history import ABSURD_QUARTERS, History
from flexops.forecast.known import align_known, by_priority
from flexops.forecast.seasonal import forecast, rows_of
from flexops.site.planning import Repair
from flexops.site.series import SeriesTraits
from flexops.sources.source import Source

_KEY = ["series", "start"]
_VALUE, _ORIGIN, _NOTE = pl.col("value"), pl.col("origin"), pl.col("note")


def first_given(
    readings: pl.DataFrame,
    sources: Sequence[Source],
    traits: Mapping[str, SeriesTraits],
    horizon: Horizon,
    as_of: datetime | None,
    history: Callable[[], History],
) -> pl.DataFrame:
    """Each period from the first source that has it, by series and start. Nothing is forecast yet."""
    tariffs = pl.col("series").is_in([name for name, trait in traits.items() if trait.zero_is_unpublished])
    layers = []
    for kind, fallback, own in by_priority(readings, sources):
        is_published = not isinstance(kind, timedelta)
        zero = tariffs & (_VALUE.abs().max().over("series") == 0).fill_null(False) & is_published
        aligned = align_known(own, kind, horizon, as_of).with_columns(fallback=fallback, zero=zero)
        # Zeros that are not yet published reach over an end of the day. Only then is the history needed.
        at_an_end = pl.col("start").is_in([horizon.starts[0], horizon.starts[-1]])
        if is_published and aligned.filter(tariffs, at_an_end, _VALUE == 0, ~pl.col("zero")).height:
            names = aligned["series"].unique(maintain_order=True).to_list()
            stalled = _stalled(history().only(names), set(own["source"]), horizon, as_of)
            aligned = aligned.with_columns(zero=pl.col("zero") | (stalled & _VALUE.eq_missing(0)))
        layers.append(aligned.with_columns(note=pl.when("zero").then(pl.lit(UNPUBLISHED)).otherwise(_NOTE)))
    if not layers:
        return align_known(readings, "ahead", horizon, as_of)

    due, is_fallback = _ORIGIN == "given", pl.col("fallback")
    usable = _VALUE.is_not_null() & ~pl.col("zero")
    missed = _NOTE.filter(due & ~usable & ~is_fallback).first().over(_KEY)
    second_choice = usable & (is_fallback | ((due & ~usable).cum_sum().over(_KEY) > 0))
    return (
        pl.concat(layers)
        .with_columns(
            origin=pl.when(second_choice).then(pl.lit("fallback")).otherwise(_ORIGIN),
            note=pl.when(second_choice & (pl.col("repeats") == 0)).then(missed).otherwise(_NOTE),
            # A fallback that has nothing must not turn what is not yet due into a gap.
            rank=pl.when(usable).then(0).when(is_fallback).then(3).when(due).then(1).otherwise(2),
        )
        .sort(*_KEY, "rank", maintain_order=True)
        .unique(_KEY, keep="first", maintain_order=True)
        .drop("fallback", "zero", "rank")
    )


def with_stand_ins(
    inputs: pl.DataFrame,
    history: History,
    horizon: Horizon,
    as_of: datetime | None,
    limits: Repair,
    late: Collection[str],
    why_unknown: Callable[[list[str]], Mapping[str, str]],
) -> pl.DataFrame:
    """`history` holds the table's series in its order. The `late` ones come from a web source.

    `why_unknown` gives the cause, where it finds one, for series that cannot be forecast.
    """
    unpublished = _NOTE.eq_missing(UNPUBLISHED) & (_ORIGIN == "given")
    gap, not_due = _VALUE.is_null() & (_ORIGIN == "given"), _ORIGIN == "forecast"
    forecasts, _ = forecast(history, horizon, as_of)
    unused = history.unused(rows_of(history, horizon)).reshape(len(horizon), -1, len(history.traits)).any(1)
    fresh = is_fresh(history, horizon, as_of, limits.max_age_days) | unused
    guess, bridge = pl.col("guess"), pl.col("bridge")
    guesses = inputs.with_columns(
        guess=by_row(np.where(fresh, forecasts, np.nan)),
        bridge=by_row(_bridges(history, horizon, as_of, limits.gap_minutes)),
    )

    filled = gap & ~unpublished & bridge.is_not_null()
    wanted = ~filled & (not_due | unpublished | (gap & pl.col("series").is_in(list(late))))
    foreseen = wanted & guess.is_not_null()
    stale = (
        f"it cannot be forecast, with no sound value known from the {limits.max_age_days} days before "
        "(repair.max_age_days); `flexops read` shows where a file ends"
    )
    unknown = guesses.filter(not_due & ~foreseen)["series"].unique(maintain_order=True).to_list()
    causes = dict(why_unknown(unknown)) if unknown else {}
    cause = pl.col("series").replace_strict(causes, default=stale, return_dtype=pl.String)
    why = pl.when(not_due).then(cause).otherwise(pl.lit(stale))
    explained = pl.concat_str(_NOTE, why, separator=", and ", ignore_nulls=True)
    # A whole day of zeros is left for the check that names it.
    is_blank = unpublished & (_VALUE.abs().max().over("series") > 0)
    return guesses.with_columns(
        value=pl.when(filled).then(bridge).when(foreseen).then(guess).when(~is_blank).then(_VALUE),
        origin=pl.when(filled)
        .then(pl.lit("filled"))
        .when(foreseen & ~not_due)
        .then(pl.lit("substituted"))
        .otherwise(_ORIGIN),
        note=pl.when(wanted & ~foreseen).then(explained).otherwise(_NOTE),
    ).drop("guess", "bridge")


def with_newcomers(
    inputs: pl.DataFrame, traits: Mapping[str, SeriesTraits], unheard_of: Collection[str], horizon: Horizon
) -> pl.DataFrame:
    """Series with no value on record are forecast, and so is a gap from before or after a series is read."""
    if not (dated := {name: own.held for name, own in traits.items() if own.held != (EARLIEST, LATEST)}):
        return inputs
    absent = pl.DataFrame({"series": sorted(set(unheard_of) - set(inputs["series"]))}, {"series": pl.String})
    added = absent.join(pl.DataFrame({"start": horizon.starts}), how="cross").with_columns(
        repeats=0, spread=0.0
    )
    is_free = pl.col("series").is_in(list(unheard_of))
    for name, (start, end) in dated.items():
        is_free |= (pl.col("series") == name) & ~pl.col("start").is_between(start, end - horizon.resolution)
    is_free &= _VALUE.is_null()
    return (
        pl.concat([inputs, added], how="diagonal_relaxed")
        .with_columns(
            origin=pl.when(is_free).then(pl.lit("forecast")).otherwise(_ORIGIN),
            note=pl.when(~is_free).then(_NOTE),
        )
        .sort(_KEY)
    )


def with_rate_forecast(inputs: pl.DataFrame, traits: Mapping[str, SeriesTraits]) -> pl.DataFrame:
    """A day's exchange rate is seldom out when it is planned, whatever its source's `known` says."""
    if not (rates := [name for name, own in traits.items() if own.role is Role.EXCHANGE_RATE]):
        return inputs
    is_due = _VALUE.is_not_null() | ~pl.col("series").is_in(rates)
    return inputs.with_columns(
        origin=pl.when(is_due).then(_ORIGIN).otherwise(pl.lit("forecast")), note=pl.when(is_due).then(_NOTE)
    )


def is_lacking() -> pl.Expr:
    """The rows that `with_stand_ins` may change."""
    return _VALUE.is_null() | _NOTE.eq_missing(UNPUBLISHED)


def by_row(values: Floats) -> pl.Series:
    """Periods by series, as a column of the `inputs` table."""
    return pl.Series(values.T.ravel(), nan_to_null=True)


def _stalled(history: History, sources: set[int], horizon: Horizon, as_of: datetime | None) -> pl.Series:
    """Whether these sources' value is part of a fault, as a column of the `inputs` table."""
    marks = np.zeros((len(horizon), len(history.traits)), dtype=bool)
    for layer in (layer for layer in history.layers if layer.sources & sources):
        quarters = history.at_fault(layer, rows_of(history, horizon), as_of)
        marks |= quarters.reshape(len(horizon), -1, marks.shape[1]).all(1)
    return pl.Series(marks.T.ravel())


def is_fresh(history: History, horizon: Horizon, as_of: datetime | None, days: int) -> NDArray[np.bool_]:
    """Whether each series has a sound value from the `days` before the horizon, or from within it."""
    rows = rows_of(history, horizon)
    recent = slice(rows.start - days * QUARTERS_A_DAY, rows.stop)
    # A stuck sensor is warned of, and stops no day: the house may truly be switched off.
    sound = (~np.isnan(history.with_stuck_values().known(recent, as_of))).sum(0)
    refused = (~np.isnan(history.as_read(recent, as_of))).sum(0) - sound
    # In the wrong unit, a meter's first night may still pass for sound.
    is_metered = np.array([trait.metered is not None for trait in history.traits.values()])
    is_misread = is_metered & (refused > ABSURD_QUARTERS) & (sound < QUARTERS_A_DAY)
    needs_none = [
        trait.role in (Role.DIRECTION, Role.ACTIVATED_VOLUME)
        or (trait.held[0] >= horizon.start - days * DAY if trait.is_new else trait.first_guess is not None)
        for trait in history.traits.values()
    ]
    return np.asarray(((sound > 0) & ~is_misread & (days > 0)) | np.array(needs_none))


def _bridges(history: History, horizon: Horizon, as_of: datetime | None, minutes: int) -> Floats:
    """Periods by series: a straight line over each short gap, and NaN in the long ones."""
    rows, most = rows_of(history, horizon), minutes // 15
    seen = history.known(slice(rows.start - most - 1, rows.stop + most + 1), as_of)
    there, row, columns = ~np.isnan(seen), np.arange(len(seen))[:, None], np.arange(seen.shape[1])
    before = np.maximum.accumulate(np.where(there, row, 0))
    after = np.minimum.accumulate(np.where(there, row, len(seen) - 1)[::-1])[::-1]
    left, right = seen[before, columns], seen[after, columns]
    line = left + (right - left) * (row - before) / (after - before).clip(1)
    short = np.where(after - before - 1 <= most, line, np.nan)[most + 1 : -most - 1]
    return np.asarray(short.reshape(len(horizon), -1, len(columns)).mean(1))
