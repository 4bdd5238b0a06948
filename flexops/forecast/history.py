"""Some weeks of every series in quarter-hours, each value with the time at which it became known."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.time import Floats
from flexops.forecast.known import by_priority, cutoff, known_at
from flexops.forecast.stalls import Stall, stuck_sensors, unpublished_prices
from flexops.site.series import SeriesTraits
from flexops.sources.source import Source, Span, Timing

QUARTER_SECONDS = 900
QUARTERS_A_DAY = 96
ABSURD_QUARTERS = 12
"""A meter with more absurd values than this in a day is wrong in its plausible ones too."""

Integers = NDArray[np.int64]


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
