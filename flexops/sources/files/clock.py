"""Local times as instants across both clock changes, and how long each row lasts."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import groupby, pairwise

from flexops.core.time import DAY, HOUR, MIDNIGHT

_SECOND = timedelta(seconds=1)


class ClockError(ValueError):
    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause)
        self.row = row


def instants(stamps: Sequence[datetime], zone: tzinfo, paired: bool = False) -> list[datetime]:
    """One series' stamps in UTC. With `paired`, the two passes of the repeated hour may be interleaved."""
    found: list[datetime] = []
    repeated: list[int] = []
    for row, stamp in enumerate(stamps):
        if stamp.tzinfo:
            found.append(stamp.astimezone(UTC))
            continue
        first, second = _passes(stamp, zone)
        if first > second:
            raise ClockError(f"does not exist in {zone}", row)
        if first < second:
            repeated.append(row)
        found.append(first)
    for _, group in groupby(enumerate(repeated), key=lambda item: item[1] - item[0]):
        run = [row for _, row in group]
        later = _second_pass(run, found, paired)
        if later is None:
            cause = f"comes twice in {zone}, and the order of the rows does not show which this is"
            raise ClockError(cause, run[0])
        for row in later:
            found[row] = _passes(stamps[row], zone)[1]
    return found


def closing_instants(stamps: Sequence[datetime], zone: tzinfo, paired: bool = False) -> list[datetime]:
    """Stamps that end their rows. At a clock change, some meters write the new time and some the old."""
    try:
        return instants(stamps, zone, paired)
    except ClockError:
        return [end + _SECOND for end in instants([stamp - _SECOND for stamp in stamps], zone, paired)]


def stated_end(start: datetime, end: datetime, zone: tzinfo) -> datetime | None:
    """The first instant after `start` that a row's own end can mean."""
    # 00:14:59 and 00:14 are the last second and minute of the quarter-hour.
    if end.second == 59:
        end += _SECOND
    elif end.minute % 15 == 14 and start.minute % 15 == 0:
        end += 60 * _SECOND
    if end.tzinfo:
        return end.astimezone(UTC) if end > start else None
    readings = list(_passes(end, zone))
    if (length := end - start.astimezone(zone).replace(tzinfo=None)) <= HOUR:
        readings.append(start + length)
    return min((reading for reading in readings if reading > start), default=None)


def ends_of(starts: Sequence[datetime], zone: tzinfo) -> list[datetime]:
    """Each row lasts the usual spacing and no longer, so that a missing row leaves a gap."""
    return _far_edges(starts, zone, 1)


def starts_of(ends: Sequence[datetime], zone: tzinfo) -> list[datetime]:
    return _far_edges(ends, zone, -1)


def _far_edges(stamps: Sequence[datetime], zone: tzinfo, sign: int) -> list[datetime]:
    ordered = sorted(set(stamps), reverse=sign < 0)
    usual = min(_commonest(_spacings(ordered)), DAY)
    days: dict[date, list[datetime]] = defaultdict(list)
    for stamp in ordered:
        days[(stamp + sign * _SECOND).astimezone(zone).date()].append(stamp)

    following = dict(pairwise(ordered))
    edges: dict[datetime, datetime] = {}
    for day, own in days.items():
        near, far = (datetime.combine(d, MIDNIGHT, zone).astimezone(UTC) for d in (day, day + DAY)[::sign])
        spacings = set(_spacings([*own, far]))
        # The resolution may change from one day to the next, but only a whole day proves a longer spacing.
        if own[0] == near and len(spacings) == 1 and max(spacings) <= HOUR:
            spacing = spacings.pop()
        else:
            spacing = min(_commonest(_spacings(own)), usual) if len(own) > 1 else usual
        for stamp in own:
            # Daily values and blocks of hours follow the local clock when it changes.
            edge = ((stamp.astimezone(zone) if spacing > HOUR else stamp) + sign * spacing).astimezone(UTC)
            edges[stamp] = (min if sign > 0 else max)(edge, following.get(stamp, edge))
    return [edges[stamp] for stamp in stamps]


def _spacings(ordered: list[datetime]) -> list[timedelta]:
    return [abs(later - earlier) for earlier, later in pairwise(ordered)]


def _commonest(spacings: Iterable[timedelta]) -> timedelta:
    counts = Counter(spacings)
    return min(counts, key=lambda spacing: (-counts[spacing], spacing))


def _passes(stamp: datetime, zone: tzinfo) -> tuple[datetime, datetime]:
    return stamp.replace(tzinfo=zone).astimezone(UTC), stamp.replace(tzinfo=zone, fold=1).astimezone(UTC)


def _second_pass(run: list[int], found: list[datetime], paired: bool) -> list[int] | None:
    """Of these adjacent rows in the repeated hour, those after the change; None if the order hides it."""
    times = [found[row] for row in run]
    if paired and set(Counter(times).values()) == {2} and times == sorted(times):
        return run[1::2]
    before, after = (found[row] if 0 <= row < len(found) else None for row in (run[0] - 1, run[-1] + 1))
    for rows, earlier, later in ((run, before, after), (run[::-1], after, before)):
        leads = earlier is not None and timedelta(0) < found[rows[0]] - earlier <= HOUR
        follows = later is not None and HOUR < later - found[rows[-1]] <= 2 * HOUR
        if (earlier and not leads) or (later and not follows):
            continue
        turns = [i for i in range(1, len(rows)) if found[rows[i]] <= found[rows[i - 1]]]
        if len(turns) == 1:
            return rows[turns[0] :]
        # The file ends in the first pass, or starts in the second.
        if not turns and leads != follows and found == sorted(found, reverse=rows is not run):
            return rows if follows else []
    return None
