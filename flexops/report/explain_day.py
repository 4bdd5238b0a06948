"""One member's settled day, read from the ledger into arrays by quarter-hour."""

from collections.abc import Callable, Iterator
from datetime import date
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from flexops.assets.asset import Asset
from flexops.control.active_plan import in_periods
from flexops.core.direction import SIGNS
from flexops.core.errors import InputError
from flexops.core.fields import suggestion
from flexops.core.time import Floats
from flexops.ledger.upgrade import open_ledger
from flexops.model.problem import Problem
from flexops.settlement.frames import Spans
from flexops.site.inputs import Inputs
from flexops.site.members import Member
from flexops.site.schema import Site
from flexops.site.timeline import during, stretches
from flexops.store.parquet import Store


class MemberDay:
    def __init__(self, store: Store, today: Site, day: date, member: str) -> None:
        store.require_tables()
        self.store, self.today, self.day, self.member = store, today, day, member
        self.record = open_ledger(store.root, today.name, today.timezone).day(day)
        self.quarters = self.record.quarters
        self._require_billed()
        self.bill = self.own("bills").row(0, named=True)
        self.result = self.record.rows("results").row(0, named=True)
        self.currency: str = self.result["currency"] or "EUR"
        self.per_eur: float = self.result["per_eur"] or 1.0

    def own(self, table: str) -> pl.DataFrame:
        return self.record.rows(table).filter(member=self.member)

    def by_quarter(self, rows: pl.DataFrame, column: str, lasting: int = 1) -> Floats:
        """NaN where there is no value. A row holds for `lasting` quarter-hours."""
        values = np.full(len(self.quarters), np.nan)
        for t, value in in_periods(rows.drop_nulls(column), self.quarters, column):
            values[t : t + lasting] = value
        return values

    @cached_property
    def spans(self) -> Spans:
        """The site files and the series that it was billed on."""
        record, problems = self.record, []
        assert record.closed
        series = record.journals.rows(record.closed, "series")
        values = {
            str(name): self.by_quarter(rows, "value")
            for (name,), rows in series.partition_by("series", as_dict=True).items()
        }
        versions = dict(record.versions)
        for since, until in pairwise([*versions, self.quarters.end]):
            site = record.site_of(versions[since], self.today)
            for start, end in stretches(site, since, until):
                problems.append(
                    Problem(during(site, start, end), Inputs(self.quarters, values).between(start, end))
                )
        return Spans(problems)

    def as_member(self) -> Iterator[tuple[Problem, Member, slice]]:
        """Each stretch in which it was one, with its quarter-hours."""
        for problem, _, periods in self.spans:
            yield from ((problem, one, periods) for one in problem.members if one.id == self.member)

    @cached_property
    def assets(self) -> dict[str, Asset]:
        """Those that take or give electricity."""
        return {one.id: one for _, member, _ in self.as_member() for one in member.assets if one.power_at(1)}

    def of_asset(self, id: str, value: Callable[[Asset, Member, Inputs], object]) -> Floats:
        """By the site file of each quarter-hour. NaN while the member had no such asset."""
        values = np.full(len(self.quarters), np.nan)
        for problem, member, periods in self.as_member():
            for asset in (asset for asset in member.assets if asset.id == id):
                values[periods] = value(asset, member, problem.inputs)
        return values

    @cached_property
    def actual(self) -> pl.DataFrame:
        return self.own("actual")

    @cached_property
    def power_kw(self) -> dict[str, Floats]:
        return {
            id: np.nan_to_num(self.by_quarter(self.actual.filter(asset=id), "actual_kw"))
            for id in self.assets
        }

    @cached_property
    def net_kw(self) -> Floats:
        return np.nan_to_num(self.by_quarter(self.own("readings"), "net_kw"))

    @cached_property
    def unexplained_kw(self) -> Floats:
        """What its meter read beyond its load and its devices as they are shown."""
        read = self.own("readings").filter(pl.col("origin") != "estimated")
        return np.nan_to_num(self.net_kw - self.by_quarter(read, "modelled_kw"))

    @cached_property
    def change_kw(self) -> Floats:
        """What selling changed at its meter."""
        return self.net_kw - np.nan_to_num(self.by_quarter(self.own("reference"), "net_kw"))

    def ordered_sign(self, column: str) -> Floats:
        """Of the change in consumption, by this column of `delivery`; 0 without an activation."""
        signed = pl.col(column) * pl.col("direction").replace_strict(dict(SIGNS), return_dtype=pl.Float64)
        rows = self.record.rows("delivery").group_by("start").agg(signed.sum().round(9))
        return np.asarray(np.sign(np.nan_to_num(self.by_quarter(rows, column))))

    def planned(self, id: str, column: str, *, before_orders: bool = False) -> Floats:
        """By the last plan for each quarter-hour, or by the last that knew of no activation in it."""
        record, baseline = self.record, self.own("schedules").filter(asset=id)
        lasting = record.site_as_planned(self.today).step_minutes // 15
        values = self.by_quarter(baseline, column, lasting)
        for entry in (*record.earlier_reschedules, *record.reschedules):
            rows = record.journals.rows(entry, "dispatch").filter(member=self.member, asset=id)
            counts = ~np.isnan(self.by_quarter(rows, "power_kw"))
            if before_orders:
                counts &= self.by_quarter(record.journals.rows(entry, "outlook"), "called_kw") == 0
            values = np.where(counts, self.by_quarter(rows, column), values)
        return values

    def _require_billed(self) -> None:
        record, name, out = self.record, self.today.name, self.store.root
        billed, listed = set(record.rows("trades")["member"]), [one.id for one in self.today.members]
        if self.member not in (*billed, *listed):
            raise InputError(
                f"{self.today.file}: {name} has no member {self.member}. "
                f"{suggestion(self.member, dict.fromkeys([*sorted(billed), *listed]))}"
            )
        if not (record.settled and record.closed):
            if record.was_run:
                raise InputError(
                    f"{out}: {self.day} of {name} is not settled yet. Ask again once its settlement has run."
                )
            raise InputError(
                f"{out} holds no run of {name} for {self.day}. Check --out, or backtest that day."
            )
        if self.member not in billed:
            raise InputError(
                f"{self.member} was no member of {name} on {self.day}. Choose a day on which it was."
            )
        if self.assets and "actual" not in record.closed.tables:
            raise InputError(
                f"{out}: {self.day} of {name} was settled before flexops kept what each device did. "
                "Settle it again."
            )
