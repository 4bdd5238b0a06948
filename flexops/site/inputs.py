"""The numbers behind a site's quantities, period by period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexops.core.fields import EVERY_DAY, Bands, Series
from flexops.core.time import Floats, Horizon, Periods
from flexops.site.currency import Currency
from flexops.site.members import Member
from flexops.site.tariff import AnyPrice, InCurrency, Piecewise, Sum, parts_of


@dataclass(frozen=True)
class Inputs:
    """Every series that a site uses, with one value for each period of the horizon. Prices are in EUR."""

    horizon: Horizon
    series: Mapping[str, Floats]
    edges: tuple[int, ...] | None = None
    """If it is aggregated: where in the horizon each longer period starts, and then the horizon's length."""

    def aggregated(self, edges: Sequence[int]) -> "Inputs":
        """With `periods` between these edges, over which `values` are means. `horizon` and `series` stay."""
        if edges[0] != 0 or edges[-1] != len(self.horizon) or (np.diff(edges) <= 0).any():
            raise ValueError(f"edges must rise from 0 to {len(self.horizon)}, but are {list(edges)}")
        return replace(self, edges=tuple(map(int, edges)))

    @cached_property
    def periods(self) -> Periods:
        plain = self.horizon.periods
        return plain if self.edges is None else Periods(tuple(plain.edges[t] for t in self.edges), plain.zone)

    def means(self, values: NDArray[Any]) -> Floats:
        """From a value for each period of the horizon to one for each of `periods`."""
        if self.edges is None:
            return np.asarray(values, float)
        return np.asarray(np.add.reduceat(values.astype(float), self.edges[:-1]) / np.diff(self.edges))

    def spread(self, values: Floats) -> Floats:
        """From a value for each of `periods` to one for each period of the horizon."""
        return values if self.edges is None else values.repeat(np.diff(self.edges))

    def between(self, start: datetime, end: datetime) -> "Inputs":
        inside = self.horizon.share(start, end) > 0
        part = replace(self.horizon, start=max(start, self.horizon.start), end=min(end, self.horizon.end))
        return Inputs(part, {name: values[inside] for name, values in self.series.items()})

    def parts(self, price: AnyPrice | None) -> dict[str, Floats]:
        """A sum's, by name, in their order, and then the VAT. A dated price counts as it is at the start."""
        if self.edges is not None:
            return {name: self.means(own) for name, own in replace(self, edges=None).parts(price).items()}
        if isinstance(price, InCurrency):
            written, rate = self._as_written(price)
            return {name: own / rate for name, own in written.parts(price.price).items()}
        if isinstance(price, Piecewise):
            holding = [
                one for dated, one in price.pieces if dated.holds(self.horizon.start, self.horizon.zone)
            ]
            return self.parts(holding[-1]) if holding else {}
        if not isinstance(price, Sum):
            return {}
        parts: dict[str, Floats] = {}
        taxed = np.zeros(len(self.periods))
        for name, part in price.parts:
            values = self.values(part)
            parts[name] = parts.get(name, 0) + values
            taxed += values if price.vat_on_negative else values.clip(0)
        if price.vat:
            parts["VAT"] = parts.get("VAT", 0) + price.vat * taxed
        return parts

    def per_eur(self, currency: Currency | None) -> float:
        """The rate of the first day, for what is billed by the month."""
        return float(replace(self, edges=None).values(currency.per_eur)[0]) if currency else 1

    def _as_written(self, price: InCurrency) -> tuple["Inputs", Floats]:
        """With the price's series in its currency, and the rate. Neither is aggregated."""
        rate = replace(self, edges=None).values(price.per_eur)
        names = (part.series for part in parts_of(price) if isinstance(part, Series))
        return Inputs(self.horizon, {name: self.series[name] * rate for name in names}), rate

    def load_kw(self, member: Member) -> Floats:
        return self.values(member.load_kw) * member.share_of(self.periods)

    def heat_demand_kw(self, member: Member) -> Floats:
        return self.values(member.heat_demand_kw) * member.share_of(self.periods)

    def values(self, quantity: AnyPrice) -> Floats:
        if isinstance(quantity, InCurrency):
            written, rate = self._as_written(quantity)
            return self.means(written.values(quantity.price) / rate)
        if isinstance(quantity, Piecewise):
            values = self.values(quantity.pieces[0][1])
            for dated, price in quantity.pieces[1:]:
                share = dated.share_of(self.periods)
                values = (1 - share) * values + share * self.values(price)
            return values
        if isinstance(quantity, Sum):
            return np.asarray(np.sum(list(self.parts(quantity).values()), axis=0))
        if isinstance(quantity, Series):
            return self.means(quantity.scale * self.series[quantity.series] + quantity.add)
        if isinstance(quantity, Bands):
            return self.means(self._banded(quantity))
        return np.full(len(self.periods), float(quantity))

    def _banded(self, quantity: Bands) -> Floats:
        # Minute by minute, so that two bands may meet inside a period.
        horizon = self.horizon
        minutes = Horizon(horizon.start, horizon.end, 1, horizon.zone)
        values = np.full(len(minutes), quantity.otherwise)
        for band in quantity.bands:
            for start, end in horizon.periods.spells(band.start, band.end, EVERY_DAY):
                if band.starts_on(start.astimezone(horizon.zone).date(), quantity.holidays):
                    values[minutes.share(start, end) > 0.5] = band.value
        return np.asarray(values.reshape(len(horizon), -1).mean(axis=1).round(12))
