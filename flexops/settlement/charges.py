"""What a day bears of the monthly fee and the peak charge, and the parts that its prices add up from."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from flexops.core.time import DAY, Floats
from flexops.model.trades import Trades
from flexops.settlement.frames import Spans
from flexops.site.peaks import Peaks, PeaksSoFar, days_in_month
from flexops.site.tariff import Peak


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


def charges(spans: Spans, net_kw: Floats, before: Peaks, real: Peaks) -> Charges:
    """A day bears its share of the fee and the floor, and all that the peak has risen since the last bill.

    The peak to expect comes from `real`, so that the site and its reference expect the same.
    """
    day = spans.horizon.local[0].date()
    (fixed, peak_eur, prepaid), peaks = np.zeros((3, len(spans.ids))), dict[str, PeaksSoFar]()
    for one, rows, periods in spans:
        of_month = len(one.horizon) / len(spans.horizon) / days_in_month(day)
        per_eur = one.inputs.per_eur(one.site.currency)
        last_expected_on = day if periods.start else max(day - DAY, day.replace(day=1))
        for i, member in zip(rows, one.members, strict=True):
            tariff = one.site.tariff_of(member)
            fixed[i] += (tariff.monthly_fee or 0) / per_eur * of_month * member.share_of(one.periods).mean()
            if peak := tariff.peak:
                eur_per_kw = peak.price_per_kw / per_eur
                earlier = peaks.get(member.id) or before.get(member.id, PeaksSoFar())
                peaks[member.id] = earlier.after(peak, one.inputs, net_kw[i, periods])
                then = {one: kw for one, kw in earlier.in_month(day).items() if one not in earlier.unbilled}
                now = peaks[member.id].in_month(day)
                added_kw = peak.billed_kw(now.values()) - peak.billed_kw(then.values())
                peak_eur[i] += eur_per_kw * added_kw + peak.floor_price / per_eur * of_month
                expected = partial(real.get(member.id, PeaksSoFar()).stand_ins, peak)
                earlier_kw = _still_expected_kw(peak, then, expected(last_expected_on))
                prepaid[i] += eur_per_kw * (earlier_kw - _still_expected_kw(peak, now, expected(day)))
    return Charges(fixed, peak_eur, prepaid, peaks)


def _still_expected_kw(peak: Peak, daily_kw: Mapping[date, float], stand_ins_kw: list[float]) -> float:
    return peak.billed_kw([*daily_kw.values(), *stand_ins_kw]) - peak.billed_kw(daily_kw.values())


def parts_frame(spans: Spans, trades: Trades) -> pl.DataFrame:
    """The `bill_parts` table."""
    found: list[dict[str, Any]] = []
    for one, rows, periods in spans:
        parts = cache(one.inputs.parts)
        for i, member in zip(rows, one.members, strict=True):
            tariff = one.site.tariff_of(member)
            for side, given, kw in (
                ("buy", tariff.buy, trades.buy_kw),
                ("sell", tariff.sell, trades.sell_kw),
            ):
                for place, (part, eur_per_kwh) in enumerate(parts(given).items()):
                    labels = {"member": member.id, "side": side, "place": place, "part": part}
                    eur = float(eur_per_kwh @ kw[i, periods]) * one.horizon.hours
                    found.append(labels | {"eur": eur, "start": one.horizon.start})
    return pl.DataFrame(found)
