"""Time stamps and ranges as people write them, and the clock that a heading or a column of zones states."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

MEND = "Write it like 2024-05-15T13:00+01:00."
_TIME_WORDS = {"time", "timestamp", "date", "datetime", "start"}
_OTHER_WORDS = {"from", "begin", "stamp", "local", "period", "interval", "delivery", "day", "hour", "of"}
_WHEN = (
    "(?:(?:time|stamp|date|hour|periode?|intervall?|datum|uhr|zeit|punkt|stempel|raum|mess|liefer|tijd|stip|tid"
    "|dato|aika|paiva|pvm|fecha|hora|data|ora|heure)s?){0,3}"
)
_START, _FROM, _END, _UNTIL = (
    re.compile(f"{_WHEN}(?:{words})s?{_WHEN}")
    for words in (
        "start|begin|beginn|beginning|anfang|debut|inicio|inicial|inizio|alku|alkamis|poczatek",
        "from|von|ab|van|vanaf|fra|fran|desde",
        "end|ende|ending|stop|finish|eind|einde|slut|slutt|fin|fim|fine|final|loppu|paattymis|koniec",
        "to|until|till|til|bis|tot|hasta|ate",
    )
)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[A-Z]*\.?"
_WORDED = (
    re.compile(rf"(?:[A-Z]{{3,9}},? )?(?P<day>\d\d?)\.?[ -]{_MONTH}[ ,-]+(?P<year>\d{{4}})"),
    re.compile(rf"(?:[A-Z]{{3,9}},? )?{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})"),
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T ](\d\d):?(\d\d):?(\d\d)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]M)?\s*(Z|[+-][\d:]+)?", re.I)
_STAMP = re.compile(
    r"(?P<a>\d{1,4})(?P<mark>[-./]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{1,4})"
    r"(?:(?:T|,?\s+)(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?P<part>[.,]\d+)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<offset>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?[0-5]\d)?)?)?"
)

Stamp = re.Match[str]

_DASH = re.compile(r" - |\s*[\u2013\u2014]\s*")
_TIGHT = re.compile(r"((?:.*[\sT])?(\d\d?):(\d\d))[-\u2013\u2014](\d\d?)(?::(\d\d))?")
_TIGHT_SECONDS = re.compile(r"(.*\d:\d\d:\d\d)-(\d\d?:\d\d:\d\d)")
_MINUTES_A_DAY = 24 * 60
_WIDEST_OFFSET = 14 * 60

_IANA = re.compile(
    r"(?<![a-z])(?:africa|america|antarctica|arctic|asia|atlantic|australia|europe|indian|pacific|etc|us|canada)"
    r"/[\w/+-]+"
)
_KNOWN = re.compile(r"(?<![a-z])(?:(?:utc|gmt)\s*([+-]\d\d?(?::?[0-5]\d)?)?|([cew])es?t|mes?z)(?![a-z])")
_REGIONS = {"c": "Europe/Brussels", "e": "Europe/Helsinki", "w": "Europe/Lisbon"}
_BRACKETED_OFFSET = re.compile(r"[\[(](Z|[+-]\d\d?(?::?[0-5]\d)?)[\])]")
_BARE_OFFSET = re.compile(r"([+-]?)(\d\d?(?::?[0-5]\d)??)(?::00|\.0)?")
# BST is British or Bangladeshi, and EST may or may not follow summer time.
_UNCLEAR = re.compile(
    r"(?<![A-Za-z])(?:(?i:(?:[abcehijkmnps]|a[cekw]|nz|sa)[sd]t|msk)|[CEMP]T)(?![A-Za-z])"
    r"|(?<=[\[(])(?:(?!START|DST)[A-Z]{2,4}T|(?i:(?!local|start|end|date)[a-z]+ time))(?=[\])])"
)
_TITLE_CLOCK = re.compile(
    r"(?i:(?:^|[;,\t|.])\W*(?:(?:time[ _]?zone|zeitzone|tijdzone|tidszone?|tz)\W+"
    r"|(?:alle? )?(?:time ?stamps|times|zeiten|zeitangaben|tijden)(?: are)?(?: in)?[ :]+))"
    r"(?P<zone>[A-Z]\w+/[A-Z][\w/+-]*|(?i:utc|gmt)(?: ?[+-][\d:]+)?|[A-Z]{2,3}[TZ])"
    r"(?P<rest>(?: ?\([^()]*\))?)\"? *(?:$|[;,\t|.]| and )"
)
_TIME_OF_DAY = re.compile(r"(?<![\d:+-])\d\d?:\d\d")
_ANY_CLOCK = re.compile(r"\b(?:(?i:utc|gmt)|[CE]ES?T|MES?Z|[A-Z][a-z]+/[A-Z][\w/-]+)\b")


def words_of(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def is_time_heading(name: str) -> bool:
    words = set(words_of(name))
    return bool(words & _TIME_WORDS) and words <= _TIME_WORDS | _OTHER_WORDS | {"utc"}


def bare_words(heading: str) -> list[str]:
    """Without their accents."""
    return words_of(re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", heading)))


def is_start_heading(name: str) -> bool:
    return any(_START.fullmatch(word) or _FROM.fullmatch(word) for word in bare_words(name))


def is_end_heading(name: str) -> bool:
    """`end`, `Zeit bis`, `Enddatum` or `sluttid`."""
    words = bare_words(name)
    if any(map(_END.fullmatch, words)):
        return not any(map(_START.fullmatch, words))
    return any(map(_UNTIL.fullmatch, words)) and not is_start_heading(name)


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.strip()))


def match_stamp(text: str) -> Stamp | None:
    text = text.strip().upper()
    if match := _STAMP.fullmatch(text):
        return match if len(match["a"]) == 4 or len(match["c"]) in (2, 4) else None
    text = " ".join(text[:80].split())
    for form in _WORDED:
        if date := form.match(text):
            text = f"{date['year']}-{_MONTHS.index(date['month']) + 1}-{date['day']}{text[date.end() :]}"
    return _STAMP.fullmatch(_COMPACT.sub(lambda m: "{}-{}-{}T{}:{}:{}".format(*m.groups("00")), text))


def read_stamp(text: str, zone: ZoneInfo) -> datetime:
    """A stamp that has no others to settle what it means. If it is unclear, a ValueError says why."""
    match = match_stamp(text)
    try:
        stamp = parse(match, day_comes_first([match]))
        if match and not match["hour"]:
            raise ValueError("has no time of day")
        stamp = stamp.replace(tzinfo=stamp.tzinfo or zone)
        if stamp.utcoffset() != stamp.replace(fold=1).utcoffset():
            raise ValueError(f"is skipped or comes twice in {zone}")
    except ValueError as error:
        raise ValueError(f"the time '{text.strip()[:40]}' {error}. {MEND}") from None
    return stamp.astimezone(UTC)


class OrderError(ValueError):
    """A date that can be read once the order of its parts is known."""


def day_comes_first(matches: Iterable[Stamp | None]) -> bool | None:
    """For dates like 05/06/2024: whether some date in the file settles the order."""
    dates = [match for match in matches if match and len(match["a"]) <= 2]
    day_first, month_first = (any(int(match[part]) > 12 for match in dates) for part in "ab")
    if day_first != month_first:
        return day_first
    return True if not month_first and all(match["mark"] == "." for match in dates) else None


def parse(match: Stamp | None, day_first: bool | None, short_years: bool = False) -> datetime:
    """As written: without a zone unless it has an offset. 24:00 is the next midnight."""
    if not match:
        raise ValueError("is not a date and time")
    a, b, c = int(match["a"]), int(match["b"]), int(match["c"])
    if len(match["a"]) == 4:
        year, month, day = a, b, c
    elif len(match["c"]) != 4 and not (short_years and len(match["c"]) == 2):
        raise OrderError("has no four-digit year")
    elif day_first is None and a != b:
        raise OrderError("may have the day or the month first")
    else:
        year = c + 2000 * (len(match["c"]) == 2)
        month, day = (b, a) if day_first else (a, b)
    hour, minute, second = int(match["hour"] or 0), int(match["minute"] or 0), int(match["second"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "PM" else 0)
    if not 1900 <= year <= 2200:
        raise ValueError("is not in the years 1900 to 2200")
    midnight = (hour, minute, second) == (24, 0, 0)
    offset = fixed_offset(match["offset"])
    try:
        time(0 if midnight else hour, minute, second)
        stamp = datetime(year, month, day, tzinfo=offset)
    except ValueError:
        raise ValueError("is not on the calendar or the clock") from None
    # A spreadsheet that adds up quarter-hours drifts to 11:59:59.999.
    second += bool(match["part"] and match["part"][1] >= "5")
    return stamp + timedelta(seconds=hour * 3600 + minute * 60 + second)


def fixed_offset(text: str | None) -> timezone | None:
    if text is None:
        return None
    if not (match := re.search(r"([+-])(\d\d?):?(\d\d)?$", text)):
        return UTC
    size = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    if size > timedelta(hours=14):
        raise ValueError("is over 14 hours from UTC")
    return timezone(-size if match[1] == "-" else size)


def start_of(cell: str) -> str:
    return _halves(cell.strip())[0]


def split_ranges(cells: Sequence[str]) -> tuple[list[str], list[str] | None]:
    """The starts, and any ends. A ValueError if an end may as well be an offset west of Greenwich."""
    distinct = set(cells)
    if tight := list(filter(None, map(_TIGHT.fullmatch, distinct))):
        ranges = _are_ranges(tight, alone=len(tight) == len(distinct))
    else:
        ranges = all(_halves(cell)[1] for cell in distinct)
    if not ranges:
        return list(cells), None
    halves = {cell: _halves(cell) for cell in distinct}
    return [halves[cell][0] for cell in cells], [halves[cell][1] for cell in cells]


def _halves(cell: str) -> tuple[str, str]:
    if len(cell) > 200:
        return cell, ""
    if match := _TIGHT.fullmatch(cell):
        return match[1], f"{match[4]}:{match[5] or '00'}"
    if match := _TIGHT_SECONDS.fullmatch(cell):
        return match[1], match[2]
    start, *end = _DASH.split(cell, maxsplit=1)
    return start, "".join(end)


def _are_ranges(cells: list[re.Match[str]], alone: bool) -> bool:
    """An offset stays while the time moves on; an end moves with its start."""
    pairs = {(int(cell[2]) * 60 + int(cell[3]), int(cell[4]) * 60 + int(cell[5] or 0)) for cell in cells}
    starts, tails = map(set, zip(*pairs, strict=True))
    lengths = {(tail - start) % _MINUTES_A_DAY for start, tail in pairs}
    if len(lengths) < len(tails):
        return True
    if all(re.search(r"\dT\d", cell[1]) for cell in cells) or not alone:
        return False
    if len(tails) == 1 < len(starts):
        return False
    dashed = any(cell[0][cell.end(1)] != "-" for cell in cells)
    if dashed or max(tails) > _WIDEST_OFFSET or (len(tails) > 1 and tails - {max(tails)} <= starts):
        return True
    if len(tails) < len(lengths):
        return False
    raise ValueError("may be a range or have an offset from UTC")


def zone_in(heading: str) -> tzinfo | str | None:
    """As in `time (UTC+2)` or `Start (Europe/Oslo)`. Text is a name that does not settle the clock."""
    heading = unicodedata.normalize("NFKC", heading).replace("\u2212", "-")
    lower = re.sub(r"(?<=[a-z])(?=UTC)", " ", heading).lower()
    if match := _IANA.search(lower):
        return ZoneInfo(_names()[match[0]]) if match[0] in _names() else match[0]
    if match := _KNOWN.search(lower):
        if match[0].startswith(("utc", "gmt")):
            return fixed_offset(match[1] or "Z")
        return ZoneInfo(_REGIONS[match[2] or "c"])
    if match := _BRACKETED_OFFSET.search(heading):
        return fixed_offset(match[1])
    return match[0] if (match := _UNCLEAR.search(heading)) else None


def zone_in_title(title: str) -> tzinfo | str | None:
    """The clock that it plainly gives the rows, as in `All times in UTC` or `Time zone: Europe/Oslo`.

    Text is what does not settle the clock: `GMT` and `UTC+1` may have summer time.
    """
    found: dict[tzinfo | str, str] = {}
    for line in title.split("\n"):
        # A zone after a time of day may be that of the export's own date.
        if not (said := _TITLE_CLOCK.search(line[:300])) or _TIME_OF_DAY.search(line[: said.start()]):
            continue
        text = said["zone"] + said["rest"]
        is_offset = re.match(r"(?i)gmt|utc.*\d", text)
        found[text if is_offset else zone_in(said["zone"]) or text] = text
    return " and ".join(found.values()) if len(found) > 1 else next(iter(found), None)


def other_clock_in(title: str, zone: tzinfo) -> str | None:
    """A clock that it names in any way, and that differs from `zone` in winter or in summer."""
    # A line with one time of day tells when the file was made.
    lines = (line[:300] for line in title.split("\n"))
    lines = (line for line in lines if len(_TIME_OF_DAY.findall(line)) != 1 or _TITLE_CLOCK.search(line))
    for word in _ANY_CLOCK.findall("\n".join(lines)):
        if isinstance(named := zone_in(word), tzinfo):
            days = (datetime(2024, month, 1, tzinfo=zone) for month in (1, 7))
            if any(day.utcoffset() != day.astimezone(named).utcoffset() for day in days):
                return str(word)
    return None


def zone_of(cell: str) -> tzinfo | None:
    """None for a cell that does not settle the clock, such as `120`, which may count minutes."""
    cell = cell.strip()
    if match := _BARE_OFFSET.fullmatch(cell):
        if len(match[2]) == 3:
            return None
        cell = f"{match[1] or '+'}{match[2]}"
    try:
        zone = zone_in(f"({cell})")
    except ValueError:
        return None
    return zone if isinstance(zone, tzinfo) else None


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
