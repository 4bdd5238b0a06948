"""A sheet as readings."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Self

import numpy as np
import polars as pl

from flexops.core.errors import InputError
from flexops.core.time import DAY, HOUR
from flexops.sources.files.layout import Layout
from flexops.sources.files.naming import HOURS, SET_TIMEZONE, conversions, named_and_converted
from flexops.sources.files.numbers import read_numbers
from flexops.sources.files.samples import UNEVEN, is_uneven
from flexops.sources.files.settings import TableSettings
from flexops.sources.files.sheet import Sheet
from flexops.sources.files.stamps import other_clock_in, zone_in_title
from flexops.sources.files.timing import Timing, is_sampled, regular_intervals
from flexops.sources.files.units import (
    agreed,
    fits,
    lettered_forms,
    seems_to_state_unit,
    split_heading,
    unit_named,
)
from flexops.sources.source import Span


@dataclass(frozen=True)
class Table:
    """A sheet whose stamps have been read, which is most of the work on a long file."""

    sheet: Sheet
    layout: Layout
    rows: pl.DataFrame
    """`row`, `start`, `end`, `line`, `label`, `row_unit`, `row_fault`, and whether its length `is_uneven`."""
    is_sampled: bool = False
    """Each row is a reading at its `start`, and its `end` means nothing."""
    remark: str | None = None
    """What is in doubt about the times of all its rows."""

    @classmethod
    def of(cls, sheet: Sheet, layout: Layout, zone: tzinfo | None, settings: TableSettings) -> Self:
        sampled = is_sampled(layout, settings)
        other = None
        if not settings.timezone and (named := zone_in_title(sheet.title)):
            zone = named if isinstance(named, tzinfo) else None
        elif zone and not settings.timezone:
            other = other_clock_in(sheet.title, zone)
        if not other and (regular := regular_intervals(sheet, layout, zone, settings)) is not None:
            regular = regular.with_columns(end=pl.col("start") + HOUR) if sampled else regular
            return cls(sheet, layout, _rows(sheet, layout, regular, stated=sampled), sampled)
        timing = Timing(sheet, layout, zone, settings)
        if layout.periods:
            intervals = timing.of_periods(layout.periods)
        else:
            starts, ends = zip(*timing.intervals(), strict=True)
            intervals = pl.DataFrame({"start": starts, "end": ends})
        rows = _rows(sheet, layout, intervals, timing.stated or sampled)
        uneven = not (timing.stated or sampled) and rows.group_by("label").agg(own=is_uneven())["own"].all()
        doubt = f"its times are taken as {zone}, though the file names {other}; {SET_TIMEZONE}"
        remark = doubt if other and timing.is_local else UNEVEN if uneven else None
        return cls(sheet, layout, rows, sampled, remark)

    def readings(self, settings: TableSettings, span: Span | None) -> pl.DataFrame:
        """Under the site's names and in the product's units."""
        sheet, layout, rows = self.sheet, self.layout, self.rows
        if span:
            start, end = pl.col("start"), pl.col("end")
            # The first and the last row say how far a series reaches.
            outermost = (start == start.min()) | (start == start.max())
            inside = (end > span[0]) & (start < span[1])
            if self.is_sampled:
                # A counter's fall is judged by the day before it, and a value may have held for weeks.
                first, last = span[0] - 2 * DAY, span[1] + DAY
                inside = start.is_between(first, last)
                outermost |= start == start.filter(start < first).max()
                outermost |= start == start.filter(start > last).min()
            rows = rows.filter((outermost.over("label") if layout.labels else outermost) | inside)
        # The heading of a long table's values, or a column of units, is about all series, as a title is.
        shared = sorted(set(layout.units or ())) if len(layout.values) > 1 else []
        if layout.labels:
            shared = list(layout.values.values()) if len(layout.values) == 1 else []
        title = "\n".join([sheet.title, *shared])
        if self.is_sampled:
            cells = _by_cell(sheet, layout, rows, settings)
            readings = named_and_converted(cells, sheet.file, settings, title, sampled=True)
        elif (fast := _by_column(sheet, layout, rows, settings)) is not None:
            readings = fast
        else:
            readings = named_and_converted(
                _by_cell(sheet, layout, rows, settings), sheet.file, settings, title
            )
        if self.remark:
            remark = pl.when(pl.col("value").is_not_null()).then(pl.lit(self.remark))
            return readings.with_columns(fault=pl.coalesce("fault", remark))
        return readings


def _by_column(
    sheet: Sheet, layout: Layout, rows: pl.DataFrame, settings: TableSettings
) -> pl.DataFrame | None:
    """A wide table of plain numbers, in which no reading has a fault. It takes no joins, and so is fast."""
    plain = layout.values.keys() <= sheet.numbers.keys() and (settings.decimal or layout.decimal) != "comma"
    special = layout.labels or layout.units or layout.overrides or layout.periods
    if not plain or special or rows["is_uneven"].any():
        return None
    names = _names(sheet, layout, rows, settings.currency)
    if names["series"].n_unique() < len(layout.values):
        return None
    chosen = rows["row"].to_numpy()
    given = {
        series: sheet.numbers[i].to_numpy()[chosen]
        for series, i in zip(names["series"], layout.values, strict=True)
    }
    hours = rows.select(HOURS).to_series()
    some = pl.Series([not np.isnan(values).all() for values in given.values()])
    found = names.select("series", "heading", "unit", hours=hours.median(), some=some)
    plan = conversions(found, sheet.file, settings, sheet.title)
    if plan["unclear"].count() or plan["remark"].count():
        return None
    values = np.array([given[series] for series in plan["series"]]).T
    values = values * plan["factor"].to_numpy() / plan["divisor"].to_numpy()
    values[:, plan["per_hour"].to_numpy()] /= hours.to_numpy()[:, None]
    row, column = np.indices(values.shape, np.uint32).reshape(2, -1)
    return (
        rows.select("start", "end", "line")[row]
        .hstack(plan.select(series="name", unit="own_unit")[column])
        .with_columns(value=pl.Series(values.ravel(), nan_to_null=True), fault=None, file=pl.lit(sheet.file))
    )


def _by_cell(sheet: Sheet, layout: Layout, rows: pl.DataFrame, settings: TableSettings) -> pl.DataFrame:
    """Still under the file's own names, with each series' whole `heading` and its stated `unit`."""
    chosen, columns = rows["row"].to_list(), list(layout.values)
    cells = sheet.cells(chosen, columns)
    if layout.overrides:
        given = pl.Series([layout.overrides.get(row) for row in chosen for _ in columns], dtype=pl.String)
        cells = given.zip_with(given.is_not_null(), cells)
    headings = pl.DataFrame({"column": columns})
    readings = rows.join(headings, how="cross", maintain_order="left_right")
    readings = readings.hstack(_numbers(cells, settings.decimal or layout.decimal, sheet.delimiter))
    names = _names(sheet, layout, rows, settings.currency)
    return readings.join(names, on=["label", "row_unit", "column"], maintain_order="left").with_columns(
        value=pl.when(pl.col("row_fault").is_null()).then("value"),
        fault=pl.coalesce("row_fault", "fault"),
        file=pl.lit(sheet.file),
    )


def _rows(sheet: Sheet, layout: Layout, intervals: pl.DataFrame, stated: bool) -> pl.DataFrame:
    rows = intervals.with_columns(line=pl.Series(sheet.lines)).with_row_index("row")
    rows = rows.with_columns(
        label=pl.Series(layout.labels) if layout.labels else pl.lit(""),
        row_unit=pl.Series(layout.units).str.strip_chars() if layout.units else pl.lit(""),
        row_fault="row_fault" if layout.periods else pl.lit(None, pl.String),
    ).drop_nulls("start")
    if rows.is_empty():
        raise InputError(f"{sheet.file}: no row is in a period that its day has. Export it again.")
    start, end = pl.col("start"), pl.col("end")
    # Between two equal gaps, a row may as well be part of a stretch with a coarser resolution.
    before, after = start - end.shift(), start.shift(-1) - end
    between = (before == after) & (before.dt.total_seconds() > 0)
    # A day that touches no other row may as well be a week or a month.
    apart = [gap.dt.total_seconds().fill_null(1) > 0 for gap in (before, after)]
    lone_day = pl.all_horizontal(*apart, (end - start).dt.total_hours() >= 23)
    is_uneven = (between | lone_day) & pl.lit(not stated)
    return rows.with_columns(is_uneven=is_uneven.over("label", order_by="start").fill_null(False))


def _numbers(cells: pl.Series, decimal: str | None, delimiter: str | None) -> pl.DataFrame:
    if delimiter is None and cells.str.contains(".", literal=True).any():
        # Typed numbers have a decimal point, whatever cells of text beside them show.
        return read_numbers(pl.concat([cells, pl.Series(["0.5"])]), decimal, None).head(-1)
    return read_numbers(cells, decimal, delimiter)


def _names(sheet: Sheet, layout: Layout, rows: pl.DataFrame, currency: str) -> pl.DataFrame:
    """The `series`, `heading` and `unit` of each `label`, `row_unit` and `column`."""
    kinds = rows.select("label", "row_unit").unique(maintain_order=True).rows()
    lettered = lettered_forms([*layout.values.values(), *(label for label, _ in kinds)])
    columns = {i: split_heading(heading, lettered, currency) for i, heading in layout.values.items()}
    found = []
    for label, row_unit in kinds:
        own, own_unit = split_heading(label, lettered, currency)
        # A column of units is about the values, and not about a price or a temperature beside them.
        served = {
            i
            for i, (name, unit) in columns.items()
            if row_unit and fits(row_unit, f"{name} {unit}", currency)
        }
        for i, (name, unit) in columns.items():
            heading = layout.values[i]
            unit = agreed([unit, sheet.units.get(i, ""), layout.column_units.get(i, "")], currency)
            if i in served or not served:
                unit = (
                    agreed([unit, row_unit], currency) if unit_named(row_unit, currency) else unit or row_unit
                )
            if layout.labels and (
                len(columns) == 1 or not heading or unit_named(heading.strip("[]()"), currency)
            ):
                unit = unit or (heading if seems_to_state_unit(heading) else "")
                # A series that was converted may still have its old unit in its name.
                unit = unit if row_unit else own_unit or unit
                found.append((label, row_unit, i, own, layout.heading or label, unit))
            elif layout.labels:
                found.append((label, row_unit, i, f"{own}_{name}", f"{label}_{heading}", unit))
            else:
                found.append((label, row_unit, i, name, heading, unit))
    names = pl.DataFrame(found, ["label", "row_unit", "column", "series", "heading", "unit"], orient="row")
    # `load [kW]` and `load [kWh]` stay two series.
    is_shared = pl.struct("label", "column").n_unique().over("series") > 1
    return names.with_columns(series=pl.when(is_shared).then("heading").otherwise("series"))
