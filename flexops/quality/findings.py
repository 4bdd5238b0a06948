"""A day's inputs put to the suites, and their verdicts as findings that name the place, cause and mend.

The suites check a long frame: a row for each field and period, and a column for each measure. A measure is
null where it does not apply, such as by day, and Great Expectations passes over nulls.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from flexops.core.fields import Role, Series
from flexops.core.time import Horizon
from flexops.quality.suites import Verdict, may_fail, run_suites
from flexops.site.currency import EUR, IN_CURRENCY
from flexops.site.daylight import night
from flexops.site.inputs import Inputs
from flexops.site.schema import Site, Use
from flexops.site.series import SMALLEST_PV_KW
from flexops.site.tariff import in_eur

Locate = Callable[[Use], tuple[str, int]]
"""The site file's name, and the line of a field in it."""


@dataclass(frozen=True)
class Finding:
    """A row of the `validation` table."""

    suite: str
    check: str
    outcome: str
    periods: int = 0
    member: str | None = None
    asset: str | None = None
    field: str | None = None
    series: str | None = None
    start: datetime | None = None
    value: float | None = None
    file: str | None = None
    line: int | None = None
    message: str | None = None

    @classmethod
    def about(cls, use: Use, suite: str, check: str, outcome: str, **details: Any) -> "Finding":
        member, asset = (owner.id if owner else None for owner in (use.member, use.asset))
        return cls(suite, check, outcome, member=member, asset=asset, field=use.field, **details)


def check_inputs(site: Site, horizon: Horizon, aligned: pl.DataFrame, locate: Locate) -> Iterator[Finding]:
    """One finding for each check that passes, and one for each field that fails a check."""
    if unsound := _unsound_rate(site, horizon, aligned):
        # No price can be judged without it.
        yield unsound
        return
    uses = checked_uses(site)
    stopped: set[int] = set()
    for verdict in run_suites(measures(site, horizon, uses, aligned)):
        if verdict.failing.is_empty():
            yield Finding(verdict.suite, verdict.check, "passed")
            continue
        firsts = verdict.failing.with_columns(periods=pl.len().over("use")).filter(
            pl.col("use").is_first_distinct()
        )
        for row in firsts.iter_rows(named=True):
            # One slip fails several checks; the first says it best.
            if row["use"] not in stopped:
                yield _finding(verdict, uses[row["use"]], row, horizon, locate)
            if verdict.stops:
                stopped.add(row["use"])


def _unsound_rate(site: Site, horizon: Horizon, aligned: pl.DataFrame) -> Finding | None:
    """Its limits depend on the currency, so no suite holds them."""
    if not (site.currency and isinstance(series := site.currency.per_eur, Series)):
        return None
    row, (low, high) = aligned.filter(series=series.series).row(0, named=True), site.currency.plausible
    rate = None if row["value"] is None else series.scale * row["value"] + series.add
    if rate is None:
        cause = f"no value, because {row['note']}"
    elif low <= rate <= high:
        return None
    else:
        cause = f"the rate is {site.currency.why_implausible(rate)}"
    use, when = site.series()[series.series], periods_named(horizon, 0, len(horizon))
    message = f"{place_named(row['file'], row['line'])}{use.place} (series {series.series}) {when}: {cause}."
    found = {name: row[name] for name in ("series", "start", "file", "line")}
    return Finding.about(use, "tariffs", "rate_is_sound", "error", **found, value=rate, message=message)


def refused_constants(site: Site, horizon: Horizon, no_inputs: pl.DataFrame) -> list[str]:
    """What a plan would say of the numbers and bands in the site file, where it would stop."""
    if site.currency:
        rough = site.currency.model_copy(update={"per_eur": site.currency.rough_rate})
        site = site.model_copy(update={"currency": rough})
    uses = [use for use in site.uses() if not isinstance(use.quantity, Series)]
    typed = measures(site, horizon, uses, no_inputs)
    verdicts = [one for one in run_suites(typed) if one.stops] if may_fail(typed) else []
    firsts = (
        (one, row) for one in verdicts for row in one.failing.head(1).with_columns(periods=1).to_dicts()
    )
    return [
        str(_finding(one, uses[row["use"]], row, horizon, lambda _: ("", 0)).message) for one, row in firsts
    ]


def place_named(file: str | None, line: int | None) -> str:
    """A message's opening. A series that no source gave has none."""
    return f"{file} line {line}: " if line else f"{file}: " if file else ""


def periods_named(horizon: Horizon, first: int, count: int) -> str:
    when = f"at {horizon.label(first)}"
    if count == len(horizon):
        return f"{when} and all day"
    return f"{when} and in {count - 1} more of the day's periods" if count > 1 else when


