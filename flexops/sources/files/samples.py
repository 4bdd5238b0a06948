"""Readings that were each taken at an instant, as rows. No row shows what came after its own end.

In a log that is written on change, each value holds until the next (a zero-order hold). A counter's running
total gives the power between its readings, across resets and roll-overs.
"""

from datetime import datetime, tzinfo

import numpy as np
import polars as pl

from flexops.core.time import MIDNIGHT, Floats

UNEVEN = (
    "its rows come at uneven times and leave gaps; if each value holds until the next, "
    "set on_change: true on its source"
)
_START, _END = pl.col("start"), pl.col("end")

_LONGEST_HOURS = 25
"""Readings further apart say nothing about a day's shape."""
_JITTER_KWH = 0.1
_LEAP = 10
"""No rise is believed to be this many times the fastest of the day before it."""
_FULL_KWH = sorted(
    [10.0**digits for digits in range(3, 10)]
    + [2**bits * kwh for bits in (16, 24, 31, 32) for kwh in (1, 0.1, 0.01, 0.001)]
)
"""Where a register of so many digits or bits starts again."""


def is_uneven() -> pl.Expr:
    """Of one series' rows: many are followed by a gap, and the gaps are of many lengths."""
    gaps = (_START.sort().shift(-1) - _END.sort()).dt.total_seconds()
    gaps = gaps.filter(gaps > 0)
    return (gaps.len() > pl.len() / 5) & (gaps.n_unique() > 3)


def held(samples: pl.DataFrame) -> pl.DataFrame:
    """`samples` are readings at their `start`, by series and time.

    A row is cut wherever any series shows that the log was still being written. So a value that stays the
    same becomes known as time passes, but never sooner than a log that ended there would show it.
    """
    stamps = samples["start"]
    # A stamp on the hour is that of an hourly mean, which is all that Home Assistant keeps of older days.
    hours = stamps.filter(stamps == stamps.dt.truncate("1h")).dt.offset_by("1h")
    cuts = pl.concat([stamps.dt.truncate("15m").dt.offset_by("15m"), hours]).unique().to_frame("start")
    samples = samples.with_columns(sample=pl.int_range(pl.len()))
    cuts = samples.select("series").unique().join(cuts, how="cross")
    return (
        pl.concat([samples.select("series", "start", "sample"), cuts], how="diagonal")
        .unique(["series", "start"], keep="first", maintain_order=True)
        .sort("series", "start")
        .with_columns(pl.col("sample").forward_fill().over("series"), end=_START.shift(-1).over("series"))
        .drop_nulls("end")
        .join(samples.drop("series", "start", "end"), on="sample", maintain_order="left")
        .select(samples.drop("sample").columns)
    )


def differenced(samples: pl.DataFrame, zone: tzinfo, on_change: bool) -> pl.DataFrame:
    """`samples` are totals in kWh at their `start`, by series and time."""
    return pl.concat(_rows(own, zone, on_change) for own in samples.partition_by("series"))


def _rows(samples: pl.DataFrame, zone: tzinfo, on_change: bool) -> pl.DataFrame:
    # The counter goes on while it is not read.
    is_read = pl.col("value").is_not_null()
    misread = pl.when(~is_read & ~pl.col("fault").str.contains("^'(?:unavailable|unknown)'")).then("fault")
    passed_over = pl.format("{}, so that reading of the counter is passed over", misread.shift())
    read = samples.with_columns(fault=pl.coalesce("fault", passed_over)).filter(is_read)
    if read.height < 2:
        alone = pl.when(is_read).then(pl.lit("a counter needs two readings; add the next"))
        return samples.with_columns(value=pl.lit(None, pl.Float64), fault=pl.coalesce("fault", alone))
    counter = _Counter(read["start"].dt.epoch("s").to_numpy() / 3600, read["value"].to_numpy(), on_change)
    for diff in np.flatnonzero(counter.kwh < 0):
        counter.explain_fall(int(diff), zone)
    if not on_change:
        for diff in np.flatnonzero(counter.lengths > _LONGEST_HOURS):
            counter.refuse(int(diff), "the counter's readings are over a day apart; add those between them")
    faults = pl.Series([None] * len(counter.kwh), dtype=pl.String)
    if counter.faults:
        faults.scatter(sorted(counter.faults), [fault for _, fault in sorted(counter.faults.items())])
    return read.tail(-1).with_columns(
        start=read["start"].head(-1),
        end="start",
        # Rounded, so that a steady load does not seem to vary with the size of the total.
        value=pl.Series((counter.kwh / counter.lengths).round(6), nan_to_null=True),
        fault=pl.coalesce(faults, "fault"),
    )


