"""What the API returns: polars frames that are named, and laid out, as the stored tables."""

from dataclasses import dataclass, fields

import polars as pl


class _Frames:
    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(frame)}" for name, frame in vars(self).items())
        return f"{type(self).__name__} with rows of {sizes}"


@dataclass(frozen=True, repr=False, eq=False)
class Plan(_Frames):
    """One delivery day, as planned on the day before. A table that the site has no use for is empty."""

    inputs: pl.DataFrame
    validation: pl.DataFrame
    baseline: pl.DataFrame
    meters: pl.DataFrame
    schedules: pl.DataFrame
    shortfalls: pl.DataFrame
    services: pl.DataFrame
    scenarios: pl.DataFrame
    curves: pl.DataFrame
    step_profiles: pl.DataFrame
    step_schedules: pl.DataFrame
    offers: pl.DataFrame
    reserve_offers: pl.DataFrame
    solves: pl.DataFrame
    flags: pl.DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(_Frames):
    """Past days under each strategy. Every frame starts with the columns `strategy` and `day`."""

    backtest: pl.DataFrame
    results: pl.DataFrame
    bills: pl.DataFrame
    delivery: pl.DataFrame
    capacity: pl.DataFrame
    readings: pl.DataFrame
    dispatch: pl.DataFrame
    flags: pl.DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(_Frames):
    """Variants of a site, against the first."""

    comparison: pl.DataFrame
    """The stored table, with its `day`."""
    variants: pl.DataFrame
    """A row for each: its gain, its gain in a year with the range, its price, payback and present value."""


def tables_of(result: type[Plan | Backtest]) -> list[str]:
    return [field.name for field in fields(result)]
