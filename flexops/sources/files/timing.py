"""When each row of a sheet starts and ends: from a whole column if it is regular, or else stamp by stamp."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import polars as pl

from flexops.core.errors import InputError
from flexops.core.time import DAY, HOUR, MIDNIGHT
from flexops.sources.files import clock, periods, stamps
from flexops.sources.files.layout import Layout
from flexops.sources.files.periods import Fill, Periods
from flexops.sources.files.settings import TableSettings
from flexops.sources.files.sheet import Sheet

_ISO = (
    r"^(?<day>(?:19|20|21)[0-9]{2}-[0-9]{2}-[0-9]{2})[T ](?<clock>(?:[01][0-9]|2[0-3]):[0-5][0-9])"
    r"(?::00(?:\.0+)?)?(?<offset>Z|[+-](?:0[0-9]|1[0-3]):[0-5][0-9]|)$"
)

# A spreadsheet's date that has lost its format: days since 1899, here from 1982 to 2064.
_SERIAL = re.compile(r"[345]\d{4}([.,]\d+)?")
_SERIAL_ZERO = datetime.combine(date(1899, 12, 30), MIDNIGHT)
_ZONE_MEND = "Set the source's timezone, or add the offset from UTC."


def regular_intervals(
    sheet: Sheet, layout: Layout, zone: tzinfo | None, settings: TableSettings
) -> pl.DataFrame | None:
    """Each row's `start` and `end`, if its stamps are ISO 8601, evenly spaced and at most an hour apart."""
    special = layout.end or layout.labels or layout.lengths or layout.zones or layout.paired or layout.periods
    if special or len(layout.start) != 1 or settings.stamps == "end" or len(sheet.lines) < 2:
        return None
    texts = sheet.column(layout.start[0])
    day, clock, offset = pl.Series(texts).str.extract_groups(_ISO).struct.unnest()
    walls = (day + clock).str.to_datetime("%Y-%m-%d%H:%M", time_unit="us", strict=False, cache=False)
    if walls.has_nulls() or _may_close(walls, settings):
        return None
    if (offset == "").all():
        starts = _on_clock(walls, layout.zone or zone)
    elif (offset == "").any() or (offset.str.starts_with("-").any() and _may_be_ranges(texts)):
        return None
    else:
        shifts = {text: datetime.strptime(text, "%z").utcoffset() for text in offset.unique()}
        starts = (walls - offset.replace_strict(shifts)).dt.replace_time_zone("UTC")
    if starts is None:
        return None
    resolution, *others = starts.diff(null_behavior="drop").unique()
    if others or not timedelta(0) < resolution <= HOUR:
        return None
    return pl.DataFrame({"start": starts, "end": starts + resolution})


def _may_close(walls: pl.Series, settings: TableSettings) -> bool:
    """Stamps that run up to a midnight, but not from one, may each end their period."""
    first, last = walls.sort()[[0, -1]]
    return not settings.stamps and last.time() == MIDNIGHT and first.time() != MIDNIGHT


def _may_be_ranges(texts: list[str]) -> bool:
    try:
        return stamps.split_ranges(texts)[1] is not None
    except ValueError:
        return True


def _on_clock(walls: pl.Series, zone: tzinfo | None) -> pl.Series | None:
    """Evenly spaced instants from the first stamp to the last, if the zone's clock shows just these."""
    if zone is not UTC and not isinstance(zone, ZoneInfo):
        return None
    edges = [walls[row].replace(tzinfo=zone) for row in (0, -1)]
    if any(edge.utcoffset() != edge.replace(fold=1).utcoffset() for edge in edges):
        return None
    first, last = (edge.astimezone(UTC) for edge in edges)
    resolution, rest = divmod(last - first, (len(walls) - 1) * timedelta(minutes=1))
    if rest or resolution < 1:
        return None
    starts = pl.datetime_range(first, last, f"{resolution}m", time_unit="us", eager=True)
    shown = starts.dt.convert_time_zone(str(zone)).dt.replace_time_zone(None)
    return starts if shown.equals(walls) else None


def is_sampled(layout: Layout, settings: TableSettings) -> bool:
    """Whether each row is a reading at an instant, rather than the mean over a time."""
    return layout.on_change or settings.is_on_change or settings.is_counter


