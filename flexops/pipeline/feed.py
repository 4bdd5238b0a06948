"""What is known of a site's series at one time, what is forecast of the rest, and how wrong that has been."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from functools import cached_property, lru_cache
from itertools import compress
from pathlib import Path
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from cachetools import LRUCache
from numpy.typing import NDArray

from flexops.core.errors import InputError
from flexops.core.fields import Bands, Quantity, Role, Series
from flexops.core.frames import starts
from flexops.core.numbers import without_noise
from flexops.core.time import DAY, QUARTERS_A_DAY, Floats, Horizon
from flexops.forecast.exchange import LONGEST_CLOSURE, ExchangeRates, in_eur, with_daily_rates
from flexops.forecast.history import History
from flexops.forecast.known import Unusable, why_unknown, why_unusable
from flexops.forecast.repair import is_fresh
from flexops.forecast.seasonal import OLDEST_DAYS, anchor_of, forecast, known_values, past_errors, rows_of
from flexops.forecast.sums import with_sums
from flexops.forecast.totals import without_totals
from flexops.quality.suites import series_traits
from flexops.site.inputs import Inputs
from flexops.site.schema import Site
from flexops.site.series import SeriesTraits, first_use, recorded_series
from flexops.sources.device_readings import OwnReadings
from flexops.sources.readings import exports_first, read_sources
from flexops.sources.services.client import token_of
from flexops.sources.services.fetch import WebSourceReader
from flexops.sources.services.web_source import WebSource
from flexops.sources.source import Source, Span

ARCHIVE, CACHE = "archive", "_cache"
_WEEK = timedelta(weeks=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SHOWN = 5
NamedBy = Callable[[str], str]
"""Says which field names a series."""
Problems = Mapping[WebSource, str]
_histories: LRUCache[Hashable, History] = LRUCache(6)


@dataclass(frozen=True)
class Forecast:
    inputs: Inputs
    """Every period of every series has a value."""
    unknown: Mapping[str, NDArray[np.bool_]]
    """For each series, the periods that no source gave in time."""

    def frame(self, within: Horizon | None = None) -> pl.DataFrame:
        """As the ledger keeps it."""
        horizon, series = self.inputs.horizon, self.inputs.series
        if not series:
            return pl.DataFrame()
        if within and within != horizon:
            return self.frame().filter(pl.col("start").is_between(within.start, within.end, "left"))
        rows, periods = np.divmod(np.arange(len(series) * len(horizon)), len(horizon))
        return pl.DataFrame(
            {
                "series": pl.Series(list(series))[rows],
                "start": starts(horizon)[periods],
                "value": np.concatenate(list(series.values())),
                "known": ~np.concatenate([self.unknown[name] for name in series]),
            }
        )

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, horizon: Horizon, names: Collection[str]) -> Self | None:
        """None unless it has all of these series, for the whole horizon."""
        rows = frame.filter(
            pl.col("start").is_between(horizon.start, horizon.end, "left"),
            pl.col("series").is_in(list(names)),
        )
        if len(rows) < len(names) * len(horizon):
            return None
        found = rows["series"].gather_every(len(horizon)).to_list()
        values, known = (rows[name].to_numpy().reshape(-1, len(horizon)) for name in ("value", "known"))
        return cls(
            Inputs(horizon, dict(zip(found, values, strict=True))), dict(zip(found, ~known, strict=True))
        )


@dataclass(frozen=True)
class Feed:
    """A site's sources, as one run reads them."""

    site: Site
    day: date
    web: WebSourceReader
    as_of: datetime | None
    """Values known by this time are read, and the rest are forecast. If None, all on record are read."""
    record: Path
    """The folder that holds the controller's readings."""

    @classmethod
    def of(cls, site: Site, day: date, at: datetime, state: Path, *, live: bool = False) -> Self:
        """Web sources' replies are archived under `state`. A `live` feed asks them anew."""
        return cls(site, day, WebSourceReader(state / ARCHIVE, site.zone, at, live), at, state)

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """The site's and, where it has a link, its own readings."""
        if not (gives := tuple(recorded_series(self.site))):
            return self.site.sources
        return *self.site.sources, OwnReadings(state=self.record.absolute(), site=self.site.name, gives=gives)

    @property
    def at(self) -> datetime:
        """The time that the run is for."""
        return self.web.at

    @property
    def is_hindsight(self) -> bool:
        return self.as_of is None

    @property
    def has_sensors(self) -> bool:
        is_measured = self.site.meters() or any(source.known == "after" for source in self.sources)
        return bool(is_measured and series_traits(self.site))

    def in_hindsight(self) -> Self:
        """With all that is on record, however late it became known."""
        return replace(self, as_of=None)

    def forecast(self, horizon: Horizon, names: Collection[str] | None = None) -> Forecast:
        """These series or else all the site's: as known, and forecast where they are not."""
        names = list(self.site.series() if names is None else names)
        values, unknown = forecast(history := self.history(horizon).only(names), horizon, self.as_of)
        if blank := list(compress(names, np.isnan(values.sum(0)))):
            causes = self.why_unknown(blank[:_SHOWN], horizon, OLDEST_DAYS)
            lines = [self._nothing_known(name, horizon, causes.get(name)) for name in blank[:_SHOWN]]
            rest = [f"… and {len(blank) - _SHOWN} more."] if len(blank) > _SHOWN else []
            raise InputError("\n".join(lines + rest + self.problems()))
        if self.is_hindsight and names and (self.site.repair.accept or history.guesses):
            by_quarter = history.not_final(rows_of(history, horizon), None)
            unknown = by_quarter.reshape(len(horizon), -1, len(names)).max(1)
        series = dict(zip(names, without_noise(values.T.copy()), strict=True))
        return Forecast(Inputs(horizon, series), dict(zip(names, unknown.T.copy(), strict=True)))

    def unheard_of(self, horizon: Horizon) -> list[str]:
        """The series of new members and assets that have no value yet, so that others' stand in."""
        traits = series_traits(self.site)
        if not (new := [name for name in self.site.series() if traits[name].is_new]):
            return []
        history = self.history(horizon).only(new)
        known = history.as_read(slice(0, rows_of(history, horizon).stop), self.as_of)
        return [name for name, own in zip(new, known.T, strict=True) if np.isnan(own).all()]

    def past_errors(self, horizon: Horizon, weights: Mapping[str, float]) -> Floats:
        """Actual less forecast of a weighted sum of raw series, had this forecast been made on earlier days.

        A row for each of up to 28 days, the latest first, and a column for each period; NaN where not known.
        """
        return past_errors(self.history(horizon), horizon, self.as_of, dict(weights))

    def past(self, horizon_start: datetime, days: int, quantity: Quantity) -> Floats:
        """A quantity in the `days` * 96 quarter-hours before an instant, the earliest first.

        It is never forecast: NaN where it is not known at the feed's time, or is not plausible.
        """
        if not 0 < days <= OLDEST_DAYS:
            raise ValueError(f"a feed looks back 1 to {OLDEST_DAYS} days, not {days}")
        end = horizon_start.astimezone(UTC)
        quarters = Horizon(end - days * DAY, end, 15, self.site.zone)
        if isinstance(quantity, Bands):
            return _banded(quantity, quarters)
        if not isinstance(quantity, Series):
            return np.full(len(quarters), float(quantity))
        history = self.history(replace(quarters, start=end)).only([quantity.series])
        return quantity.scale * known_values(history, quarters, self.as_of)[:, 0] + quantity.add

    def last_week(self, series: Series) -> Floats:
        """Its quarter-hours as they were read, with those of the day itself. What is not yet known is NaN."""
        history = self.history(horizon := self.site.horizon(self.day)).only([series.series])
        rows = rows_of(history, horizon)
        return history.as_read(slice(rows.start - 7 * QUARTERS_A_DAY, rows.stop), self.as_of)[:, 0]

    def metered(self, horizon: Horizon) -> Forecast:
        """The members' meters, never forecast: NaN where they are not known, or fail a check."""
        if not (names := sorted({series.series for series in self.site.meters().values()})):
            return Forecast(Inputs(horizon, {}), {})
        history = self.history(horizon).only(names)
        values = known_values(history, horizon, self.as_of)
        unknown = history.not_final(rows := rows_of(history, horizon), self.as_of)
        values[history.unused(rows)] = 0
        series = dict(zip(names, without_noise(values.T.copy()), strict=True))
        return Forecast(Inputs(horizon, series), dict(zip(names, unknown.T.copy(), strict=True)))

    def history(self, horizon: Horizon) -> History:
        """All that a forecast of this horizon can draw on, in whole weeks, which runs share."""
        first, last = anchor_of(horizon, self.as_of) - (OLDEST_DAYS + 1) * DAY, horizon.end + DAY
        span = _whole_weeks(first, last)
        # Always as long as a day's runs may need, so that they all share one.
        span = span[0].astimezone(UTC), max(span[1], span[0] + OLDEST_DAYS * DAY + 2 * _WEEK).astimezone(UTC)
        return self._history(series_traits(self.site), span, self.web.fetch(self.site.sources, (first, last)))

    def _history(self, traits: Mapping[str, SeriesTraits], span: Span, problems: Problems) -> History:
        site, folder, rates = self.site, self.site.folder.absolute(), self._rates(traits, span, problems)
        versions = tuple(
            self.web.chosen(source, span, self.as_of)
            if isinstance(source, WebSource)
            else source.version(folder)
            for source in self.sources
        )
        key = folder, site.timezone, site.location, self.sources, versions, tuple(traits.items()), span, rates
        if (history := _histories.get(key)) is None:
            readings = self._read(traits, span, self._field, problems)
            _histories[key] = history = History.of(
                readings, self.sources, traits, span, site.zone, site.location
            )
        return history

    def _rates(self, needed: Collection[str], span: Span, problems: Problems) -> ExchangeRates | None:
        """As known at the feed's time, if any of these series is a price on a site with a currency."""
        traits, currency = series_traits(self.site), self.site.currency
        if not (currency and any(traits[name].in_currency or traits[name].in_eur for name in needed)):
            return None
        if not isinstance(rate := currency.per_eur, Series):
            return ExchangeRates((currency.rough_rate,))
        weeks = _whole_weeks(span[0].astimezone(UTC) - OLDEST_DAYS * DAY, span[1].astimezone(UTC))
        history = self._history({rate.series: traits[rate.series]}, weeks, problems)
        known = history.known(slice(0, len(history.clock)), self.as_of)[:, 0]
        return ExchangeRates.of(rate.scale * known + rate.add, history.start)

    def readings(self, needed: Collection[str], span: Span, named_by: NamedBy) -> pl.DataFrame:
        """The sources' own rows, as `read_sources` gives them, with prices in EUR."""
        # A running total shows only over some days.
        return self._read(needed, (span[0] - 3 * DAY, span[1] + 2 * DAY), named_by, self._fetch())

    def series_by_source(self, names: Collection[str]) -> dict[int, set[str]]:
        """Which of these each of the site's sources gives. A sum's parts are named as they are."""
        day = self.site.quarters(self.day)
        given = self._as_read(names, (day.start, day.end), self._field, self._fetch(), may_lack=names)[
            "source", "series"
        ].unique()
        return {i: set(given.filter(source=i)["series"]) for i in range(len(self.site.sources))}

    def why_unknown(self, names: list[str], horizon: Horizon, days: int) -> dict[str, str]:
        """Why series have no sound value in the `days` before a horizon, where their rows show it."""
        since, traits = horizon.start - days * DAY, series_traits(self.site)
        readings = self.readings(names, (since, horizon.end), self._field)
        history = self.history(horizon).only(names)
        rows = slice(max(history.row(since), 0), history.row(horizon.end))
        causes = {
            str(name): why_unknown(own, self.sources, traits[str(name)], self.as_of, since, self.site.zone)
            for (name,), own in readings.group_by("series")
        }
        faults = {one.series: one.cause for one in history.faults_in(rows, self.as_of) if not one.is_stuck}
        return faults | {name: cause for name, cause in causes.items() if cause}

    def unusable(self, horizon: Horizon, names: Collection[str]) -> dict[str, Unusable]:
        """Those of these series that lack a sound value in some quarter-hour, each with its first cause."""
        history = self.history(self.site.horizon(self.day)).only(list(names))
        rows, traits = rows_of(history, horizon), history.traits
        lacking = history.not_final(rows, self.as_of)
        firsts = {
            name: history.time_of(rows.start + own.argmax())
            for name, own in zip(names, lacking.T, strict=True)
            if own.any()
        }
        found = {
            fault.series: Unusable(history.time_of(fault.rows.start), fault.cause, is_read=True)
            for fault in history.faults_in(rows, self.as_of)
            if fault.series in firsts
        }
        guessed = firsts.keys() & history.guesses.keys()
        found |= {name: Unusable(firsts[name], history.guesses[name], is_read=True) for name in guessed}
        if rest := [name for name in firsts if name not in found]:
            readings = self.readings(rest, (horizon.start, horizon.end), self._field)
            for (name,), own in readings.group_by("series"):
                found[name] = why_unusable(
                    own, traits[name], replace(horizon, start=firsts[name], step_minutes=15)
                )
        absent = "no source has it; add it, or check its name"
        return {name: found.get(name) or Unusable(at, absent, is_read=False) for name, at in firsts.items()}

    def stuck(self) -> dict[str, tuple[datetime, float]]:
        """The measured series that have stopped moving, each with when it did and at which raw value."""
        if not self.has_sensors:
            return {}
        return self.history(self.site.horizon(self.day)).stuck(self.as_of)

    def too_old(self, names: Collection[str]) -> list[str]:
        """Those of these series that a day-ahead run would refuse to forecast the day from."""
        if not names:
            return []
        history = self.history(day := self.site.horizon(self.day)).only(list(names))
        return list(compress(names, ~is_fresh(history, day, self.as_of, self.site.repair.max_age_days)))

    def problems(self) -> list[str]:
        """A line for each web source that failed. Its series are among the readings, without values."""
        return list(self._fetch().values())

    def _fetch(self) -> dict[WebSource, str]:
        """All that the day may need, at once, so that a run waits for its web sources only once."""
        day = self.site.horizon(self.day)
        span = min(self.at, day.start) - (OLDEST_DAYS + 1) * DAY, day.end + DAY
        return self.web.fetch(self.site.sources, span)

    def _as_read(
        self,
        names: Collection[str],
        span: Span,
        named_by: NamedBy,
        problems: Problems,
        may_lack: Collection[str],
    ) -> pl.DataFrame:
        def read(source: WebSource) -> pl.DataFrame:
            readings = self.web.read(source, span, self.as_of, problems.get(source))
            return readings if self.site.currency else readings.drop("unit")

        # Only a history's span is asked for again, by each run of a week.
        site, cache = self.site, self.record / CACHE if span[1] - span[0] > OLDEST_DAYS * DAY else None
        return read_sources(
            self.sources, site.folder, site.zone, names, span, named_by, read, may_lack, cache
        )

    def _read(
        self, needed: Collection[str], span: Span, named_by: NamedBy, problems: Problems
    ) -> pl.DataFrame:
        traits = {name: series_traits(self.site)[name] for name in needed}
        sums = {name: own for name, own in traits.items() if own.terms}
        recorded = {one.series.series for one in recorded_series(self.site)} if sums else set()
        parts = [part for name, own in traits.items() for part in dict(own.terms) or [name]]
        names = list(dict.fromkeys([*parts, *(recorded & sums.keys())]))
        new = [name for name, own in series_traits(self.site).items() if own.is_new]
        if rate := next((name for name, own in traits.items() if own.role is Role.EXCHANGE_RATE), None):
            wider = span[0] - 2 * LONGEST_CLOSURE, span[1] + LONGEST_CLOSURE
            readings = with_daily_rates(
                self._as_read(names, wider, named_by, problems, new), rate, self.site.zone
            )
        else:
            readings = self._as_read(names, span, named_by, problems, new)
        if (rates := self._rates(names, span, problems)) and self.site.currency:
            readings = in_eur(readings, series_traits(self.site), self.site.currency, rates)
        readings = without_totals(readings, traits, self.sources, self.site.zone)
        readings = with_sums(readings, sums, self.sources).filter(pl.col("series").is_in(list(traits)))
        return exports_first(readings, self.sources)

    def _field(self, name: str) -> str:
        return first_use(self.site, name).place

    def _nothing_known(self, name: str, horizon: Horizon, cause: str | None) -> str:
        if cause:
            return f"{self._field(name)} (series {name}) cannot be forecast from {horizon.label(0)}: {cause}."
        when = anchor_of(horizon, self.as_of).astimezone(self.site.zone)
        return (
            f"{self._field(name)} (series {name}) cannot be forecast from {horizon.label(0)}: no source "
            f"has a plausible value that was known in time, in the {OLDEST_DAYS} days before "
            f"{when:%Y-%m-%d %H:%M} or since. Add earlier rows, and check the unit and the source's known."
        )


def forget_histories() -> None:
    """Before a large solve, which has more need of the memory."""
    _histories.clear()


def _whole_weeks(first: datetime, last: datetime) -> Span:
    return first - (first - _EPOCH) % _WEEK, last + (_EPOCH - last) % _WEEK


def _banded(bands: Bands, quarters: Horizon) -> Floats:
    """Day by day, since bands are slow to lay out and each hourly run asks for the same weeks again."""
    first, last = (at.astimezone(quarters.zone).date() for at in (quarters.start, quarters.end))
    days = [_banded_day(bands, first + i * DAY, quarters.zone) for i in range((last - first).days + 1)]
    skipped = (quarters.start - Horizon.of_day(first, quarters.zone, 15).start) // quarters.resolution
    return np.concatenate(days)[skipped : skipped + len(quarters)]


@lru_cache(maxsize=1024)
def _banded_day(bands: Bands, day: date, zone: ZoneInfo) -> Floats:
    return Inputs(Horizon.of_day(day, zone, 15), {}).values(bands)


def require_tokens(site: Site) -> None:
    """For a check. A run goes on without a token, as if that web source were down."""
    for source in site.sources:
        if isinstance(source, WebSource):
            token_of(source)
