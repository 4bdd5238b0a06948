"""What a comparison found: each variant's gain in a year, and whether that pays for its assets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import polars as pl

from flexops.assets.asset import Asset
from flexops.core.errors import InputError
from flexops.core.text import listed
from flexops.report.page import counted
from flexops.report.yearly import DAYS_A_YEAR, lacking, yearly
from flexops.site.variants import Variant

DISCOUNT_RATE = 0.05


class Appraisal(NamedTuple):
    """One variant, against the first."""

    variant: str
    gain_eur: float
    """Over the days that were replayed."""
    yearly_gain_eur: float
    yearly_low_eur: float | None
    yearly_high_eur: float | None
    price_eur: float | None
    """None if an asset that it adds or changes has none."""
    payback_years: float | None
    present_value_eur: float | None
    """Of the gains, less the price."""


def require_a_rate(discount_rate: float) -> None:
    if not 0 <= discount_rate <= 0.5:
        raise InputError(
            f"The discount rate is {discount_rate:g}. Write it as a share, such as 0.05 for 5 %."
        )


@dataclass(frozen=True)
class Investment:
    variants: Sequence[Variant]
    rows: pl.DataFrame
    """Of the `comparison` table, with their `day`."""
    discount_rate: float = DISCOUNT_RATE

    @cached_property
    def days(self) -> list[date]:
        return sorted(set(self.rows["day"]))

    @cached_property
    def appraisals(self) -> list[Appraisal]:
        return [self._appraised(one) for one in self.variants]

    @property
    def best(self) -> Appraisal:
        """By present value if every variant has one, and else by gain."""
        has_values = all(one.present_value_eur is not None for one in self.appraisals)
        return max(
            self.appraisals, key=lambda one: (one.present_value_eur if has_values else one.gain_eur) or 0
        )

    def by_member(self, variant: str) -> dict[str, float]:
        """Each one's gain in a year."""
        own = self.rows.filter(variant=variant).partition_by("member", as_dict=True)
        return {str(member): self._a_year(rows)[0] for (member,), rows in sorted(own.items())}

    def warnings(self) -> Iterator[str]:
        if seasons := lacking(dict.fromkeys(self.days, 0.0)):
            which = "each season" if len(seasons) == 4 else " and from ".join(seasons)
            yield (
                f"The yearly figures take the whole year to be like {counted(len(self.days), 'day')}. Sound "
                f"ones, with a range, need two whole weeks from {which}. Try --weeks 12 across a year."
            )
        changed = [one for variant in self.variants for one in self._changes(variant)]
        if unpriced := {name for name, _, new in changed if new and None in (new.price_eur, new.life_years)}:
            yield f"For a present value, give price_eur and life_years of {listed(sorted(unpriced))}."
        sizes: dict[tuple[str, float], set[object]] = {}
        for name, asset in ((name, one) for name, *both in changed for one in both if one and one.price_eur):
            sizes.setdefault((name, asset.price_eur or 0), set()).add(
                (asset.usable_kwh, *asset.ratings_kw().values())
            )
        if alike := sorted({name for (name, _), own in sizes.items() if len(own) > 1}):
            yield f"Several sizes of {listed(alike)} have one price. Vary both, as in capacity_kwh+price_eur."

    def _a_year(self, rows: pl.DataFrame) -> tuple[float, float | None, float | None]:
        daily: Mapping[date, float] = dict.fromkeys(self.days, 0.0) | dict(
            rows.group_by("day").agg(pl.sum("gain_eur")).rows()
        )
        return year[:3] if (year := yearly(daily)) else (DAYS_A_YEAR * fmean(daily.values()), None, None)

    def _changes(self, variant: Variant) -> list[tuple[str, Asset | None, Asset | None]]:
        """Each asset that differs from the first variant's, as it was and as it is."""
        old, new = self.variants[0].site.assets, variant.site.assets
        each = ((f"{owner[0]}/{owner[1]}", old.get(owner), new.get(owner)) for owner in old | new)
        return [one for one in each if one[1] != one[2]]

    def _appraised(self, variant: Variant) -> Appraisal:
        rows = self.rows.filter(variant=variant.name)
        year = self._a_year(rows)
        signed = [
            (sign, one)
            for _, *both in self._changes(variant)
            for sign, one in zip((-1, 1), both, strict=True)
            if one
        ]
        priced = [(sign * one.price_eur, one.life_years) for sign, one in signed if one.price_eur is not None]
        price = sum(eur for eur, _ in priced) if len(priced) == len(signed) else None
        payback = price / year[0] if price and price > 0 < year[0] else None
        lasting, value = [(eur, years) for eur, years in priced if years], None
        if len(lasting) == len(signed) and (lasting or not rows["gain_eur"].abs().sum()):
            # Over the longest life. What wears out sooner is bought again, at its yearly cost.
            yearly_cost = sum(eur / self._annuity(years) for eur, years in lasting)
            value = (year[0] - yearly_cost) * self._annuity(max((years for _, years in lasting), default=0))
        return Appraisal(variant.name, float(rows["gain_eur"].sum()), *year, price, payback, value)

    def _annuity(self, years: float) -> float:
        """What 1 EUR at the end of each year is worth today."""
        rate = self.discount_rate
        return (1 - (1 + rate) ** -years) / rate if rate else years