class Timing:
    def __init__(self, sheet: Sheet, layout: Layout, zone: tzinfo | None, settings: TableSettings) -> None:
        self._sheet, self._layout, self._settings = sheet, layout, settings
        self._is_sampled = is_sampled(layout, settings)
        self._texts = sheet.joined(layout.start or layout.end)
        end_texts = sheet.joined(layout.end) if layout.start and layout.end else None
        if not end_texts:
            try:
                self._texts, end_texts = stamps.split_ranges(self._texts)
            except ValueError as error:
                mend = "Write a range like 10:00 - 11:00, or a stamp like 2024-05-15T10:00-05:00."
                raise self._refusal(0, str(error), mend) from None
        self._end_texts = end_texts
        self._matches = {text: stamps.match_stamp(text) for text in {*self._texts, *(end_texts or ())}}
        shown = (
            settings.dates == "day_first"
            if settings.dates
            else stamps.day_comes_first(self._matches.values())
        )
        self._day_first = layout.day_first if shown is None else shown
        self._parsed: dict[str, datetime] = {}
        self._stamps = [self._parse(text, row) for row, text in enumerate(self._texts)]
        self._at_wall: dict[datetime, set[datetime]] = defaultdict(set)
        own = self._apply_zones(layout.zones) if layout.zones else None
        self.is_local = not (layout.zone or own or all(stamp.tzinfo for stamp in self._stamps))
        """Whether some stamps have no clock but `zone`."""
        if self.is_local and not zone:
            row = [stamp.tzinfo for stamp in self._stamps].index(None)
            if named := stamps.zone_in_title(sheet.title):
                cause = f"is on the title's clock '{named}', which is unknown or ambiguous"
                mend = "Set the source's timezone, such as Europe/Paris, or Etc/GMT-1 for UTC+1 all year."
                raise self._refusal(row, cause, mend)
            raise self._refusal(
                row, "has no offset from UTC", "Give its zone, as in --timezone Europe/Lisbon."
            )
        self._zone = layout.zone or own or zone or UTC
        self.stated = bool(end_texts or layout.lengths or layout.periods)
        """Whether the file says how long each row lasts."""

    def intervals(self) -> list[tuple[datetime, datetime]]:
        """Those of a counter or a log on change only say when it was read, which is at their start."""
        closing = not self._layout.start if self._is_sampled else not self.stated and self._stamps_close()
        series: dict[str, list[int]] = defaultdict(list)
        for row in range(len(self._stamps)):
            series[self._layout.labels[row] if self._layout.labels else ""].append(row)
        found: dict[int, tuple[datetime, datetime]] = {}
        # The series of a long table mostly share their stamps.
        known: dict[tuple[tuple[str, tzinfo | None], ...], list[tuple[datetime, datetime]]] = {}
        for rows in series.values():
            key = tuple((self._texts[row], self._stamps[row].tzinfo) for row in rows)
            if self.stated or key not in known:
                known[key] = self._of_series(rows, closing)
            found.update(zip(rows, known[key], strict=True))
        return [found[row] for row in range(len(found))]

    def of_periods(self, numbered: Periods) -> pl.DataFrame:
        """Each row's `start` and `end`, which padding lacks, and the `row_fault` that spoils its values."""
        days, labels = [stamp.date() for stamp in self._stamps], self._layout.labels
        groups: dict[tuple[object, ...], list[int]] = defaultdict(list)
        for row, day in enumerate(days):
            # With a row a day, each line is a day of its own.
            line = None if numbered.first is None else self._sheet.lines[row]
            groups[day, labels and labels[row], line].append(row)
        starts: dict[int, datetime] = {}
        faults: dict[int, str] = {}
        edge = self._settings.stamps or ("end" if numbered.by_end else None)
        try:
            numbered = periods.settled(numbered, days, self._zone, edge)
            for rows in groups.values():
                # A date's own offset counts where it shows another clock than the zone's.
                stamp = self._stamps[rows[0]]
                is_foreign = stamp.utcoffset() != stamp.replace(tzinfo=self._zone).utcoffset()
                zone = stamp.tzinfo if stamp.tzinfo and is_foreign else self._zone
                own, alone = periods.day_starts(numbered, rows, stamp.date(), zone, self._fill)
                starts |= own
                faults |= dict.fromkeys(alone, f"this hour comes twice in {zone}, but the file has it once")
        except clock.ClockError as error:
            cause, _, mend = str(error).partition(". ")
            raise self._refusal(error.row, cause, f"{mend}.") from None
        length = numbered.length or HOUR
        start = pl.Series([starts.get(row) for row in range(len(days))], dtype=pl.Datetime("us", "UTC"))
        # A counter is read at the time that names the period, which is its end if they count from 1.
        if self._settings.is_counter:
            start += (numbered.first or 0) * length
        elif edge == "end" and not numbered.first:
            start -= length
        fault = pl.Series([faults.get(row) for row in range(len(days))], dtype=pl.String)
        return pl.DataFrame(
            {"start": start, "end": start + (HOUR if self._is_sampled else length), "row_fault": fault}
        )

    def _fill(self, row: int) -> Fill:
        record = next(iter(self._sheet.records([row])))
        numbers = "".join(record[i] for i in self._layout.values if not re.search(r"[^\W\deE]|#", record[i]))
        return Fill.VALUE if re.search("[1-9]", numbers) else Fill.ZERO if "0" in numbers else Fill.BLANK

    def _apply_zones(self, cells: list[str]) -> tzinfo | None:
        """Give each stamp its row's offset. Returns the named zone of the others, if there is one."""
        zones = {cell: stamps.zone_of(cell) for cell in set(cells)}
        named = None
        for row, (stamp, cell) in enumerate(zip(self._stamps, cells, strict=True)):
            if stamp.tzinfo:
                continue
            if isinstance(zone := zones[cell], timezone):
                self._stamps[row] = stamp.replace(tzinfo=zone)
                self._at_wall[stamp].add(self._stamps[row])
                continue
            if not (zone or self._settings.timezone):
                cause = f"is on the clock '{cell[:40]}', which is unknown or ambiguous"
                raise self._refusal(row, cause, "Set the source's timezone, such as Europe/London.")
            zone = zone or ZoneInfo(self._settings.timezone or "UTC")
            if named not in (None, zone):
                cause = f"is in {zone}, but earlier rows are in {named}"
                raise self._refusal(row, cause, "Give offsets from UTC, or each zone its own file.")
            named = zone
        return named

    def _of_series(self, rows: Sequence[int], closing: bool) -> list[tuple[datetime, datetime]]:
        resolve = clock.closing_instants if closing else clock.instants
        try:
            times = resolve([self._stamps[row] for row in rows], self._zone, self._layout.paired)
        except clock.ClockError as error:
            raise self._refusal(rows[error.row], str(error), _ZONE_MEND) from None
        if self._is_sampled:
            if self.stated and self._settings.is_counter:
                times = [self._end(row, start) for row, start in zip(rows, times, strict=True)]
            # An hour, so that a total in kWh keeps its number when it is converted.
            return [(stamp, stamp + HOUR) for stamp in times]
        if self.stated:
            return [(start, self._end(row, start)) for row, start in zip(rows, times, strict=True)]
        if len(set(times)) < 2:
            raise self._refusal(rows[0], "alone does not show how long a value lasts", "Add the next row.")
        if closing:
            return list(zip(clock.starts_of(times, self._zone), times, strict=True))
        return list(zip(times, clock.ends_of(times, self._zone), strict=True))

    def _end(self, row: int, start: datetime) -> datetime:
        if self._layout.lengths:
            return start + self._layout.lengths[row]
        text, written = (self._end_texts or self._texts)[row], self._stamps[row]
        if stamps.is_clock(text):
            today = self._parse(f"{written:%Y-%m-%d} {text}", row)
            today = self._on_clock_of(written, today)
            meanings = [today, today + DAY]
        else:
            stated = self._parse(text, row)
            meanings = [self._on_clock_of(written, stated) if self._at_wall else stated]
        end = next(filter(None, (clock.stated_end(start, one, self._zone) for one in meanings)), None)
        if end is None:
            raise self._refusal(row, f"is not before its row's end, '{text[:40]}'", "Correct one of them.")
        return end

    def _on_clock_of(self, start: datetime, end: datetime) -> datetime:
        """An end has its start's offset, unless the next row shows that the clock has changed."""
        if end.tzinfo or not start.tzinfo:
            return end
        own = end.replace(tzinfo=start.tzinfo)
        return min((one for one in (own, *self._at_wall.get(end, ())) if one > start), default=own)

    def _stamps_close(self) -> bool:
        """Whether each stamp is the end of its row."""
        if self._settings.stamps or not self._layout.start:
            return self._settings.stamps == "end" or not self._layout.start
        hours = {match["hour"] for match in self._matches.values() if match}
        walls = sorted({stamp.replace(tzinfo=None) for stamp in self._parsed.values()})
        midnights = [text for text, stamp in self._parsed.items() if stamp.time() == MIDNIGHT]
        if "24" in hours and all("24:00" in text or "24.00" in text for text in midnights):
            return True
        if len(walls) > 2 and walls[-1].time() == MIDNIGHT:
            row = min(range(len(self._stamps)), key=lambda row: self._stamps[row].replace(tzinfo=None))
            diff = walls[1] - walls[0]
            # A day in UTC, written in local time, looks the same.
            if diff < DAY and (walls[0] - diff).time() == MIDNIGHT and self._stamps[row].utcoffset() != diff:
                cause = "is the first and midnight is the last, as if each stamp ends its period"
                raise self._refusal(row, cause, "Set the source's stamps to end or start.")
        return False

    def _parse(self, text: str, row: int) -> datetime:
        if text not in self._parsed:
            match = self._matches.get(text) or stamps.match_stamp(text)
            try:
                if text.isdecimal() and len(text) in (10, 13) and text[0] == "1":
                    self._parsed[text] = datetime.fromtimestamp(int(text[:10]), UTC)
                elif _SERIAL.fullmatch(text):
                    minutes = round(float(text.replace(",", ".")) * 24 * 60)
                    self._parsed[text] = _SERIAL_ZERO + timedelta(minutes=minutes)
                else:
                    self._parsed[text] = stamps.parse(match, self._day_first, bool(self._settings.dates))
            except stamps.OrderError as error:
                mend = "Set the source's dates to day_first or month_first."
                raise self._refusal(row, str(error), mend, text) from None
            except ValueError as error:
                raise self._refusal(row, str(error), stamps.MEND, text) from None
        return self._parsed[text]

    def _refusal(self, row: int, cause: str, mend: str, text: str | None = None) -> InputError:
        shown = (self._texts[row] if text is None else text)[:40]
        return InputError(
            f"{self._sheet.file} line {self._sheet.lines[row]}: the time '{shown}' {cause}. {mend}"
        )
