"""The numbered periods of a day: hours 1 to 24 in a column, or a column for each quarter-hour.

On the day of a clock change, some files count on to 23 or 25, and some follow the clock and skip or repeat.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from enum import IntEnum
from itertools import pairwise
from typing import TypeVar

from flexops.core.time import DAY, HOUR, MIDNIGHT
from flexops.sources.files.clock import ClockError
from flexops.sources.files.stamps import bare_words, is_end_heading

_Cell = TypeVar("_Cell")
_MINUTE = timedelta(minutes=1)
_LENGTHS = [minutes * _MINUTE for minutes in (60, 30, 15, 10, 5)]
_NAMED_LENGTHS = {
    "quarter(?:hour)?|qh|isp|ptu|viertelstunde|kwartier|quart|quarto|cuarto|kvart": 15 * _MINUTE,
    "half(?:hour)?": 30 * _MINUTE,
    "hour|hr|he|hora|ora|heure|stunde|uur|tunti|timme|godzina|hodina": HOUR,
    "period[eo]?|intervall?o?|position|slot|mtu": None,
}
_FILLERS = "no|nr|number|of|day|ending|end|beginning|start|settlement|trading|delivery|de|d|utc|cet|local"
_NUMBERED = re.compile(r"([^\W\d_]*)[ _]?(\d{1,3})(?:\.0)? ?[abh*]?", re.I)
_PREFIX = re.compile(r"[a-z]?|hh|value|[km]?wh?", re.I)
_CLOCK = re.compile(
    r"\D{0,20}?(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?::00)?)? ?(?P<half>[ap]m)?"
    r"(?P<end> ?[-\u2013] ?\d\d?(?:[:.h]\d\d){0,2})?\D{0,20}",
    re.I,
)


class Fill(IntEnum):
    """What a row holds. An export pads a period that the day lacks with anything but a value."""

    ABSENT = 0
    BLANK = 1
    ZERO = 2
    VALUE = 3


@dataclass(frozen=True)
class Periods:
    numbers: Mapping[int, int]
    """By row or, in `day_columns`, by column."""
    length: timedelta | None = None
    """As far as the headings show."""
    first: int | None = None
    """The number of the period that starts at midnight. Only a row a day shows it in its headings."""
    by_clock: bool = False
    """The headings are times of day."""
    by_end: bool = False
    """The heading says that a period has the number of its end."""

    def may_have(self, cells: int, headings: int) -> bool:
        """Whether a row with so many cells may be the day of a clock change."""
        hour = HOUR // (self.length or HOUR)
        return max(self.numbers) == headings - 1 and cells - headings in (hour, -hour, -2 * hour)


def is_period_heading(heading: str) -> bool:
    words = [word for word in bare_words(heading) if not re.fullmatch(_FILLERS, word)]
    return bool(words) and all(re.fullmatch("|".join(_NAMED_LENGTHS), word) for word in words)


def number_in(cell: str) -> int | None:
    """Of `3`, `H03`, `Hour 3` or `3B`."""
    match = _NUMBERED.fullmatch(cell.strip())
    return int(match[2]) if match and (_PREFIX.fullmatch(match[1]) or is_period_heading(match[1])) else None


def in_column(heading: str, days: Sequence[str], numbers: Sequence[int]) -> Periods:
    # A 0 that follows its day's last number is the midnight at its end.
    closing = {
        day: max(own) + 1
        for day, own in _by_day(days, numbers).items()
        if len(own) > 2 and [*sorted(own)[1:], 0] in (own, own[::-1])
    }
    words = bare_words(heading)
    named = (length for form, length in _NAMED_LENGTHS.items() if any(re.fullmatch(form, w) for w in words))
    return Periods(
        {row: number or closing.get(days[row], 0) for row, number in enumerate(numbers)},
        next(named, None),
        by_end=is_end_heading(heading) or "he" in words,
    )


def count_through_a_day(days: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether the cells of one date number its hours or shorter periods, and the others go no further."""
    numbers = [number_in(cell) for cell in set(cells)]
    found = {number for number in numbers if number is not None}
    if None in numbers or min(found) > 1 or max(found) > len(found) + 1:
        return False
    fullest = max(map(len, _by_day(days, cells).values()))
    return fullest >= 0.9 * len(found) and any(abs(fullest - DAY // one) <= HOUR // one for one in _LENGTHS)


def _by_day(days: Iterable[str], cells: Iterable[_Cell]) -> dict[str, list[_Cell]]:
    """Each day's distinct cells, in their order."""
    found: dict[str, list[_Cell]] = defaultdict(list)
    for day, cell in dict.fromkeys(zip(days, cells, strict=True)):
        found[day].append(cell)
    return found


def day_columns(header: Sequence[str]) -> Periods | None:
    """The columns whose headings are the periods of one whole day, in their order."""
    headings = [re.sub(r" ?[\[(].*", "", heading[:60]) for heading in header]
    matches = {i: match for i, heading in enumerate(headings) if (match := _CLOCK.fullmatch(heading))}
    clocks = {i: match for i, match in matches.items() if any(match.group("minute", "end", "half"))}
    # Beside `H1` to `H24`, `T1` is a tariff's total.
    kinds: dict[str, dict[int, int]] = defaultdict(dict)
    for i, heading in enumerate(headings):
        if (number := number_in(heading)) is not None:
            kinds[re.split(r"[\d _]", heading.lower())[0]][i] = number
    numbered = max(kinds.values(), key=len, default={})
    for length in _LENGTHS:
        whole, hour = DAY // length, HOUR // length
        if whole <= len(clocks) <= whole + hour:
            numbers = {i: _time_of_day(clock) // length for i, clock in clocks.items()}
            if all(clock["end"] for clock in clocks.values()):
                numbers = {i: number + 1 for i, number in numbers.items()}
            elif numbers[min(numbers)]:
                numbers = {i: number or whole for i, number in numbers.items()}
        elif len(numbered) in (whole, whole + hour):
            numbers = numbered
        else:
            continue
        first = numbers[min(numbers)]
        if first in (0, 1) and set(numbers.values()) >= set(range(first, first + whole)):
            return Periods(numbers, length, first, by_clock=numbers is not numbered)
    return None


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    return timedelta(hours=hour, minutes=int(clock["minute"] or 0))


def settled(periods: Periods, days: Sequence[date], zone: tzinfo, stamps: str | None) -> Periods:
    """With the `length` and the `first` that a whole day shows. A ClockError if none does."""
    if periods.first is not None:
        return periods
    has_zero = 0 in periods.numbers.values()
    counts: dict[date, int] = {}
    for row, number in periods.numbers.items():
        counts[days[row]] = max(counts.get(days[row], 0), number + has_zero)

    def whole_days(length: timedelta) -> list[date]:
        return [day for day, count in counts.items() if count in (DAY // length, _count(day, zone, length))]

    most = max(counts.values())
    possible = [one for one in (periods.length, *_LENGTHS) if one and most <= (DAY + HOUR) // one]
    length = next(iter(possible), None)
    if not length or not (length == periods.length or whole_days(length)):
        raise ClockError(
            "has numbered periods, but no whole day shows how long they are. Write times like 13:00", 0
        )
    reaches_midnight = most > DAY // length or bool(whole_days(length))
    if not (has_zero or stamps or reaches_midnight):
        raise ClockError(
            "has periods that may count from 0 or from 1. "
            "Set the source's stamps to start for 0, or end for 1",
            0,
        )
    first_day = min(counts)
    opening = min(number for row, number in periods.numbers.items() if days[row] == first_day)
    if has_zero and not stamps and opening == counts[max(counts)] == 1:
        cause = "has no period 0 and the last day no other, as if each number ends its period"
        raise ClockError(f"{cause}. Set the source's stamps to end or start", days.index(first_day))
    # The last day may be under way.
    longer = [day for one in _LENGTHS if one > length for day in whole_days(one) if day != max(counts)]
    if longer and length != periods.length:
        cause = f"has {counts[longer[0]]} periods, and other days {most}. Give each resolution its own file"
        raise ClockError(cause, days.index(longer[0]))
    return replace(periods, length=length, first=int(not has_zero and (reaches_midnight or stamps == "end")))


def day_starts(
    periods: Periods, rows: Sequence[int], day: date, zone: tzinfo, fill: Callable[[int], Fill]
) -> tuple[dict[int, datetime], list[int]]:
    """The start of each of one series' `rows` on that day, without the padding.

    Also the rows that stand alone for an hour that comes twice, and so may hold either pass or their sum.
    """
    length = periods.length or HOUR
    rows = rows[::-1] if periods.numbers[rows[0]] > periods.numbers[rows[-1]] else rows
    slots = {row: periods.numbers[row] - (periods.first or 0) for row in rows}
    midnight, whole, count = _midnight(day, zone), DAY // length, _count(day, zone, length)
    offset = (midnight - length).astimezone(zone).utcoffset()
    changed = (i for i in range(count) if (midnight + i * length).astimezone(zone).utcoffset() != offset)
    alone: list[int] = []
    if count > whole:
        change = next(changed, whole)
        places, alone = _long_day(slots, range(change - count + whole, change), whole, periods.by_clock, fill)
    else:
        # Columns for the repeated hour are there on every day.
        padding = _repeats(slots) if periods.first is not None and periods.by_clock else ()
        places = {row: slot for row, slot in slots.items() if row not in padding}
        if count < whole:
            change = next(changed, count)
            places = _short_day(places, range(change, change + whole - count), whole, periods.by_clock, fill)
    starts = {row: midnight + place * length for row, place in places.items() if place < count}
    for row in rows:
        if row not in starts and fill(row) == Fill.VALUE:
            raise ClockError(
                f"has {count} periods in {zone}, but there are values for more. "
                "Set the source's timezone, such as Etc/GMT-1 for a clock that stays at UTC+1",
                row,
            )
    return starts, alone


def _short_day(
    slots: dict[int, int], skipped: range, whole: int, by_clock: bool, fill: Callable[[int], Fill]
) -> dict[int, int]:
    def fullest(gap: range) -> Fill:
        return max((fill(row) for row, slot in slots.items() if slot in gap), default=Fill.ABSENT)

    last = range(whole - len(skipped), whole)
    gaps = [skipped, last] if by_clock or not fullest(skipped) else [last, skipped]
    # A period that is named by its end may have the new time, as in 1, 3, 4.
    if fullest(earlier := range(skipped.start - 1, skipped.stop - 1)) <= Fill.BLANK and earlier.start >= 0:
        gaps.append(earlier)
    gap = min(gaps, key=fullest)
    return {row: slot - len(gap) * (slot >= gap.stop) for row, slot in slots.items() if slot not in gap}


def _long_day(
    slots: dict[int, int], twice: range, whole: int, by_clock: bool, fill: Callable[[int], Fill]
) -> tuple[dict[int, int], list[int]]:
    hour, last = len(twice), max((slot for row, slot in slots.items() if fill(row) > Fill.BLANK), default=0)
    second = {row for row in _repeats(slots) if twice.start - 1 <= slots[row] < twice.stop}
    if last >= whole:
        # Hour 25 may stand where it happens, as in 2, 3, 25, 4.
        if (twice.stop - 1, whole) not in pairwise(slots.values()):
            return slots, []
        second = {row for row, slot in slots.items() if slot >= whole}
        slots = slots | {row: slots[row] - whole + twice.start for row in second}
    elif not (second or by_clock or last == whole - 1):
        return slots, []
    stop = twice.stop - any(slots[row] < twice.start for row in second)
    places = {row: slot + hour * (slot >= stop or row in second) for row, slot in slots.items()}
    return places, [] if second else [row for row, slot in slots.items() if slot in twice]


def _repeats(slots: dict[int, int]) -> set[int]:
    """Each second row of the slots that come more often than most do."""
    counts = Counter(slots.values())
    usual = Counter(counts.values()).most_common(1)[0][0]
    often = (slot for slot, count in counts.items() if count > usual)
    return {row for slot in often for row in [row for row in slots if slots[row] == slot][1::2]}


def _midnight(day: date, zone: tzinfo) -> datetime:
    return datetime.combine(day, MIDNIGHT, zone).astimezone(UTC)


def _count(day: date, zone: tzinfo, length: timedelta) -> int:
    return (_midnight(day + DAY, zone) - _midnight(day, zone)) // length
