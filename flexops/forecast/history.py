"""Some weeks of every series in quarter-hours, each value with the time at which it became known."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import chain, compress, product
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.dated import EARLIEST, LATEST
from flexops.core.fields import Quantity, Series
from flexops.core.time import QUARTER, QUARTERS_A_DAY, Floats, Horizon
from flexops.forecast.exchange import carried
from flexops.forecast.faults import Calendar, Column, Fault, Integers
from flexops.forecast.known import by_priority, cutoff, known_at
from flexops.site.daylight import Location
from flexops.site.series import ALWAYS, SeriesTraits
from flexops.sources.files.naming import GUESSES
from flexops.sources.source import Source, Span, Timing

QUARTER_SECONDS = 900
IDLE_KW = 0.05
ABSURD_QUARTERS = 12
"""A meter with more absurd values than this in a day is wrong in its plausible ones too."""


@dataclass(frozen=True)
class Layer:
    """What the sources with one timing give: a row for each quarter-hour, and a column for each series."""

    values: Floats
    timetables: Integers
    timetable: Integers
    """When each value became known is in this column of `timetables`. Most series share one."""
    gives: NDArray[np.bool_]
    timing: Timing
    sources: frozenset[int]
    as_read: Floats
    """With the values that are not plausible."""
    faults: Sequence[Fault] = ()

    def known_at(self, column: int) -> Integers:
        return self.timetables[:, self.timetable[column]]

    def only(self, columns: list[int], names: Collection[str]) -> Self:
        values = self.values.take(columns, 1)
        return replace(
            self,
            values=values,
            timetable=self.timetable[columns],
            gives=self.gives[columns],
            as_read=values if self.as_read is self.values else self.as_read.take(columns, 1),
            faults=[fault for fault in self.faults if fault.series in names],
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
    guesses: Mapping[str, str] = field(default_factory=dict)
    """The series whose unit or clock was guessed, each with the reader's remark. No bill on them is final."""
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
        location: Location,
    ) -> Self:
        starts = pl.datetime_range(*span, "15m", closed="left", eager=True)
        local = starts.dt.convert_time_zone(zone.key).dt.replace_time_zone(None)
        clock = local.dt.epoch("s").to_numpy() // QUARTER_SECONDS
        day, layers = clock // QUARTERS_A_DAY, []
        for kind, _, own in by_priority(readings, sources):
            layer = _layer(own.with_columns(known_at=known_at(kind, own, zone)), list(traits), span, kind)
            layers.append(_believed(layer, traits, day))
        history = cls(span[0].astimezone(UTC), zone, clock, traits, layers, _guesses(readings, span))
        for column, trait in enumerate(traits.values()):
            for (first, last), layer in product(trait.outages, layers):
                values = layer.values[max(history.row(first), 0) : max(history.row(last), 0), column]
                values[np.abs(values) < IDLE_KW] = np.nan
        return history._with_faults(readings, sources, Calendar(Horizon(*span, 15, zone), day, location))

    def _with_faults(self, readings: pl.DataFrame, sources: Sequence[Source], calendar: Calendar) -> Self:
        earlier = readings.filter(pl.col("start") < self.start).drop_nulls("value")
        first_values = dict(earlier.group_by("series").agg(pl.col("value").sort_by("start").first()).rows())
        on_record = cache(
            lambda: dict(zip(self.traits, self.known(slice(0, len(self.clock)), None).T, strict=True))
        )

        def kw(quantity: Quantity) -> Floats:
            if isinstance(quantity, Series):
                return np.asarray(quantity.scale * on_record()[quantity.series] + quantity.add)
            return np.full(len(self.clock), quantity)

        def faults(layer: Layer) -> Iterator[Fault]:
            is_measured = isinstance(layer.timing, timedelta)
            may_be = is_measured or any("known" not in sources[i].model_fields_set for i in layer.sources)
            for i, (name, traits) in compress(enumerate(self.traits.items()), layer.gives):
                values = (layer.as_read if traits.zero_is_unpublished else layer.values)[:, i].copy()
                parts = [sign * kw(quantity) for quantity, sign in traits.expected]
                has_moved = name in first_values and not np.isclose(values, first_values[name]).any()
                expected = np.sum(parts, axis=0) if parts else None
                yield from Column(
                    name,
                    traits,
                    values,
                    layer.known_at(i),
                    calendar,
                    is_measured,
                    may_be,
                    expected,
                    has_moved,
                    carried(kw(traits.currency.per_eur)) if traits.currency else None,
                ).faults()

        each = [list(faults(layer)) for layer in self.layers]
        # A sum stands still wherever one of its parts does.
        of_sums = [
            replace(fault, series=name, cause=fault.cause.replace("it", f"its part {fault.series}", 1))
            for fault in chain(*each)
            if fault.is_stuck
            for name, traits in self.traits.items()
            if fault.series in dict(traits.terms)
        ]
        layers = [replace(layer, faults=own + of_sums) for layer, own in zip(self.layers, each, strict=True)]
        return replace(self, layers=layers)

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
            usable = (layer.timetables[rows] <= now)[:, layer.timetable]
            if layer.faults:
                usable &= ~self.at_fault(layer, rows, as_of)
            if has_better_source.any():
                usable &= ~has_better_source if final else np.isnan(values)
            np.copyto(values, layer.values[rows], where=usable)
            has_better_source |= layer.gives
        return values

    def as_read(self, rows: slice, as_of: datetime | None) -> Floats:
        """As `known`, whether or not it can be believed."""
        layers = [replace(layer, values=layer.as_read, faults=()) for layer in self.layers]
        return replace(self, layers=layers).known(rows, as_of)

    def at_fault(self, layer: Layer, rows: slice, as_of: datetime | None) -> NDArray[np.bool_]:
        """Rows by series: those that are known by then to be part of a fault."""
        marks = np.zeros((rows.stop - rows.start, len(self.traits)), dtype=bool)
        columns = {name: i for i, name in enumerate(self.traits)}
        for fault in layer.faults:
            if fault.holds(cutoff(as_of)):
                marks[:, columns[fault.series]] |= self._covered(fault, rows)
        return marks

    def faults_in(self, rows: slice, as_of: datetime | None) -> Iterator[Fault]:
        faults = (fault for layer in self.layers for fault in layer.faults if fault.holds(cutoff(as_of)))
        return (fault for fault in faults if self._covered(fault, rows).any())

    def _covered(self, fault: Fault, rows: slice) -> NDArray[np.bool_]:
        row = np.arange(rows.start, rows.stop)
        inside: NDArray[np.bool_] = (row >= fault.rows.start) & (row < fault.rows.stop)
        accepted = self.traits[fault.series].accepted
        return inside & ~_is_within(self.clock[rows] // QUARTERS_A_DAY, accepted) if accepted else inside

    def not_final(self, rows: slice, as_of: datetime | None) -> NDArray[np.bool_]:
        """Rows by series: what has no sound value in a sure unit, unless its estimate was accepted."""
        marks, day = np.isnan(self.known(rows, as_of)), self.clock[rows] // QUARTERS_A_DAY
        for column, (name, traits) in enumerate(self.traits.items()):
            if name in self.guesses:
                marks[:, column] |= ~_is_within(day, traits.accepted)
            if dated := [span for span in traits.accepted if span != ALWAYS]:
                marks[:, column] &= ~_is_within(day, dated)
        return marks & ~self.unused(rows)

    def unused(self, rows: slice) -> NDArray[np.bool_]:
        """Rows by series: those in which no field reads it."""
        marks, row = (
            np.zeros((rows.stop - rows.start, len(self.traits)), bool),
            np.arange(rows.start, rows.stop),
        )
        for column, traits in enumerate(self.traits.values()):
            if traits.held != (EARLIEST, LATEST):
                marks[:, column] = (row < self.row(traits.held[0])) | (row >= self.row(traits.held[1]))
            for first, last in traits.outages:
                marks[:, column] |= (row >= self.row(first)) & (row < self.row(last))
        return marks

    def measured(self) -> Self:
        return replace(self, layers=[layer for layer in self.layers if isinstance(layer.timing, timedelta)])

    def time_of(self, row: int) -> datetime:
        return self.start + int(row) * QUARTER

    def with_stuck_values(self) -> Self:
        layers = [replace(one, faults=[f for f in one.faults if not f.is_stuck]) for one in self.layers]
        return replace(self, layers=layers)

    def stuck(self, as_of: datetime | None) -> dict[str, tuple[datetime, float]]:
        """The sensors whose latest reading is a stuck one, with when that began and its value."""
        now, names, found = cutoff(as_of), list(self.traits), {}
        for layer in self.layers:
            for fault in (fault for fault in layer.faults if fault.is_stuck and fault.holds(now)):
                column, later = names.index(fault.series), slice(fault.rows.stop, None)
                is_latest = np.isnan(layer.values[later, column][layer.known_at(column)[later] <= now]).all()
                if (
                    is_latest
                    and self._covered(fault, fault.rows)[layer.known_at(column)[fault.rows] <= now][-1]
                ):
                    found[fault.series] = (
                        self.time_of(fault.rows.start),
                        float(layer.values[fault.rows.start, column]),
                    )
        return found


def _guesses(readings: pl.DataFrame, span: Span) -> dict[str, str]:
    remarks = readings.filter(
        pl.col("fault").is_not_null(), pl.col("value").is_not_null(), pl.col("end") > span[0]
    )
    guessed = remarks.filter(pl.col("fault").str.contains_any(list(GUESSES)))
    return dict(guessed.unique("series")["series", "fault"].rows())


def _believed(layer: Layer, traits: Mapping[str, SeriesTraits], day: Integers) -> Layer:
    """Without the values that are not plausible."""
    is_measured, believed = isinstance(layer.timing, timedelta), layer.values
    for column, trait in enumerate(traits.values()):
        values = layer.values[:, column]
        refused = (values < trait.low) | (values > trait.high)
        if trait.metered and refused.any():
            refused |= _in_a_day(refused, day, is_measured) > ABSURD_QUARTERS
        if trait.zero_is_unpublished and not is_measured:
            refused |= (values == 0) & ~np.isin(day, day[(np.abs(values) > 0) & ~refused])
        if refused.any():
            believed = believed.copy() if believed is layer.values else believed
            believed[refused & ~_is_within(day, trait.accepted), column] = np.nan
    return replace(layer, values=believed)


def _is_within(day: Integers, spans: Sequence[range]) -> NDArray[np.bool_]:
    return np.asarray(np.any([day < 0, *((day >= span.start) & (day < span.stop) for span in spans)], axis=0))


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
    quarters = seconds // QUARTER_SECONDS
    cell, value, size = column[piece] * quarters + row, value[piece], quarters * len(names)

    covered = np.bincount(cell, share, size)
    mean = np.bincount(cell, share * value, size) / np.where(covered > 1 - 1e-9, covered, np.nan)
    mean[cell[(covered[cell] > 1 + 1e-9) & (np.abs(value - mean[cell]) > 1e-9)]] = np.nan
    latest = np.full(size, np.iinfo(np.int64).min)
    np.maximum.at(latest, cell, known[piece])
    numbers: dict[bytes, int] = {}
    timetable = np.array(
        [numbers.setdefault(own.tobytes(), len(numbers)) for own in latest.reshape(-1, quarters)]
    )
    timetables = np.frombuffer(b"".join(numbers), np.int64).reshape(-1, quarters).T
    values, sources = mean.reshape(-1, quarters).T.copy(), frozenset(readings["source"].unique())
    return Layer(values, timetables, timetable, gives, kind, sources, as_read=values)