class _Counter:
    """Difference `i` leads from reading `i` to the next."""

    def __init__(self, hours: Floats, totals: Floats, on_change: bool) -> None:
        self._hours, self._totals, self._on_change = hours, totals, on_change
        self.lengths, self.kwh = np.diff(hours), np.diff(totals)
        self.faults: dict[int, str] = {}

    def refuse(self, diff: int, fault: str) -> None:
        self.kwh[diff], self.faults[diff] = np.nan, fault

    def explain_fall(self, diff: int, zone: tzinfo) -> None:
        if not self.kwh[diff] < 0:
            return
        before, after = self._totals[diff : diff + 2]
        most = self._most_kwh(diff)
        full = next((size for size in _FULL_KWH if size > before), np.inf)
        if before - after <= min(_JITTER_KWH, before / 100):
            self._hold(diff)
        elif (
            diff and after >= self._totals[diff - 1] and self.kwh[diff - 1] > _LEAP * self._most_kwh(diff - 1)
        ):
            self.refuse(diff, f"the counter leapt to {before:.10g} kWh and fell back; check the sensor")
        elif full - before <= before / 100 and after >= 0 and full - before + after <= most:
            self.kwh[diff] = full - before + after
        elif 0 <= after <= min(before / 2, most):
            self.kwh[diff] = after + self._before_reset(diff, zone)
            self._undo_dropout(diff)
        else:
            fell = f"the counter falls from {before:.10g} to {after:.10g} kWh"
            self.refuse(diff, f"{fell}, which is no reset or roll-over; give import and export a series each")
            self._undo_dropout(diff)

    def _most_kwh(self, diff: int, length: float | None = None) -> float:
        recent = slice(int(np.searchsorted(self._hours, self._hours[diff] - 24)), diff)
        fastest = np.fmax.reduce(self.kwh[recent] / self.lengths[recent], initial=0)
        return float(_LEAP * fastest * (length or self.lengths[diff])) or np.inf

    def _hold(self, diff: int) -> None:
        """A total that slips back by a rounding counts again only from where it had been."""
        reached = self._totals[diff]
        for i in range(diff, len(self.kwh)):
            if (rise := self._totals[i + 1] - reached) < -_JITTER_KWH:
                return
            self.kwh[i] = max(rise, 0)
            if rise >= 0:
                return

    def _before_reset(self, diff: int, zone: tzinfo) -> float:
        """What was counted after the last reading and wiped, at the power just before it."""
        if self._on_change or not diff or not self.kwh[diff - 1] > 0:
            return 0
        start, end = self._hours[diff : diff + 2]
        day = datetime.fromtimestamp(round(end * 3600), zone).date()
        midnight = datetime.combine(day, MIDNIGHT, zone).timestamp() / 3600
        reset = midnight if start <= midnight < end else end if self._totals[diff + 1] == 0 else start
        return float(self.kwh[diff - 1] / self.lengths[diff - 1] * min(reset - start, self.lengths[diff - 1]))

    def _undo_dropout(self, diff: int) -> None:
        """A sensor that restarts may show a low number for a while, and then its old total again."""
        before, low = self._totals[diff : diff + 2]
        back = diff + 1
        while back < len(self.kwh) and self._totals[back + 1] == low:
            back += 1
        if back == len(self.kwh) or self._totals[back + 1] < before:
            return
        if self.kwh[back] <= self._most_kwh(diff, self.lengths[back]) < np.inf:
            return
        if back == diff + 1 and not np.isnan(self.kwh[diff]):
            self.kwh[back] = max(self._totals[back + 1] - before - self.kwh[diff], 0)
        else:
            self.refuse(back, f"the counter showed {low:.10g} kWh until then; check the sensor")
