"""A day's members and periods as arrays, under site files that may change within it."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.errors import FlexopsError
from flexops.core.frames import starts
from flexops.core.time import Floats, Horizon
from flexops.model.problem import Problem
from flexops.model.trades import Prices, netting_windows, share_of
from flexops.site.inputs import Inputs
from flexops.site.schema import Site
from flexops.site.tariff import AnyPrice, Rates


@dataclass(frozen=True)
class Spans:
    """The day under each version of the site file, in order. Arrays have a row for each member of any."""

    problems: Sequence[Problem]
    creditors: Collection[str] = ()
    """Those to whom the pool owes something. They have a row even if they have left."""

    def __iter__(self) -> Iterator[tuple[Problem, list[int], slice]]:
        """Each, with the rows of its members and the columns of its periods."""
        rows, first = {member: i for i, member in enumerate(self.ids)}, 0
        for one in self.problems:
            yield (
                one,
                [rows[member.id] for member in one.members],
                slice(first, first := first + len(one.horizon)),
            )

    @cached_property
    def horizon(self) -> Horizon:
        return replace(self.problems[0].horizon, end=self.problems[-1].horizon.end)

    @cached_property
    def ids(self) -> list[str]:
        return sorted(
            {member.id for one in self.problems for member in one.site.members}.union(self.creditors)
        )

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        return self.by_tariff(lambda _: 1.0) > 0

    def by_period(self, value: Callable[[Site, Inputs], Floats | float]) -> Floats:
        return np.concatenate(
            [np.zeros(len(one.horizon)) + value(one.site, one.inputs) for one in self.problems]
        )

    def by_tariff(self, price: Callable[[Rates], AnyPrice | None]) -> Floats:
        """0 where a member is none."""
        prices = np.zeros((len(self.ids), len(self.horizon)))
        for one, rows, periods in self:
            values = cache(one.inputs.values)
            prices[rows, periods] = [values(price(one.site.tariff_of(member)) or 0) for member in one.members]
        return prices

    @cached_property
    def prices(self) -> Prices:
        buy, sell = self.by_tariff(lambda tariff: tariff.buy), self.by_tariff(lambda tariff: tariff.sell)
        each = [
            vars(Prices.of(buy[:, own], sell[:, own], one.pool, self.ids)).values() for one, _, own in self
        ]
        return Prices(*(np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True)))

    def netted(self, net_kw: Floats) -> Floats:
        """Each meter's mean over its netting time, as far as it was a member then."""
        minutes, netted = self.by_tariff(lambda tariff: tariff.netting_minutes), net_kw.copy()
        for length in np.unique(minutes).astype(int).tolist():
            if (windows := netting_windows(self.horizon.periods, length)) is not None:
                together, counted = np.equal.outer(windows, windows).astype(float), minutes == length
                netted[counted] = share_of((net_kw * counted) @ together, counted @ together)[counted]
        return netted

    def frame(self, columns: Mapping[str, Floats]) -> pl.DataFrame:
        """A row for each member and each period in which it is one."""
        rows, periods = np.nonzero(self.present)
        keys = {"start": starts(self.horizon).gather(periods), "member": pl.Series(self.ids).gather(rows)}
        return pl.DataFrame(keys | {name: values[self.present] for name, values in columns.items()})


@dataclass(frozen=True)
class Meters:
    """The day at the meters."""

    net_kw: Floats
    """A column for each period."""
    own_cost_eur: Floats
    uncovered_kwh: Floats
    """These two are for the whole day."""

    @classmethod
    def of(cls, table: str, frame: pl.DataFrame, spans: Spans) -> Self:
        due, frame, horizon = spans.frame({}), frame.sort("member", "start"), spans.horizon
        if not frame.select(due.columns).equals(due):
            missing = due.join(frame, due.columns, "anti", maintain_order="left")
            cause = "has rows that are repeated, or of no member or period of the day"
            if missing.height:
                start, member = missing.row(0)
                cause = f"has no row for {member} at {horizon.label(horizon.starts.index(start))}"
            raise FlexopsError(f"The {table} table {cause}. Read the day's meters again.")
        net, own, uncovered = arrays = np.zeros((3, *spans.present.shape))
        for array, name in zip(arrays, ("net_kw", "own_cost_eur", "uncovered_kwh"), strict=True):
            array[spans.present] = frame[name].fill_null(0).to_numpy()
        return cls(net, own.sum(axis=1), uncovered.sum(axis=1))
