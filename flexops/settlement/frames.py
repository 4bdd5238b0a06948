"""Tables by member and period as arrays, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from flexops.core.errors import FlexopsError
from flexops.core.time import Floats, Horizon


@dataclass(frozen=True)
class Meters:
    """The day at the meters, with a row for each member in the order of their ids."""

    net_kw: Floats
    """A column for each period."""
    own_cost_eur: Floats
    uncovered_kwh: Floats
    """These two are for the whole day."""

    @classmethod
    def of(cls, table: str, frame: pl.DataFrame, members: Sequence[str], horizon: Horizon) -> Self:
        due, frame = by_member(members, horizon, {}), frame.sort("member", "start")
        if not frame.select(due.columns).equals(due):
            missing = due.join(frame, due.columns, "anti", maintain_order="left")
            cause = "has rows that are repeated, or of no member or period of the day"
            if missing.height:
                start, member = missing.row(0)
                cause = f"has no row for {member} at {horizon.label(horizon.starts.index(start))}"
            raise FlexopsError(f"The {table} table {cause}. Read the day's meters again.")
        net, own, uncovered = (
            frame[name].fill_null(0).to_numpy().reshape(len(members), -1)
            for name in ("net_kw", "own_cost_eur", "uncovered_kwh")
        )
        return cls(net, own.sum(axis=1), uncovered.sum(axis=1))


def starts(horizon: Horizon) -> pl.Series:
    return pl.Series(horizon.starts, dtype=pl.Datetime("us", "UTC"))


def by_member(members: Sequence[str], horizon: Horizon, columns: Mapping[str, Floats]) -> pl.DataFrame:
    rows, periods = np.divmod(np.arange(len(members) * len(horizon)), len(horizon))
    keys = {"start": starts(horizon).gather(periods), "member": pl.Series(members).gather(rows)}
    return pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
