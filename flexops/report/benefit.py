"""What a backtest found: the worth of scheduling and of selling. The terminal and the page both show this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from statistics import fmean, median
from typing import Any

import polars as pl

from flexops.core.time import unbroken
from flexops.report.income import shown_income
from flexops.report.yearly import Yearly, lacking, yearly
from flexops.settlement.rounding import apportioned, cents
from flexops.site.schema import Site
from flexops.site.strategy import FIRM, HINDSIGHT, NO_CURVE_PRICE, NONE, UNMANAGED, lacks_curve_price
from flexops.store.parquet import Store

_SHARES = {
    "delivered": ("delivered_kwh", "called_kwh"),
    "withheld": ("withheld_kwh", "awarded_kwh"),
    "on_target": ("on_target_quarters", "activated_quarters"),
}
_SELLING = (
    ("Reserve capacity", "capacity_eur", 1),
    ("Reserve activations", "reserve_eur", 1),
    ("Curves", "curves_eur", 1),
    ("Wear, fuel and discomfort", "extra_own_cost_eur", -1),
    ("Fines", "penalty_eur", -1),
    ("Imbalance", "imbalance_eur", -1),
    ("Energy bought and sold", "extra_energy_eur", -1),
    ("The aggregator's part", "aggregator_eur", -1),
    ("Energy and heat left in store", "stored_eur", 1),
)
_ADDED_UP = ("net_cost_eur", "stored_eur", "gain_eur", "income_eur", "called_kwh", "delivered_kwh")


def _with_rounding(rows: pl.DataFrame, group: pl.Expr) -> pl.DataFrame:
    """What a gain, which is a sum of whole cents, has beyond its parts. Empty without `none`."""
    reference = pl.col("net_cost_eur").filter(strategy=NONE).first().over(group)
    rest = pl.col("gain_eur") - (reference - pl.col("net_cost_eur") + pl.col("stored_eur"))
    return rows.with_columns(rounding_eur=rest.round(2))


@dataclass(frozen=True)
class Benefit:
    site: Site
    rows: pl.DataFrame
    """Of the `backtest` table, with their `day`."""
    cause: str = ""
    """Why its first provisional day is so."""

    @classmethod
    def stored(
        cls, store: Store, site: Site, days: Sequence[date], strategies: Sequence[str], cause: str = ""
    ) -> "Benefit":
        # Where nothing is sold, the two are the same.
        names = [
            name for name in dict.fromkeys(strategies) if name != FIRM or site.sells or NONE not in strategies
        ]
        parts = (
            store.read("backtest", site.name, d, name).with_columns(day=d) for d in days for name in names
        )
        return cls(site, pl.concat(parts), cause)

    @cached_property
    def days(self) -> list[date]:
        return self.rows["day"].unique(maintain_order=True).to_list()

    @cached_property
    def is_sampled(self) -> bool:
        return len(unbroken(self.days)) > 1

    @cached_property
    def totals(self) -> pl.DataFrame:
        """A row for each strategy. Its shares are in per cent."""
        sums = pl.selectors.numeric().exclude("stored_kwh").sum()
        return (
            self.rows.group_by("strategy", maintain_order=True)
            .agg(sums, pl.last("stored_kwh"))
            .with_columns(
                pl.when(pl.col(whole) > 0).then(100 * pl.col(part) / pl.col(whole)).alias(name)
                for name, (part, whole) in _SHARES.items()
            )
        )

    @cached_property
    def shown_totals(self) -> pl.DataFrame:
        """With its money in whole cents that add up."""
        rows = [
            row | {name: cents(row[name] or 0) / 100 for name in _ADDED_UP} | shown_income(row)
            for row in self.totals.to_dicts()
        ]
        return _with_rounding(pl.DataFrame(rows, self.totals.schema), pl.lit(0))

    @cached_property
    def shown_days(self) -> pl.DataFrame:
        """The rows, rounded so that each strategy's add up to its totals."""
        frames = []
        for total in self.shown_totals.to_dicts():
            own = self.rows.with_row_index().filter(strategy=total["strategy"])
            shown = {name: apportioned(own[name].fill_null(0), cents(total[name])) for name in _ADDED_UP}
            frames.append(own.with_columns(pl.Series(name, one) / 100 for name, one in shown.items()))
        return _with_rounding(pl.concat(frames).sort("index").drop("index"), pl.col("day"))

    @cached_property
    def selling(self) -> dict[str, Any] | None:
        """The totals of the strategy that sold best. Nobody can follow hindsight, so it counts only alone."""
        sellers = self.shown_totals.filter(~pl.col("strategy").is_in([NONE, UNMANAGED])).to_dicts()
        ranked = sorted(sellers, key=lambda row: (row["strategy"] == HINDSIGHT, -row["gain_eur"]))
        return ranked[0] if ranked and self.site.sells else None

    @cached_property
    def scheduling_by_day(self) -> dict[date, float]:
        return dict(self.rows.drop_nulls("scheduling_eur").select("day", "scheduling_eur").rows())

    @cached_property
    def selling_by_day(self) -> dict[date, float]:
        own = self.rows.filter(strategy=self.selling["strategy"]) if self.selling else self.rows.clear()
        return dict(own.select("day", "gain_eur").rows())

    @property
    def total_by_day(self) -> dict[date, float]:
        parts = self.scheduling_by_day, self.selling_by_day
        return {day: sum(part.get(day, 0) for part in parts) for day in self.days}

    def selling_parts(self) -> list[tuple[str, float]]:
        """In whole cents that add up to the gain. The energy takes the rounding."""
        if not (sold := self.selling):
            return []
        parts = {column: cents(sign * sold[column]) for _, column, sign in _SELLING}
        parts["extra_energy_eur"] += cents(sold["gain_eur"]) - sum(parts.values())
        return [(name, parts[column] / 100) for name, column, _ in _SELLING if parts[column]]

    @property
    def warnings(self) -> list[str]:
        guessed = self.rows.filter("provisional")["day"].unique(maintain_order=True)
        warnings = [NO_CURVE_PRICE] * bool(self.selling and lacks_curve_price(self.site))
        for strategy, kwh in self.totals.filter(pl.col("uncovered_kwh") >= 0.005)[
            "strategy", "uncovered_kwh"
        ].rows():
            warnings.insert(
                0, f"Under {strategy}, cars ran empty: {kwh:,.2f} kWh of driving was not covered."
            )
        if len(guessed):
            share = f"{len(guessed)} of the {len(self.days)} days, from {guessed[0]}"
            warnings.append(
                f"On {share}, the bills rest on estimates, and are provisional. {self.cause}".strip()
            )
        return warnings

    @staticmethod
    def spread(daily: Mapping[date, float]) -> str:
        """One rare price can make a week, so the mean alone misleads."""
        best = max(daily, key=daily.__getitem__)
        return (
            f"{fmean(daily.values()):z,.2f} EUR a day, with a median of {median(daily.values()):z,.2f}. "
            f"The best day had {daily[best]:z,.2f}, on {best.day} {best:%b}, "
            f"and the worst {min(daily.values()):z,.2f}."
        )

    @property
    def a_year(self) -> Yearly | None:
        return yearly(self.total_by_day)

    @property
    def year_covers(self) -> str:
        return "selling" if not self.scheduling_by_day else "together" if self.selling else "scheduling"

    @property
    def why_no_year(self) -> str:
        seasons = lacking(self.total_by_day)
        which = "each season" if len(seasons) == 4 else " and from ".join(seasons)
        return f"That needs two whole weeks from {which}. Try --weeks 12 across a year."
