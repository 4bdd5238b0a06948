"""Some weeks of every series in quarter-hours, each value with the time at which it became known."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.fields import Role
from flexops.core.time import MIDNIGHT, QUARTER, QUARTERS_A_DAY, Floats
from flexops.forecast.known import by_priority, cutoff, known_at
from flexops.site.series import SeriesTraits
from flexops.sources.services.values import CET
from flexops.sources.source import Source, Span, Timing

QUARTER_SECONDS = 900
ABSURD_QUARTERS = 12
"""A meter with more absurd values than this in a day is wrong in its plausible ones too."""

Integers = NDArray[np.int64]

_LIVELY_CHANGES = {Role.LOAD: 12, Role.TEMPERATURE: 12, Role.HEAT: 12, Role.PV: 6}
"""How often a day a sensor must change otherwise, for a day without change to be a fault."""
_REST = 12
"""In quarter-hours, as are the other lengths."""
_HABIT = 2
"""A value at which a series has come to rest this often is its standby."""
_NEW_NORMAL = 28 * QUARTERS_A_DAY
_MOST_OF_A_DAY = 80


@dataclass(frozen=True)
class Stall:
    """A stretch in which a series stands still and cannot be believed: a stuck sensor, or unpublished prices.

    That shows only after a while, so each has the time from which the values known by then prove it.
    """

    series: str
    rows: slice
    since: float
    """When it shows, in seconds since 1970."""
    until: float = math.inf
    """When it turns out to be sound after all."""
    on_record: bool = False
    """Hindsight takes it as read: a house may truly be switched off, and is not billed on a guess."""

    def holds(self, now: float) -> bool:
        if math.isinf(now):
            return math.isinf(self.until) and not self.on_record
        return self.since <= now < self.until


@dataclass(frozen=True)
class Layer:
    """What the sources with one timing give: a row for each quarter-hour, and a column for each series."""

    values: Floats
    known_at: Integers
    gives: NDArray[np.bool_]
    timing: Timing
    sources: frozenset[int]
    as_read: Floats
    """With the values that are not plausible."""
    stalls: Sequence[Stall] = ()

    def only(self, columns: list[int], names: Collection[str]) -> Self:
        values = self.values.take(columns, 1)
        return replace(
            self,
            values=values,
            known_at=self.known_at.take(columns, 1),
            gives=self.gives[columns],
            as_read=values if self.as_read is self.values else self.as_read.take(columns, 1),
            stalls=[stall for stall in self.stalls if stall.series in names],
        )


@dataclass(frozen=True)
class History:
    """Rows are quarter-hours from `start`. Values are read through `known`, so that none is seen early."""

    start: datetime
    zone: ZoneInfo
    clock: Integers
    """Each row's quarter-hour since 1970 on the local clock."""
    traits: Mapping[str, SeriesTraits]
    layers: Sequence[Layer]
    """The most trusted first."""
    issued: dict[Hashable, Floats] = field(default_factory=dict, init=False, compare=False)
    """Forecasts that have been made from it, by all else that they depend on."""
    _parts: dict[tuple[str, ...], Self] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(
        cls,
        readings: pl.DataFrame,
        sources: Sequence[Source],
        traits: Mapping[str, SeriesTraits],
        span: Span,
        zone: ZoneInfo,
    ) -> Self:
        starts = pl.datetime_range(*span, "15m", closed="left", eager=True)
        local = starts.dt.convert_time_zone(zone.key).dt.replace_time_zone(None)
        clock = local.dt.epoch("s").to_numpy() // QUARTER_SECONDS
        layers = []
        for kind, _, own in by_priority(readings, sources):
            layer = _layer(own.with_columns(known_at=known_at(kind, own, zone)), list(traits), span, kind)
            layers.append(_believed(layer, traits, clock // QUARTERS_A_DAY, span[0].astimezone(UTC)))
        return cls(span[0].astimezone(UTC), zone, clock, traits, layers)

    def row(self, at: datetime) -> int:
        return int((at - self.start).total_seconds() // QUARTER_SECONDS)

    def only(self, names: Sequence[str]) -> Self:
        """These series, in this order."""
        if (key := tuple(names)) == tuple(self.traits):
            return self
        if key not in self._parts:
            self._parts[key] = self._only(key)
        return self._parts[key]

    def _only(self, names: Sequence[str]) -> Self:
        index = {name: i for i, name in enumerate(self.traits)}
        columns = [index[name] for name in names]
        layers = [layer.only(columns, set(names)) for layer in self.layers if layer.gives[columns].any()]
        return replace(self, traits={name: self.traits[name] for name in names}, layers=layers)

    def without(self, names: Collection[str], rows: slice) -> Self:
        """As if no source gave these series in these rows."""
        columns = [i for i, name in enumerate(self.traits) if name in names]
        layers = [replace(layer, values=layer.values.copy()) for layer in self.layers]
        for layer in layers:
            layer.values[rows, columns] = np.nan
        return replace(self, layers=layers)

    def known(self, rows: slice, as_of: datetime | None, final: bool = False) -> Floats:
        """The best value known at a time, or NaN. If `final`, only values that no source will better."""
        now = cutoff(as_of)
        values = np.full((rows.stop - rows.start, len(self.traits)), np.nan)
        has_better_source = np.zeros(len(self.traits), dtype=bool)
        for layer in self.layers:
            usable = layer.known_at[rows] <= now
            if layer.stalls:
                usable &= ~self.stalled(layer, rows, as_of)
            if has_better_source.any():
                usable &= ~has_better_source if final else np.isnan(values)
            np.copyto(values, layer.values[rows], where=usable)
            has_better_source |= layer.gives
        return values

    def as_read(self, rows: slice, as_of: datetime | None) -> Floats:
        """As `known`, whether or not it can be believed."""
        layers = [replace(layer, values=layer.as_read, stalls=()) for layer in self.layers]
        return replace(self, layers=layers).known(rows, as_of)

    def stalled(self, layer: Layer, rows: slice, as_of: datetime | None) -> NDArray[np.bool_]:
        """Rows by series: those that are known by then to be part of a stall."""
        marks = np.zeros((rows.stop - rows.start, len(self.traits)), dtype=bool)
        columns = {name: i for i, name in enumerate(self.traits)}
        for stall in layer.stalls:
            if stall.holds(cutoff(as_of)):
                first, stop = (max(edge - rows.start, 0) for edge in (stall.rows.start, stall.rows.stop))
                marks[first:stop, columns[stall.series]] = True
        return marks

    def stuck(self, as_of: datetime | None) -> dict[str, tuple[datetime, float]]:
        """The sensors whose latest reading is part of a stall, with its start and its value."""
        now, names, found = cutoff(as_of), list(self.traits), {}
        for layer in self.layers:
            for stall in (stall for stall in layer.stalls if stall.on_record and stall.holds(now)):
                column, later = names.index(stall.series), slice(stall.rows.stop, None)
                if np.isnan(layer.values[later, column][layer.known_at[later, column] <= now]).all():
                    since = self.start + timedelta(seconds=int(stall.rows.start) * QUARTER_SECONDS)
                    found[stall.series] = since, float(layer.values[stall.rows.start, column])
        return found


def _believed(layer: Layer, traits: Mapping[str, SeriesTraits], day: Integers, start: datetime) -> Layer:
    """Without the values that are not plausible, and with its stalls."""
    is_measured = isinstance(layer.timing, timedelta)
    believed, stalls = layer.values, list[Stall]()
    for column, (name, trait) in enumerate(traits.items()):
        values = layer.values[:, column]
        refused = (values < trait.low) | (values > trait.high)
        if trait.metered and refused.any():
            refused |= _in_a_day(refused, day, is_measured) > ABSURD_QUARTERS
        if trait.zero_is_unpublished and not is_measured:
            refused |= (values == 0) & ~np.isin(day, day[(np.abs(values) > 0) & ~refused])
            stalls += unpublished_prices(name, values, layer.known_at[:, column], start)
        if refused.any():
            believed = believed.copy() if believed is layer.values else believed
            believed[refused, column] = np.nan
    if is_measured:
        stalls += stuck_sensors(believed, layer.known_at, list(traits.items()))
    return replace(layer, values=believed, stalls=stalls)


def _in_a_day(marked: NDArray[np.bool_], day: Integers, trailing: bool) -> Integers:
    """The marked rows in each row's day or, where later rows are not yet known, in the 24 hours to it."""
    if trailing:
        return np.convolve(marked, np.ones(QUARTERS_A_DAY, np.int64))[: len(marked)].astype(np.int64)
    return np.asarray(np.bincount(day - day.min(), marked)[day - day.min()], np.int64)


def _layer(readings: pl.DataFrame, names: list[str], span: Span, kind: Timing) -> Layer:
    """A quarter-hour that is partly covered, or whose repeats disagree, has no value."""
    seconds = int((span[1] - span[0]).total_seconds())
    numbered = readings.select(
        "value",
        "known_at",
        *((pl.col(edge) - span[0]).dt.total_seconds().clip(0, seconds) for edge in ("start", "end")),
        column=pl.col("series").cast(pl.Enum(names)).to_physical().cast(pl.Int64),
    )
    gives = np.isin(np.arange(len(names)), numbered["column"].unique().to_numpy())
    usable = numbered.drop_nulls("value").filter(pl.col("start") < pl.col("end")).unique(maintain_order=True)
    value, known, start, end, column = (series.to_numpy() for series in usable)

    first = start // QUARTER_SECONDS
    counts = -(-end // QUARTER_SECONDS) - first
    piece = np.repeat(np.arange(len(first)), counts)
    row = np.arange(len(piece)) + (first - counts.cumsum() + counts)[piece]
    edge = row * QUARTER_SECONDS
    share = (
        np.minimum(end[piece], edge + QUARTER_SECONDS) - np.maximum(start[piece], edge)
    ) / QUARTER_SECONDS
    cell, value = row * len(names) + column[piece], value[piece]

    size = seconds // QUARTER_SECONDS * len(names)
    covered = np.bincount(cell, share, size)
    mean = np.bincount(cell, share * value, size) / np.where(covered > 1 - 1e-9, covered, np.nan)
    mean[cell[(covered[cell] > 1 + 1e-9) & (np.abs(value - mean[cell]) > 1e-9)]] = np.nan
    latest = np.full(size, np.iinfo(np.int64).min)
    np.maximum.at(latest, cell, known[piece])
    values, sources = mean.reshape(-1, len(names)), frozenset(readings["source"].unique())
    return Layer(values, latest.reshape(-1, len(names)), gives, kind, sources, as_read=values)


def stuck_sensors(
    values: Floats, known_at: Integers, traits: Sequence[tuple[str, SeriesTraits]]
) -> Iterator[Stall]:
    """Measurements that stay the same for a day, although they move on other days."""
    # Every such day holds a whole half of one, and looking for those is quick.
    half = QUARTERS_A_DAY // 2
    halves = values[: len(values) // half * half].reshape(-1, half, len(traits))
    for column in np.flatnonzero((np.fmax.reduce(halves, 1) == np.fmin.reduce(halves, 1)).any(0)):
        name, trait = traits[int(column)]
        if trait.role not in _LIVELY_CHANGES:
            continue
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        own, known = trait.sign * values[rows, column], np.maximum.accumulate(known_at[rows, column])
        firsts, stops = _runs(own)
        rests = firsts[(stops - firsts >= _REST) & (firsts > 0)]
        is_long = stops - firsts >= QUARTERS_A_DAY
        for first, stop in zip(firsts[is_long], stops[is_long], strict=True):
            # A file may start before its sensor did.
            other_first = first - QUARTERS_A_DAY if first >= QUARTERS_A_DAY else stop
            other = slice(other_first, other_first + QUARTERS_A_DAY)
            is_habit = (own[rests[rests < first]] == own[first]).sum() >= _HABIT
            if other.stop > len(own) or is_habit or not _is_stuck(own[first], own[other], trait.role):
                continue
            yield Stall(
                name,
                slice(rows[first], rows[stop - 1] + 1),
                since=known[max(first + QUARTERS_A_DAY, other.stop) - 1],
                until=known[first + _NEW_NORMAL - 1] if stop - first >= _NEW_NORMAL and first else math.inf,
                on_record=True,
            )


def unpublished_prices(name: str, prices: Floats, known_at: Integers, start: datetime) -> Iterator[Stall]:
    """Zeros for 24 hours on end, or for all that is known of a market's day. Row 0 is at `start`."""
    if np.count_nonzero(prices == 0) < _MOST_OF_A_DAY:
        return
    for first, stop in zip(*_runs(prices), strict=True):
        if prices[first] != 0 or stop - first < _MOST_OF_A_DAY:
            continue
        rows, known = slice(first, stop), np.maximum.accumulate(known_at[first:stop])
        edges = [start + int(row) * QUARTER for row in (first, stop)]
        if _is_midnight_cet(edges[0]) or edges[0].astimezone(UTC).time() == MIDNIGHT:
            # The market's day has 23 hours once a year.
            is_whole = stop - first >= QUARTERS_A_DAY or all(map(_is_midnight_cet, edges))
            goes_on = not is_whole and stop < len(prices) and not np.isnan(prices[stop])
            yield Stall(name, rows, known[_MOST_OF_A_DAY - 1], known_at[stop] if goes_on else math.inf)
        elif stop - first >= QUARTERS_A_DAY:
            yield Stall(name, rows, known[QUARTERS_A_DAY - 1])


def _is_stuck(value: float, other_day: Floats, role: Role | None) -> bool:
    if role is Role.LOAD and value == 0:
        return bool(np.mean(other_day != 0) >= 0.9)
    # Panels under snow and a house in summer rest at their lowest.
    if role in (Role.PV, Role.HEAT) and value <= other_day.min() + 0.05 * np.ptp(other_day):
        return False
    return role is not None and int(np.count_nonzero(np.diff(other_day))) >= _LIVELY_CHANGES[role]


def _runs(values: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of equal values starts and stops."""
    changes = np.flatnonzero(np.abs(np.diff(np.nan_to_num(values, nan=1e300))) > 1e-9) + 1
    return np.append(0, changes), np.append(changes, len(values))


def _is_midnight_cet(at: datetime) -> bool:
    return at.astimezone(CET).time() == MIDNIGHT
