"""A site's own readings as a source, so that it needs no export once its controller runs."""

from collections.abc import Hashable
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple
from zoneinfo import ZoneInfo

from flexops.core.fields import Role, Series
from flexops.core.time import QUARTER, days_from
from flexops.sources.source import KnownField, LocalSource, Span
from flexops.store.files import file_name

if TYPE_CHECKING:
    import polars as pl

TABLE = "device_readings"
LEAST_READ_SHARE = 0.9
"""A quarter-hour that was read for less has no value."""
_LONGEST_TRIP = timedelta(days=7)


class RecordedSeries(NamedTuple):
    series: Series
    role: Role | None
    """None for the meter itself."""
    member: str
    asset: str | None
    first_guess: float | None = None
    """For as long as there is nothing to forecast from, in the field's own unit."""


def recorded_between(
    state: Path, site: str, zone: ZoneInfo, start: datetime, end: datetime
) -> "pl.DataFrame":
    """The rows of the quarter-hours that begin in this time."""
    import polars as pl

    from flexops.store.parquet import Store

    first, last = (at.astimezone(zone).date() for at in (start, end))
    days = [Store(state).rows(TABLE, site, day) for day in days_from(first, last)]
    return pl.concat(days).filter(pl.col("start").is_between(start, end, "left"))


class OwnReadings(LocalSource):
    """A feed adds it to a linked site's sources. No site file names it."""

    type: Literal["record"] = "record"
    known: KnownField = "after"
    state: Path
    site: str
    gives: tuple[RecordedSeries, ...]

    def version(self, folder: Path) -> Hashable:
        files = (self.state / TABLE / f"site={file_name(self.site)}").glob("day=*/*.parquet")
        # The quarter-hours around midnight may be written to the day before.
        return tuple((file.parent.name, file.stat().st_mtime_ns) for file in sorted(files)[-2:])

    def read(self, folder: Path, zone: ZoneInfo, span: Span | None = None) -> "pl.DataFrame":
        import polars as pl

        from flexops.sources.columns import COLUMNS

        assert span
        rows = recorded_between(self.state, self.site, zone, span[0] - _LONGEST_TRIP, span[1])
        is_whole = pl.col("read_share") >= LEAST_READ_SHARE
        rows = rows.with_columns(pl.when(is_whole).then(pl.col("power_kw", "available_kw", "plugged_share")))
        wanted = pl.DataFrame(
            [
                dict(one.series, role=one.role or "meter", member=one.member, asset=one.asset)
                for one in self.gives
            ],
            {"series": str, "scale": float, "add": float, "role": str, "member": str, "asset": str},
        )
        found = wanted.join(_by_role(rows), on=["role", "member", "asset"], how="left", nulls_equal=True)
        # A series with no reading yet is still one that the record gives.
        start = pl.col("start").fill_null(span[0])
        return found.select(
            "series",
            start.alias("start"),
            end=start + QUARTER,
            value=(pl.col("value") - pl.col("add")) / pl.col("scale"),
            fault=pl.when(pl.col("value").is_null()).then(pl.lit("the controller has no reading")),
            file=pl.lit(TABLE),
            line=None,
        ).cast(COLUMNS)


def _by_role(rows: "pl.DataFrame") -> "pl.DataFrame":
    import polars as pl

    power, is_meter = pl.col("power_kw"), pl.col("asset").is_null()
    # The load is what the meter shows beyond the assets, so each of them must have been read.
    loads = rows.group_by("start", "member").agg(
        asset=pl.lit(None, pl.String),
        value=pl.when(power.null_count() == 0).then(
            pl.when(is_meter).then(power).otherwise(-power).sum().clip(0)
        ),
    )
    cars = rows.drop_nulls("plugged_share").sort("start")
    parts = {
        "meter": rows.filter(is_meter).with_columns(value=power),
        Role.LOAD.value: loads,
        Role.PV.value: rows.with_columns(value=pl.coalesce("available_kw", -power)),
        Role.PLUGGED.value: cars.with_columns(value="plugged_share"),
        Role.DRIVING.value: _driving(cars),
    }
    return pl.concat(
        part.drop_nulls("value").select("start", "member", "asset", "value", role=pl.lit(role))
        for role, part in parts.items()
    )


def _driving(cars: "pl.DataFrame") -> "pl.DataFrame":
    """What a car's charge fell by while it was away, spread over that time, once the car is back."""
    import polars as pl

    car, away, stored = ("member", "asset"), 1 - pl.col("plugged_share"), pl.col("stored_kwh")
    hours = QUARTER / timedelta(hours=1)
    # A trip runs from after one reading at the charger to the next.
    trips = cars.with_columns(
        trip=stored.is_not_null().shift().fill_null(False).cum_sum().over(car)
    ).with_columns(before=stored.forward_fill().shift().over(car))
    trip = (*car, "trip")
    fall_kwh = (pl.col("before").first() - stored.last() + hours * pl.col("power_kw").sum()).over(trip)
    kw = fall_kwh.clip(0) * away / (hours * away.sum().over(trip))
    return trips.with_columns(value=pl.when(away < 1e-3).then(0.0).otherwise(kw))
