"""What a day bears of the monthly fee and the peak charge, and the parts that its prices add up from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from flexops.core.time import DAY, Floats
from flexops.settlement.pool import Trades
from flexops.site.inputs import Inputs
from flexops.site.members import Member
from flexops.site.peaks import Peaks, PeaksSoFar, days_in_month
from flexops.site.schema import Site
from flexops.site.tariff import Peak, Sum


@dataclass(frozen=True)
class Charges:
    """For each member."""

    fixed_eur: Floats
    peak_eur: Floats
    prepaid_eur: Floats
    """How much less of an expected peak is still to be paid for than the day before."""
    peaks: Peaks
    """With this day's."""

    @property
    def eur(self) -> Floats:
        return self.fixed_eur + self.peak_eur


def charges(
    site: Site, members: Sequence[Member], inputs: Inputs, net_kw: Floats, before: Peaks, real: Peaks
) -> Charges:
    """A day bears its share of the fee and the floor, and all that it adds to the peak beyond that.

    The peak to expect comes from `real`, so that the site and its reference expect the same.
    """
    day = inputs.horizon.local[0].date()
    (fixed, peak_eur, prepaid), peaks = np.zeros((3, len(members))), {}
    for i, member in enumerate(members):
        tariff = site.tariff_of(member)
        fixed[i] = (tariff.monthly_fee or 0) / days_in_month(day)
        if peak := tariff.peak:
            then = before.get(member.id, PeaksSoFar())
            peaks[member.id] = now = then.after(peak, inputs, net_kw[i])
            added_kw = peak.billed_kw(now.in_month(day).values()) - peak.billed_kw(
                then.in_month(day).values()
            )
            peak_eur[i] = peak.price_per_kw * (added_kw + peak.floor_kw / days_in_month(day))
            expected = partial(real.get(member.id, PeaksSoFar()).stand_ins, peak)
            earlier_kw = _still_expected_kw(
                peak, then.in_month(day), expected(max(day - DAY, day.replace(day=1)))
            )
            prepaid[i] = peak.price_per_kw * (
                earlier_kw - _still_expected_kw(peak, now.in_month(day), expected(day))
            )
    return Charges(fixed, peak_eur, prepaid, peaks)


def _still_expected_kw(peak: Peak, daily_kw: Mapping[date, float], stand_ins_kw: list[float]) -> float:
    return peak.billed_kw([*daily_kw.values(), *stand_ins_kw]) - peak.billed_kw(daily_kw.values())


def parts_frame(site: Site, members: Sequence[Member], inputs: Inputs, trades: Trades) -> pl.DataFrame:
    """The `bill_parts` table."""
    parts = cache(inputs.parts)

    def rows() -> Iterator[dict[str, Any]]:
        for i, member in enumerate(members):
            tariff = site.tariff_of(member)
            for side, price, kw in (
                ("buy", tariff.buy, trades.buy_kw),
                ("sell", tariff.sell, trades.sell_kw),
            ):
                for place, (part, eur_per_kwh) in enumerate(
                    parts(price).items() if isinstance(price, Sum) else ()
                ):
                    eur = float(eur_per_kwh @ kw[i]) * inputs.horizon.hours
                    yield {"member": member.id, "side": side, "place": place, "part": part, "eur": eur}

    return pl.DataFrame(list(rows()))
