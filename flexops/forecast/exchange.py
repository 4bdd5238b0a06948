"""Exchange rates by the day, and price series brought into EUR with them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from flexops.core.dated import EARLIEST, LATEST
from flexops.core.errors import InputError
from flexops.core.time import DAY, MIDNIGHT, QUARTER, Floats, days_from, instant
from flexops.site.currency import EUR, Currency
from flexops.site.series import SeriesTraits
from flexops.sources.files.samples import UNEVEN
from flexops.sources.files.units import MAYBE_EUR

LONGEST_CLOSURE = 7 * DAY
"""Of the banks. A longer gap between two rates is missing data."""
_SATURDAY = 5
_SERIES, _VALUE, _UNIT = pl.col("series"), pl.col("value"), pl.col("unit")


def carried(values: Floats) -> Floats:
    """With the latest value in place of each NaN."""
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]


class ExchangeRates(NamedTuple):
    """The first holds until the first change. There are none if no rate is known."""

    per_eur: tuple[float, ...]
    changes: tuple[datetime, ...] = ()

    @classmethod
    def of(cls, by_quarter: Floats, start: datetime) -> Self:
        rows = np.flatnonzero(~np.isnan(by_quarter))
        rows = rows[np.diff(by_quarter[rows], prepend=np.inf) != 0]
        return cls(
            tuple(by_quarter[rows].tolist()), tuple(start + row * QUARTER for row in rows[1:].tolist())
        )


def with_daily_rates(readings: pl.DataFrame, name: str, zone: ZoneInfo) -> pl.DataFrame:
    """The series `name` as a row for each local day: its value at noon, or the last before banks closed."""
    rows = readings.filter(pl.col("series") == name, _VALUE.is_not_null())
    days: dict[date, list[dict[str, Any]]] = defaultdict(list)
    # Weekends and holidays make any such file uneven.
    for row in rows.with_columns(pl.col("fault").replace(UNEVEN, None)).iter_rows(named=True):
        for day in days_from(*(row[edge].astimezone(zone).date() for edge in ("start", "end"))):
            if row["start"] <= instant(day, time(12), zone) < row["end"]:
                days[day].append(row)
    if not days:
        return readings
    quoted = sorted(days)
    for last, following in zip(quoted, [*quoted[1:], date.max], strict=True):
        day = last + DAY
        # A holiday shows only when the next rate comes. A weekend shows at once, if the last had no rate.
        while day < following and (
            following - last <= LONGEST_CLOSURE
            or (day.weekday() >= _SATURDAY and day - 7 * DAY not in quoted)
        ):
            days[day], day = days[last], day + DAY
    whole = [
        row | {"start": instant(day, MIDNIGHT, zone), "end": instant(day + DAY, MIDNIGHT, zone)}
        for day in sorted(days)
        for row in days[day]
    ]
    return pl.concat([readings.filter(pl.col("series") != name), pl.DataFrame(whole, readings.schema)])


def in_eur(
    readings: pl.DataFrame, traits: Mapping[str, SeriesTraits], currency: Currency, rates: ExchangeRates
) -> pl.DataFrame:
    """A price is in the currency that its `unit` starts with, or else in that of the fields that name it."""
    prices = [name for name, own in traits.items() if own.in_currency or own.in_eur]
    kinds = readings.filter(_SERIES.is_in(prices), _VALUE.is_not_null())
    for name, unit, file in kinds.unique(["series", "unit"], maintain_order=True)[
        "series", "unit", "file"
    ].rows():
        _refuse_doubt(f"{file}: {name}", (unit or "")[:3], traits[name], currency)
    stated, local = _UNIT.fill_null("").str.head(3), [name for name in prices if traits[name].in_currency]
    converts = _SERIES.is_in(prices) & (stated == currency.code) | _SERIES.is_in(local) & (stated != EUR)
    converts &= _VALUE.is_not_null()
    readings = readings.with_columns(due="end")
    return pl.concat([readings.filter(~converts), _divided(readings.filter(converts), currency, rates)])


def _divided(rows: pl.DataFrame, currency: Currency, rates: ExchangeRates) -> pl.DataFrame:
    """A row is cut where the rate changes, and stays `due` at its own end."""
    if not rates.per_eur:
        fault = f"it is in {currency.code}, and no plausible rate is known; mend currency.per_eur"
        return rows.with_columns(value=pl.lit(None, pl.Float64), fault=pl.lit(fault))
    edges = pl.Series([EARLIEST, *rates.changes, LATEST], dtype=rows["start"].dtype)
    changes = edges[1:-1]
    spells = changes.search_sorted(rows["start"], "right"), changes.search_sorted(rows["end"], "left") + 1
    rows = rows.with_columns(spell=pl.int_ranges(*spells)).explode("spell")
    return rows.with_columns(
        start=pl.max_horizontal("start", edges.gather(rows["spell"])),
        end=pl.min_horizontal("end", edges.gather(rows["spell"] + 1)),
        value=_VALUE / pl.Series(rates.per_eur).gather(rows["spell"]),
    ).drop("spell")


def _refuse_doubt(subject: str, stated: str, traits: SeriesTraits, currency: Currency) -> None:
    """Where a price could come out wrong by the rate."""
    code, local, market = currency.code, traits.in_currency, traits.in_eur
    if local and (stated == MAYBE_EUR or (market and stated not in (EUR, code))):
        doubt = f"it also serves {market.place}, which is in EUR" if market else "its title mentions EUR"
        raise InputError(
            f"{subject} states no unit. In {local.place} it would be in {code}, but {doubt}. "
            f"Set its source's unit for it, such as EUR/kWh or {code}/kWh."
        )
    rate = currency.rough_rate
    for field in (local, market) if stated == code else (local,):
        if field and _is_like(field.scale, rate if stated == EUR else 1 / rate):
            raise InputError(
                f"{subject} is converted with currency.per_eur, so the scale of {field.scale:g} in "
                f"{field.place} would convert it twice. Take the rate out of the scale."
            )


def _is_like(scale: float, factor: float) -> bool:
    """With any VAT, or a conversion from MWh. A rate near 1, or a power of ten, may be anything."""
    if not scale or 0.5 < factor < 2 or math.isclose(math.log10(scale), round(math.log10(scale))):
        return False
    sizes = (scale, 1000 * scale) if scale < 0.1 else (scale,)
    return any(0.9 * factor < size < 1.3 * factor for size in sizes)
