"""Time stamps as people write them, as instants in UTC, and how long each row lasts."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import pairwise
from zoneinfo import ZoneInfo

from flexops.errors import InputError
from flexops.site.time import DAY, HOUR, MIDNIGHT, instant

_HEADING = re.compile(r"(time|timestamp|date|date[ _]?time|start|start[ _]?time)([ _]*\(?utc\)?)?", re.I)
_STAMP = re.compile(
    r"(?P<a>\d{1,4})(?P<mark>[-./])(?P<b>\d{1,2})(?P=mark)(?P<c>\d{1,4})"
    r"(?:(?:T|,?\s+)(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<offset>Z|UTC|[+-]\d\d(?::?[0-5]\d)?)?)?"
)
_MEND = "Write it like 2024-05-15T13:00+01:00."


def is_time_heading(name: str) -> bool:
    return bool(_HEADING.fullmatch(name))


def read_stamps(texts: Sequence[str], lines: Sequence[int], file: str, zone: ZoneInfo) -> list[datetime]:
    """A stamp without an offset is on the clock of `zone`."""

    def refusal(row: int, cause: str, mend: str = _MEND) -> InputError:
        return InputError(f"{file} line {lines[row]}: the time '{texts[row].strip()[:40]}' {cause}. {mend}")

    matches = [_STAMP.fullmatch(text.strip().upper()) for text in texts]
    day_first = _day_comes_first([match for match in matches if match])
    stamps: list[datetime] = []
    repeated: list[int] = []
    for row, match in enumerate(matches):
        if match and match["hour"] == "24":
            raise refusal(row, "ends a period", "Stamp every row with the start of its period.")
        try:
            stamp = _parse(match, day_first)
        except ValueError as error:
            raise refusal(row, str(error)) from None
        if stamp.tzinfo is None:
            stamp = stamp.replace(tzinfo=zone)
            first, second = (stamp.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
            if first > second:
                raise refusal(row, f"does not exist in {zone}", f"Add the offset from UTC. {_MEND}")
            if first < second:
                repeated.append(row)
        stamps.append(stamp)

    if not repeated:
        return [stamp.astimezone(UTC) for stamp in stamps]
    for rows in (range(len(stamps)), range(len(stamps) - 1, -1, -1)):
        if instants := _unfold(stamps, rows, set(repeated)):
            return instants
    cause = f"comes twice in {zone}, and the order of the rows does not show which this is"
    raise refusal(repeated[0], cause, f"Add the offset from UTC. {_MEND}")


def read_stamp(text: str, zone: ZoneInfo) -> datetime:
    """A stamp that has no others to settle what it means. If it is unclear, a ValueError says why."""
    match = _STAMP.fullmatch(text.strip().upper())
    try:
        stamp = _parse(match, _day_comes_first([match] if match else []))
        if match and not match["hour"]:
            raise ValueError("has no time of day")
        stamp = stamp.replace(tzinfo=stamp.tzinfo or zone)
        if stamp.utcoffset() != stamp.replace(fold=1).utcoffset():
            raise ValueError(f"is skipped or comes twice in {zone}")
    except ValueError as error:
        raise ValueError(f"the time '{text.strip()[:40]}' {error}. {_MEND}") from None
    return stamp.astimezone(UTC)


def ends_of(starts: Sequence[datetime], zone: ZoneInfo) -> list[datetime]:
    """Each row lasts the usual step and no longer, so that a missing row leaves a gap."""
    ordered = sorted(set(starts))
    usual = min(_commonest_step(ordered), DAY)
    days: dict[date, list[datetime]] = defaultdict(list)
    for start in ordered:
        days[start.astimezone(zone).date()].append(start)
    steps = {day: _step_on(day, stamps, usual, zone) for day, stamps in days.items()}

    following = dict(pairwise(ordered))
    ends: dict[datetime, datetime] = {}
    for start in ordered:
        local = start.astimezone(zone)
        step = steps[local.date()]
        # Daily values and blocks of hours follow the local clock when it changes.
        end = (local + step).astimezone(UTC) if step > HOUR else start + step
        ends[start] = min(end, following.get(start, end))
    return [ends[start] for start in starts]


def _step_on(day: date, stamps: list[datetime], usual: timedelta, zone: ZoneInfo) -> timedelta:
    """The resolution may change from one day to the next, but only a whole day proves a longer step."""
    edges = [*stamps, instant(day + DAY, MIDNIGHT, zone)]
    steps = {later - earlier for earlier, later in pairwise(edges)}
    if stamps[0] == instant(day, MIDNIGHT, zone) and len(steps) == 1 and max(steps) <= HOUR:
        return steps.pop()
    return min(_commonest_step(stamps), usual) if len(stamps) > 1 else usual


def _commonest_step(ordered: list[datetime]) -> timedelta:
    counts = Counter(later - earlier for earlier, later in pairwise(ordered))
    return min(counts, key=lambda step: (-counts[step], step))


def _day_comes_first(matches: list[re.Match[str]]) -> bool | None:
    """For dates like 05/06/2024: whether some date in the file settles the order."""
    dates = [(int(match["a"]), int(match["b"])) for match in matches if len(match["a"]) <= 2]
    day_first, month_first = any(a > 12 for a, _ in dates), any(b > 12 for _, b in dates)
    if day_first != month_first:
        return day_first
    return True if not month_first and all(match["mark"] == "." for match in matches) else None


def _parse(match: re.Match[str] | None, day_first: bool | None) -> datetime:
    if not match:
        raise ValueError("is not a date and time")
    a, b, c = (int(match[part]) for part in "abc")
    if len(match["a"]) == 4:
        year, month, day = a, b, c
    elif len(match["c"]) != 4:
        raise ValueError("has no four-digit year")
    elif day_first is None and a != b:
        raise ValueError("may have the day or the month first")
    else:
        year, month, day = (c, b, a) if day_first else (c, a, b)
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "PM" else 0)
    if not 1900 <= year <= 2200:
        raise ValueError("is not in the years 1900 to 2200")
    try:
        return datetime.combine(date(year, month, day), time(hour, minute, second), _offset(match["offset"]))
    except ValueError:
        raise ValueError("is not on the calendar or the clock") from None


def _offset(text: str | None) -> timezone | None:
    if text is None:
        return None
    if text in ("Z", "UTC"):
        return UTC
    size = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-size if text[0] == "-" else size)


def _unfold(stamps: list[datetime], rows: range, repeated: set[int]) -> list[datetime] | None:
    """The instants, if in this order time runs forward and the clock steps back in each repeated hour."""
    instants: dict[int, datetime] = {}
    latest: dict[date, time] = {}
    stepped_back: set[date] = set()
    for row in rows:
        stamp = stamps[row]
        if row in repeated:
            day = stamp.date()
            if day in latest and stamp.time() <= latest[day]:
                stepped_back.add(day)
            latest[day] = stamp.time()
            stamp = stamp.replace(fold=int(day in stepped_back))
        instants[row] = stamp.astimezone(UTC)
    forward = all(earlier <= later for earlier, later in pairwise(instants.values()))
    return [instants[row] for row in sorted(rows)] if forward and stepped_back == set(latest) else None