def _mend(note: str | None) -> str:
    """For a period without a value. A note that knows better has its own, after a semicolon."""
    if not note or "; " in note:
        return ""
    if note.startswith("a row is missing"):
        return " Add the rows, or check the day."
    return " Write a number there." if note == "the cell is empty" or "is not a number" in note else ""


def _finding(verdict: Verdict, use: Use, row: dict[str, Any], horizon: Horizon, locate: Locate) -> Finding:
    file, line = (row["file"], row["line"]) if row["series"] else locate(use)
    where = place_named(file, line)
    subject = f"{use.place} (series {row['series']})" if row["series"] else use.place
    when = periods_named(horizon, row["period"], row["periods"])
    row = row | {name: row[name] and row[name] * row["per_eur"] for name in ("value", "day_median")}
    message = f"{where}{subject} {when}: {verdict.says.format_map(row | {'mend': _mend(row['note'])})}"
    outcome = "error" if verdict.stops else "warning"
    found = {name: row[name] for name in ("periods", "series", "start", "value")}
    return Finding.about(
        use, verdict.suite, verdict.check, outcome, **found, file=file, line=line, message=message
    )


def checked_uses(site: Site) -> list[Use]:
    """The site's quantities, and the assets' ratings, which slip into watts just as easily."""
    ratings = (
        Use(kw, Role.RATING, field, member, asset)
        for member in site.members
        for asset in member.assets
        for field, kw in asset.ratings_kw().items()
    )
    return [*site.uses(), *ratings]


def measures(site: Site, horizon: Horizon, uses: list[Use], aligned: pl.DataFrame) -> pl.DataFrame:
    """Rows name their field by `use`, an index into `uses`. `aligned` is the `inputs` table.

    A price is in EUR. Times `per_eur`, it is in the `currency` in which its field is written.
    """
    inputs = as_inputs(aligned, horizon)
    currencies = [site.currency if use.role in IN_CURRENCY else None for use in uses]
    fields = pl.DataFrame(
        {
            "use": range(len(uses)),
            "role": [use.role.value for use in uses],
            "series": [use.quantity.series if isinstance(use.quantity, Series) else None for use in uses],
            "contracted_kw": [use.member.contracted_kw if use.member else None for use in uses],
            "peak_kw": [use.peak_kw for use in uses],
            "currency": [one.code if one else EUR for one in currencies],
            "per_eur": [float(inputs.per_eur(one)) for one in currencies],
        },
        schema={"use": int, "role": str, "series": str, "contracted_kw": float, "peak_kw": float}
        | {"currency": str, "per_eur": float},
    )
    periods = pl.DataFrame({"start": horizon.starts, "night": night(site.location, horizon)}).with_row_index(
        "period"
    )
    each = [inputs.values(in_eur(use.quantity, one)) for use, one in zip(uses, currencies, strict=True)]
    values = pl.Series("value", np.concatenate(each), nan_to_null=True)
    frame = (
        fields.join(periods, how="cross", maintain_order="left_right")
        .with_columns(values)
        .join(aligned.rename({"value": "raw"}), on=["series", "start"], how="left", maintain_order="left")
    )
    if any(use.is_dated for use in uses):
        frame = frame.filter(np.concatenate([horizon.share(*use.spell(horizon.zone)) > 0 for use in uses]))
    value = pl.col("value")
    of_day_peak = value / value.abs().max().over("use").clip(SMALLEST_PV_KW)
    # A constant is typed on purpose: it says nothing about day and night.
    is_night = pl.col("night") & (pl.col("series").is_not_null() | (value.n_unique().over("use") > 1))
    return frame.with_columns(
        times_contracted=value.abs() / pl.col("contracted_kw"),
        times_peak=value / pl.col("peak_kw"),
        share_of_day_peak=of_day_peak,
        night_value=pl.when(is_night).then(value),
        night_share_of_day_peak=pl.when(is_night).then(of_day_peak),
        day_median=value.abs().median().over("use"),
        # Before `scale` and `add`, so that a margin cannot hide prices that are not out yet.
        day_largest_raw=pl.col("raw").abs().max().over("use"),
    )


def as_inputs(aligned: pl.DataFrame, horizon: Horizon) -> Inputs:
    """The `inputs` table as arrays, with NaN in its gaps."""
    ordered = aligned.sort("series", "start")
    values = ordered["value"].to_numpy().reshape(-1, len(horizon))
    return Inputs(horizon, dict(zip(ordered["series"].unique(maintain_order=True), values, strict=True)))
